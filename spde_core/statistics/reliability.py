"""How far a sample's tail lets us trust its interval.

A sample that has missed its rare large paths looks tame and has too small a mean. So the tail is
read from the largest eighth of the sample, which is never missed, and not from the few extremes.
The constants are empirical, and benchmarks/calibration.py measures what they achieve.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.notes import Note
from spde_core.statistics.means import Mean

LEAST_PATHS = 100
"""A smaller sample does not show its tail, and gets no interval."""
_MISS_RATE = 0.05
_PATHS_AT_ZERO_INDEX, _GROWTH = 40, 11
"""A tail with Hill's index h counts as light from 40·exp(11·h) paths on."""
_INDEX_OF_A_SQUARED_NORMAL = 0.47
_HEAVIEST_EXTREMES, _LEAST_FREEDOM = 0.6, 4
_LIGHT_SHAPE = 0.5
"""A generalised Pareto law has a variance if its shape is below this."""
_LIGHT_SHAPES_WHEN_STOPPED = {1024: 0.2, 65_536: _LIGHT_SHAPE}
"""By paths. A small sample of a fat tail looks light by luck, and a stopping rule stops there."""
_LARGEST_INDEX = 2.5
_ALARM_MARGIN = 4
_FEW_PATHS = Note("few-paths", "Too few paths for an interval:", "raise `paths` to 1000 or more.")


class _Allowance(NamedTuple):
    """What a heavy tail may be like at 1,024 paths, and still get a widened interval."""

    hill_index: float
    index_per_doubling: float
    shape: float
    widening: float


_OF_A_RATIO, _OF_AN_ERROR = _Allowance(0.9, 0.08, 0.5, 0.7), _Allowance(1.2, 0.05, 0.55, 1.3)


@dataclass(frozen=True)
class Trust:
    """What a sample's tail allows: a plain interval, a widened one, or none."""

    widening: float = 1.0
    """1 for a light tail, more for a heavy one, and infinite where there is no interval."""
    note: Note | None = None
    """Why there is no interval, if there is none."""
    growth: float = 1.0
    """About how many times the paths it would then take, at the least."""

    def interval(self, mean: Mean, miss_rate: float = _MISS_RATE) -> tuple[float, float]:
        """Return the mean's interval, which is the whole line if the tail allows none."""
        if self.note:
            return -math.inf, math.inf
        if self.widening == 1:
            return mean.interval(miss_rate)
        return _widened(mean, miss_rate, self.widening)

    def interval_of_largest(self, means: Iterable[Mean]) -> tuple[float, float]:
        """Return the interval for the largest of several true means.

        Each mean that could be the largest has its chance to be high by luck, so those share the
        misses at the lower end.
        """
        distinct = set(means)
        jointly = {mean: self.interval(mean, _MISS_RATE / len(distinct)) for mean in distinct}
        least = max(low for low, _ in jointly.values())
        rivals = [mean for mean, (_, high) in jointly.items() if not high < least]
        low = max(self.interval(mean, _MISS_RATE / len(rivals))[0] for mean in rivals)
        return low, max(self.interval(mean)[1] for mean in rivals)

    def expected_limits(self, mean: Mean, false_alarm_rate: float) -> tuple[float, float]:
        """Return the limits within which a check counts the true mean as confirmed."""
        return _widened(mean, false_alarm_rate, self.widening)

    def alarm_limits(self, mean: Mean, false_alarm_rate: float) -> tuple[float, float]:
        """Return the limits outside which a check raises an alarm.

        Far out, a heavy tail needs much more room than it does at 95 %.
        """
        return _widened(mean, false_alarm_rate, 1 if self.widening == 1 else _ALARM_MARGIN)


def trust_in_ratio(lhs: Array, spent: Array, rhs: Array) -> Trust:
    """Judge the tails behind LHS/RHS. `spent` is each path's sum of the energy budget.

    LHS and that sum are quadratic in the noise, and so have a tail even for additive noise. RHS has
    one only through g, and so shows best what g does.
    """
    if len(lhs) >= LEAST_PATHS and _is_light([lhs, spent], [rhs]):
        return Trust()
    return _trust_in_heavy_tail(rhs, lhs, _OF_A_RATIO)


def trust_in_errors(samples: Array, is_stopped: bool = False) -> Trust:
    """Return the least trust that any column of the samples (path, resolution) earns.

    `is_stopped` says that the sample has decided its own size.
    """
    paths, columns = len(samples), list(abs(samples.T))
    if paths >= LEAST_PATHS and _is_light(columns, []):
        light_shape = _LIGHT_SHAPE
        if is_stopped:
            sizes, shapes = zip(*_LIGHT_SHAPES_WHEN_STOPPED.items(), strict=True)
            light_shape = float(np.interp(math.log(paths), np.log(sizes), shapes))
        if all(_pareto_shape(column, paths // 8) <= light_shape for column in columns):
            return Trust()
    trusts = (_trust_in_heavy_tail(column, column, _OF_AN_ERROR) for column in columns)
    return max(trusts, key=lambda trust: trust.widening)


def _widened(mean: Mean, miss_rate: float, factor: float) -> tuple[float, float]:
    low, high = mean.alarm_limits(miss_rate)
    return mean.value - factor * (mean.value - low), mean.value + factor * (high - mean.value)


def _is_light(squares: Sequence[Array], intensities: Sequence[Array]) -> bool:
    """Tell whether there are enough paths for plain intervals of all these samples.

    The `squares` are quadratic in the noise, and so may have the tail of a squared normal.
    """
    indices = [_hill_index(values) - _INDEX_OF_A_SQUARED_NORMAL for values in squares]
    indices += map(_hill_index, intensities)
    needed = _PATHS_AT_ZERO_INDEX * math.exp(_GROWTH * min(max(indices), 10))
    return len(squares[0]) >= needed and not any(map(_has_wild_extremes, [*squares, *intensities]))


def _trust_in_heavy_tail(for_index: Array, for_shape: Array, allowed: _Allowance) -> Trust:
    """Widen the interval for a tail that is not light, or refuse one.

    Hill's index misjudges a skewed sample that is bounded, so a small Pareto shape passes too.
    """
    paths = len(for_index)
    if paths < LEAST_PATHS:
        return Trust(math.inf, _FEW_PATHS)
    index, doublings = _hill_index(for_index), math.log2(paths / 1024)
    doublings_needed = (index - allowed.hill_index) / allowed.index_per_doubling
    is_bounded = index < _LARGEST_INDEX and _pareto_shape(for_shape, paths // 8) <= allowed.shape
    if (doublings >= doublings_needed or is_bounded) and _hill_index(for_shape) < math.inf:
        small_sample_factor = max(1, 2 ** (-doublings / 3))
        return Trust(1 + allowed.widening * min(max(index, 0.1), 1) * small_sample_factor)
    enough_paths = 2 ** (11 + max(doublings, min(doublings_needed, 20)))
    remedy = "Weaken the noise."
    if enough_paths <= 10**6:
        rounded = 10 ** math.ceil(math.log10(enough_paths))
        remedy = f"Raise `paths` to {rounded}, or weaken the noise."
    note = Note("heavy-tails", "Heavy tails: rare paths carry the mean.", remedy)
    return Trust(math.inf, note, enough_paths / paths)


def _hill_index(samples: Array) -> float:
    """Return the mean logarithmic excess of the largest eighth: 1/α for a Pareto tail x^−α."""
    largest = np.sort(samples)[-(len(samples) // 8) - 1 :]
    if largest[0] <= 0:
        return math.inf if largest[-1] > 0 else 0.0
    return float(np.log(largest[1:]).mean() - np.log(largest[0]))


def _pareto_shape(samples: Array, count: int) -> float:
    """Fit a generalised Pareto law to the `count` largest by L-moments, and return its shape."""
    largest = np.sort(samples)[-count - 1 :]
    excess = largest[1:] - largest[0]
    if excess[-1] - excess[0] <= 1e-9 * largest[-1]:
        return -math.inf
    return float(2 - excess.sum() / (np.linspace(-1, 1, count) @ excess))


def _has_wild_extremes(samples: Array) -> bool:
    """Tell whether one path dominates the variance, or the extremes fit a law with none."""
    shape = _pareto_shape(samples, int(min(len(samples) / 5, 3 * math.sqrt(len(samples)))))
    if shape == -math.inf:
        return False
    return shape > _HEAVIEST_EXTREMES or Mean.of(samples).freedom < _LEAST_FREEDOM
