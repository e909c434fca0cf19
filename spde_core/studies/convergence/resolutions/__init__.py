"""The schemes of a convergence study: those of each series, and their reference."""
