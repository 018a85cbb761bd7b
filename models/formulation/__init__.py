"""From a case and a prescription to a model, and from a model to a file."""
