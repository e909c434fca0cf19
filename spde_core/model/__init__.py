"""The equation: expressions, domains, and the operators B and f."""
