"""All the public functions."""
