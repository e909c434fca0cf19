"""`convergence:` measures errors at rising resolutions, and their orders."""
