"""One run: `solve`, `resume` and `ideal`, and the stages that they go through."""
