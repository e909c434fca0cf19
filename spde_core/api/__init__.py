"""The public functions for one equation and one scheme."""
