"""Quadrature rules on the reference cell, whose vertices are 0 and the unit vectors."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from spde_core.arrays import Array
from spde_core.conventions import least_degree_of_a_cell_rule

_HIGHEST_TABULATED_DEGREE = {1: 0, 2: 19, 3: 2}
"""scikit-fem's higher rules on tetrahedra are not exact to the degree that they are listed for."""


class CellRule(NamedTuple):
    nodes: Array
    """The coordinates, as (axis, node)."""
    weights: Array


@lru_cache(maxsize=256)
def cell_rule(dimension: int, degree: int) -> CellRule:
    """Return a rule with positive weights that is exact for polynomials of a degree."""
    import skfem

    if 2 <= degree <= _HIGHEST_TABULATED_DEGREE[dimension]:
        cell = skfem.refdom.RefTri if dimension == 2 else skfem.refdom.RefTet
        rule = CellRule(*skfem.quadrature.get_quadrature(cell, degree))
        return rule if rule.weights.min() > 0 else cell_rule(dimension, degree + 1)
    return _collapsed(dimension, degree // 2 + 1)


def vertex_rule(dimension: int) -> CellRule:
    """Return the trapezoidal rule, which makes the mass matrix of degree 1 diagonal."""
    weights = np.full(dimension + 1, 1 / math.factorial(dimension + 1))
    return CellRule(np.eye(dimension, dimension + 1, 1), weights)


def lattice_rule(dimension: int, divisions: int) -> CellRule:
    """Return evenly spaced nodes, the boundary included, whose weights mean nothing."""
    lattice = np.indices([divisions + 1] * dimension).reshape(dimension, -1)
    nodes = lattice[:, lattice.sum(axis=0) <= divisions] / divisions
    return CellRule(nodes, np.ones(nodes.shape[1]))


def _collapsed(dimension: int, count: int) -> CellRule:
    """Press a cube of Gauss–Jacobi nodes into the cell, one axis after another."""
    nodes, weights = np.empty((0, 1)), np.ones(1)
    for axis in range(dimension):
        roots, jacobi_weights = scipy.special.roots_jacobi(count, axis, 0)
        height = (roots + 1) / 2
        shrunk = (nodes[:, :, None] * (1 - height)).reshape(axis, len(weights) * count)
        nodes = np.vstack([shrunk, np.tile(height, len(weights))])
        weights = np.outer(weights, jacobi_weights / 2 ** (axis + 1)).ravel()
    return CellRule(nodes, weights)


def next_degree(degree: int) -> int:
    """Return the degree of the next finer rule to try."""
    return degree + 2 * max(1, degree // 8)


def rule_for_one_function(
    dimension: int, cells: int, element_degree: int, finer: bool = False
) -> CellRule:
    """Return a rule for what is integrated only once on a mesh, and so can have many nodes."""
    affordable = int((2**17 / cells) ** (1 / dimension))
    per_direction = min(affordable, 1024 // 4**dimension)
    degree = max(least_degree_of_a_cell_rule(element_degree), 2 * per_direction - 1)
    return cell_rule(dimension, next_degree(degree) if finer else degree)
