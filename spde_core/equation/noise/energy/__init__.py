"""The *energy* Σ_ℓ q_ℓ ‖P B φ_ℓ‖²_ι of a group of levels, which is the integrand of RHS.

It comes from B and never from the kicks, so a mis-scaled noise cannot cancel. `forms.py` has its
definition and its sampled form. The other files are exact shortcuts for a scalar g and the modes
of A. `make bench-rhs` shows what each of them gains.
"""
