"""Lagrange finite elements on scikit-fem, by their values at the nodes or by their eigenvectors."""
