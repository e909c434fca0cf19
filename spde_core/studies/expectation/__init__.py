"""`expectation:` estimates E φ(X(T)) to a tolerance, by multilevel Monte Carlo."""
