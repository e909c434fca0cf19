"""Studies from Python: running one, and its results as objects."""
