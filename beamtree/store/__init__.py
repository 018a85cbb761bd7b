"""A run's folder: its result, plans and trace."""
