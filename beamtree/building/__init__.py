"""From a Problem and a Strategy to a model and its plug-ins."""
