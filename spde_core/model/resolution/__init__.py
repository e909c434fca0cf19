"""Quadrature that follows the user's functions: where they jump, peak or oscillate."""
