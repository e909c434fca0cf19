"""Pieces of time on which a Gauss rule follows a known solution, and its motions within them.

A scheme's steps need not resolve the solution, but the integral of its error must.
"""

from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.equation import Equation
from spde_core.formulas.trees import evaluate
from spde_core.observers.solution.instants import trial_instant
from spde_core.spaces.nodes import Quadrature

SHARES = (1 + np.sqrt(0.6) * np.array([-1, 0, 1])) / 2
WEIGHTS = np.array([5, 8, 5]) / 18
"""The Gauss rule with three nodes on a piece of the length 1."""
_BRIDGE = np.linalg.cholesky(
    np.minimum.outer(SHARES, SHARES) * (1 - np.maximum.outer(SHARES, SHARES))
)
_LOBATTO_SHARES = (1 + np.sqrt(3 / 7) * np.array([-np.sqrt(7 / 3), -1, 0, 1, np.sqrt(7 / 3)])) / 2
_LOBATTO_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
"""A rule of a higher degree to compare with. It has both ends, and so sees a layer at either."""

_TOLERANCE, _NEGLIGIBLE_CHANGE = 1e-8, 1e-7
_HALVINGS_ALWAYS_TRIED, _MOST_HALVINGS, _MOST_PIECES = 7, 40, 2**12
_POINTS = 64


class Pieces(NamedTuple):
    edges: Array
    error: float
    """The relative error of the rule on those pieces that there was no room to halve."""


def pieces_in_time(equation: Equation, nodes: Quadrature) -> Pieces:
    """Halve the time until the rule integrates the solution's squared change within each piece."""
    starts, length, edges = np.zeros(1), equation.end_time, [np.empty(0)]
    largest = 0.0
    for halving in range(_MOST_HALVINGS):
        gauss, lobatto, size = _mean_squared_changes(equation, nodes, starts, length)
        largest = max(largest, size)
        misfits = abs(gauss - lobatto)
        is_rough = misfits > _TOLERANCE * lobatto + _NEGLIGIBLE_CHANGE**2 * largest
        if is_rough.sum() > _MOST_PIECES:
            return Pieces(np.unique(np.hstack(edges)), float(misfits.sum() / lobatto.sum()))
        edges += [starts[is_rough] + share * length for share in (0, 0.5, 1)]
        if halving >= _HALVINGS_ALWAYS_TRIED:
            starts = starts[is_rough]
        if not len(starts):
            break
        length /= 2
        starts = np.append(starts, starts + length)
    return Pieces(np.unique(np.hstack(edges)), 0.0)


def _mean_squared_changes(
    equation: Equation, nodes: Quadrature, starts: Array, length: float
) -> tuple[Array, Array, float]:
    """Return by both rules the mean of |u*(t) − u*(start)|² in each piece, and the largest |u*|².

    They are summed over some of the nodes, with the motions held at typical values.
    """
    assert equation.solution is not None
    chosen = np.random.default_rng(0).permutation(nodes.count)[:_POINTS]
    variables = {name: values[-1] for name, values in trial_instant(equation).items()}
    variables |= {axis: values[chosen, :, None] for axis, values in nodes.points.items()}
    variables["t"] = times = starts[:, None] + length * np.append(
        _LOBATTO_SHARES.clip(0, 1), SHARES
    )
    changes, sizes = np.zeros((2, *times.shape))
    for tree in equation.solution.trees:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(evaluate(tree, variables), (len(chosen), *times.shape))
        values = np.nan_to_num(values, posinf=0, neginf=0)
        changes += ((values - values[:, :, :1]) ** 2).sum(axis=0)
        sizes += (values**2).sum(axis=0)
    return changes[:, 5:] @ WEIGHTS, changes[:, :5] @ _LOBATTO_WEIGHTS, float(sizes.max())


def within_pieces(edges: Array, motions: Array, normals: Array) -> tuple[Array, Array]:
    """Return the times (piece, node) of the rule in successive pieces, and the motions there.

    Args:
        edges: The ends of the pieces.
        motions: The motions at those ends, as (edge, motion, path).
        normals: Standard normal draws, in the shape (piece, motion, node, path) of the result.
    """
    lengths = np.diff(edges)
    starts, increments = motions[:-1, :, None], np.diff(motions, axis=0)[:, :, None]
    bridges = np.sqrt(lengths)[:, None, None, None] * (_BRIDGE @ normals)
    times = edges[:-1, None] + lengths[:, None] * SHARES
    return times, starts + SHARES[:, None] * increments + bridges
