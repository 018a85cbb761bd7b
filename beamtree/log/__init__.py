"""What a run shows in the terminal: the live log and the summary."""
