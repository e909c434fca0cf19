"""How often intervals cover when `precision` decides the paths. It is part of `make calibrate`.

Each trial takes the next unused paths of one long run, and is stopped by the product's own rule.
"""

from collections import Counter
from collections.abc import Callable

from spde_core.arrays import Array
from spde_core.statistics.stopping import FIRST_PATHS, Width, wanted_paths

PRECISIONS = (0.2, 0.1, 0.05, 0.02)
_BATCH, _MOST_PATHS = 136, 2**16
Interval = Callable[[Array], tuple[float, float, float, float]]
"""From some paths to their estimate, its interval and the widening."""


def stopped_trials(rows: Array, interval: Interval, truth: float, precision: float) -> Counter[str]:
    counts = Counter[str]()
    while len(rows) >= _MOST_PATHS:
        paths, wanted = 0, FIRST_PATHS

        def width_of(count: int, rows: Array = rows) -> Width:
            return Width.of(*interval(rows[:count]))

        while (wanted := min(_MOST_PATHS, -int(-wanted // _BATCH) * _BATCH)) > paths:
            paths = wanted
            wanted = wanted_paths(width_of, paths, precision)
        _, low, high, _ = interval(rows[:paths])
        counts["trials"] += 1
        if width_of(paths).share <= precision:
            counts["reached"] += 1
            counts["covered"] += low <= truth <= high
        rows = rows[paths:]
    return counts


def stopped_cell(counts: Counter[str]) -> str:
    if not counts["reached"]:
        return "never reached"
    return f"{100 * counts['covered'] / counts['reached']:.0f} of {counts['reached']:,}"
