"""The spaces that a solution can live in, with their domains, quadrature and transforms."""
