"""When a sample is too small, for its tail, to give an interval that can be trusted.

A sample that has missed its rare large paths looks tame and has too small a mean. So the main
test reads the tail from the largest eighth of the sample, which is never missed, and not from the
few extremes. Its constants come from benchmarks/calibration.py.
"""

import math
from collections.abc import Sequence

import numpy as np

from spde_core.analysis.statistics import Mean
from spde_core.arrays import Array

LEAST_PATHS = 100
_PATHS_AT_ZERO_INDEX, _GROWTH = 40, 11
_INDEX_OF_A_SQUARED_NORMAL = 0.47
_HEAVIEST_SHAPE = 0.6
_LEAST_FREEDOM = 4


def why_unreliable(squares: Sequence[Array], intensities: Sequence[Array] = ()) -> str | None:
    """The cause and the remedy, or None. All samples are non-negative.

    `squares` are quadratic in the noise, like LHS, and so have a tail even for additive noise;
    `intensities`, like RHS, do not.
    """
    paths = len(squares[0])
    if paths < LEAST_PATHS:
        return "Too few paths for an interval: raise `paths` to 1000 or more."
    indices = [_hill_index(values) - _INDEX_OF_A_SQUARED_NORMAL for values in squares]
    indices += map(_hill_index, intensities)
    needed = _PATHS_AT_ZERO_INDEX * math.exp(_GROWTH * min(max(indices), 10))
    if paths >= needed and not any(map(_has_wild_extremes, [*squares, *intensities])):
        return None
    enough = 10 ** math.ceil(math.log10(2 * max(needed, paths)))
    more = (
        f"Raise `paths` to {enough}, weaken the noise," if enough <= 10**6 else "Weaken the noise,"
    )
    return f"Heavy tails: rare paths carry the mean. {more} or use the exact value if there is one."


def _hill_index(samples: Array) -> float:
    """The mean logarithmic excess of the largest eighth; 1/α for a Pareto tail x^−α."""
    largest = np.sort(samples)[-(len(samples) // 8) - 1 :]
    if largest[0] <= 0:
        return math.inf if largest[-1] > 0 else 0.0
    return float(np.log(largest[1:]).mean() - np.log(largest[0]))


def _has_wild_extremes(samples: Array) -> bool:
    """One path dominates the variance, or the extremes fit a law with no variance at all."""
    count = int(min(len(samples) / 5, 3 * math.sqrt(len(samples))))
    largest = np.sort(samples)[-count - 1 :]
    excess = largest[1:] - largest[0]
    if excess[-1] <= 1e-9 * largest[-1]:
        return False
    # The shape of a generalised Pareto law, by L-moments.
    shape = 2 - excess.sum() / (np.linspace(-1, 1, count) @ excess)
    return bool(shape > _HEAVIEST_SHAPE) or Mean.of(samples).freedom < _LEAST_FREEDOM
