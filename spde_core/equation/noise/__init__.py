"""The noise: its levels and their modes, its kicks, and the integrand of RHS."""
