"""When a sample has reached a precision, and how large to make it if it has not.

A sample is judged only at a few sizes, each chosen from the one before. Judging it after every
batch would stop at its tamest moment. benchmarks/calibration.py measures the coverage.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

FIRST_PATHS = 256
_PATHS_FOR_A_HEAVY_TAIL = 1024
_LARGEST_GROWTH, _GROWTH_WHILE_UNTRUSTED = 8, 4


@dataclass(frozen=True)
class Width:
    """How far a 95 % interval reaches from its value, as a share of that value."""

    share: float = 0.0
    widening: float = 1.0
    """The factor by which a heavy tail has widened the interval."""

    @classmethod
    def of(cls, value: float, low: float, high: float, widening: float) -> "Width":
        """Return the width of an interval. A value that is 0 or undefined has the width 0."""
        if not 0 < value < math.inf:
            return cls()
        return cls(max(high - value, value - low) / value, widening)

    @classmethod
    def widest(cls, widths: Iterable["Width"]) -> "Width":
        """Return the largest share with the largest widening, or the width 0 if there are none."""
        listed = [cls(), *widths]
        return cls(max(width.share for width in listed), max(width.widening for width in listed))


def wanted_paths(width_of: Callable[[int], Width], paths: int, precision: float) -> float:
    """Return the size at which to judge the sample next, or `paths` if they reach the precision.

    `width_of` gives the width from the first so many paths.
    """
    width = width_of(paths)
    if math.isinf(width.share):
        return _GROWTH_WHILE_UNTRUSTED * paths
    if width.share <= precision:
        if width.widening == 1:
            return paths
        # A heavy tail can look bearable by luck, and seldom does so twice.
        if paths < _PATHS_FOR_A_HEAVY_TAIL:
            return _PATHS_FOR_A_HEAVY_TAIL
        return 2 * paths if math.isinf(width_of(paths // 2).share) else paths
    growth = (width.share / precision) ** 2
    # The widening may well go as the sample grows.
    growth = min(growth, max(1.3, growth / width.widening**2))
    # From far away aim a little short, since the estimate is rough and a surplus is lost.
    aimed_growth = max(2, 0.7 * growth) if growth > 2 else 1.02 * growth
    return paths * min(_LARGEST_GROWTH, aimed_growth)
