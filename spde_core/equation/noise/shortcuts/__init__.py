"""Exact shortcuts for the integrand of RHS, for a scalar g and the modes of A.

`energies.py` has the definition. `make bench-rhs` shows what each shortcut gains over it.
"""
