"""A user's Python code: running a study file, identifying its code, and sending it to workers."""
