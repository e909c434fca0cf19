"""Whether a known solution solves its equation, by calculus on the formulas and sample points."""
