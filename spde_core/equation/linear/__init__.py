"""The operator A, and what it becomes on a space."""
