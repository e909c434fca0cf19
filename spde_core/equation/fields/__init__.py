"""The unknown fields, formulas in them, and the values of those at the nodes."""
