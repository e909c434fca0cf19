"""Integrals of a covariance that has a peak, a cusp or a singularity where its two points meet.

Along each axis the panels shrink geometrically towards the distance 0. Rounding of x − x2 stops
them long before r^−0.8 has given up its mass, so the innermost cell is found by extrapolation.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import roots_jacobi

from spde_core.arrays import Array, Indices
from spde_core.conventions import NODES_PER_HALF_WAVE
from spde_core.errors import InputError
from spde_core.spaces.quadrature.rules import Rule, gauss

_RATIO = 4.0
_NEARLY_ONE = 1 - 1e-4


class Grading(NamedTuple):
    depth: int
    """The innermost panel has 4^−depth of the shortest side."""
    spare_nodes: int
    """The nodes that each panel has beyond the nodes for its waves."""

    def innermost(self, lengths: Sequence[float]) -> float:
        return min(lengths) * _RATIO**-self.depth


GRADINGS = {
    1: (Grading(15, 9), Grading(13, 7)),
    2: (Grading(9, 6), Grading(8, 5)),
    3: (Grading(8, 5), Grading(7, 4)),
}
"""By dimension, the grading to use and a rougher one that shows its error."""


class GradedRule(NamedTuple):
    nodes: Array
    weights: Array
    panels: Indices
    """The number of each node's panel, from 0 for the innermost."""


def graded_rule(
    reach: float,
    innermost: float,
    spare_nodes: int,
    exponent: float,
    half_waves_up_to: Callable[[float], float],
) -> GradedRule:
    """Make a rule on the distances (0, reach) for distance^−exponent times waves."""
    count = math.ceil(math.log(reach / innermost, _RATIO) - 1e-9)
    edges = [*(innermost * _RATIO ** np.arange(count)), reach]
    unit_nodes, unit_weights = _jacobi(spare_nodes, exponent)
    nodes, weights = [innermost * unit_nodes], [innermost * unit_weights]
    for start, end in pairwise(edges):
        half_waves = abs(half_waves_up_to(end) - half_waves_up_to(start))
        needed = NODES_PER_HALF_WAVE * half_waves + 2 * half_waves ** (1 / 3)
        unit = gauss(spare_nodes + int(needed), 1.0)
        nodes.append(start + (end - start) * unit.nodes)
        weights.append((end - start) * unit.weights)
    panels = np.repeat(np.arange(len(nodes)), [*map(len, nodes)])
    return GradedRule(np.concatenate(nodes), np.concatenate(weights), panels)


@lru_cache(maxsize=32)
def _jacobi(count: int, exponent: float) -> tuple[Array, Array]:
    """Return the rule on (0, 1) that is exact for t^−exponent times polynomials."""
    nodes, weights = roots_jacobi(count, 0, -exponent)
    return (1 + nodes) / 2, weights * (1 + nodes) ** exponent / 2


def axis_exponents(
    key: str, at_distances: Callable[[Array], float], innermost: float, dimension: int
) -> list[float]:
    """Return for each axis the b of a singularity |x − x2|^−b that holds at any y and y2."""
    exponents = []
    for is_along in np.eye(dimension, dtype=bool):
        near, far = (
            at_distances(innermost * np.where(is_along, share, 512)) for share in (1 / _RATIO, 1)
        )
        grows = far != 0 and near / far > 1.001
        exponents.append(math.log(near / far, _RATIO) if grows else 0.0)
    if max(exponents) > _NEARLY_ONE:
        raise _not_integrable(key, dimension)
    return exponents


def missed_mass(key: str, values: Array, rules: Sequence[GradedRule]) -> float:
    """Return what the product of the rules misses of the integral over the innermost cell.

    Around a power of the distance, the integrals over the shells form a geometric series.
    """
    near = [np.flatnonzero(rule.panels < 3) for rule in rules]
    by_axis = list(zip(rules, near, strict=True))
    shells = reduce(np.maximum.outer, [rule.panels[some] for rule, some in by_axis])
    weights = reduce(np.multiply.outer, [rule.weights[some] for rule, some in by_axis])
    cell, inner, outer = np.bincount(shells.ravel(), (weights * values[np.ix_(*near)]).ravel())
    if outer and 0 < (ratio := inner / outer) < _NEARLY_ONE:
        return float(inner * ratio / (1 - ratio) - cell)
    # Where the covariance vanishes, the shells hold only rounding errors.
    if abs(inner) > 1e-6 * integral(abs(values), rules):
        raise _not_integrable(key, len(rules))
    return 0.0


def integral(values: Array, rules: Sequence[Rule | GradedRule]) -> float:
    return float(reduce(lambda rest, rule: rest @ rule.weights, reversed(rules), values))


def _not_integrable(key: str, dimension: int) -> InputError:
    return InputError(
        key,
        "its integral is infinite where the two points meet, so it is no covariance. Here a power "
        f"of their distance must be above -{dimension}, and one of their distance along a side "
        "above -1. For white noise, give `covariance: 1`.",
        code="not-integrable",
    )
