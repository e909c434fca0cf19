"""The equation of an implicit step, and the iterations that solve it."""
