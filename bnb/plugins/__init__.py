"""The plug-in interface, the built-in rules, and the code that calls them."""
