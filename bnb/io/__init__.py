"""The search's objects as stored data and as words."""
