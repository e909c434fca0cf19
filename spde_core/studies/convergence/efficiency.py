"""Which series reaches a given error most cheaply."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from spde_core.studies.columns import parameter_columns
from spde_core.studies.wording import describe, listed, with_series

MEASURES = {
    "cost": "Brownian increments",
    "merged_steps": "merged steps",
    "cpu_seconds": "CPU seconds per path",
}
_CLEAR_Z = 2.5
_TIMING_FLOOR = 0.04
"""A timing's least relative error: where a scheme's arrays happen to lie moves it by as much."""


@dataclass(frozen=True)
class Comparison:
    error: str
    target: float
    measure: str
    costs: dict[str, float]
    """By series; infinite where the series does not reach the target."""
    spreads: dict[str, float] = field(default_factory=dict)
    """The standard error of each cost's logarithm."""
    bounds: frozenset[str] = frozenset()
    """The series whose coarsest resolution is already below the target, so that less may do."""

    @property
    def cheapest(self) -> list[str]:
        """The least, and those that show no clear difference from it."""
        best = min(self.costs, key=self.costs.__getitem__)
        if math.isinf(self.costs[best]):
            return []
        return [
            name
            for name, cost in sorted(self.costs.items(), key=lambda item: item[1])
            if math.log(cost / self.costs[best])
            <= 1e-9 + _CLEAR_Z * math.hypot(*(self.spreads.get(own, 0) for own in (name, best)))
            and math.isfinite(cost)
        ]

    @property
    def verdict(self) -> str:
        cheapest = self.cheapest
        if len(cheapest) == 1:
            return cheapest[0]
        return f"no clear difference between {listed(cheapest)}" if cheapest else "none reaches it"

    def shown(self, name: str) -> str:
        cost = self.costs[name]
        return (
            "not reached"
            if math.isinf(cost)
            else "at most " * (name in self.bounds) + f"{cost:.3g}"
        )


def comparisons(errors: pd.DataFrame, target: float | None) -> Iterator[Comparison]:
    """Among series of one equation. The default target is the least error that all reach."""
    if errors.empty:
        return
    equations = [describe(row, parameter_columns(errors)) for _, row in errors.iterrows()]
    for _, table in with_series(errors).groupby(np.array(equations), sort=False):
        series = dict(iter(table.groupby("series", sort=False)))
        for error in ("final", "integrated"):
            least = (rows[error].min() for rows in series.values())
            # A series that is unstable throughout has errors larger than any that is of interest.
            typical = np.nanmedian(table[error]) if table[error].notna().any() else 0
            level = target or max((value for value in least if value <= 1e3 * typical), default=0)
            if level <= 0 or (len(series) < 2 and target is None):
                continue
            bounds = frozenset(
                n for n, rows in series.items() if rows[error].iloc[0] < level * (1 - 1e-9)
            )
            for measure in (name for name in MEASURES if table[name].notna().all()):
                found = {
                    name: _cost_at(rows, error, measure, level) for name, rows in series.items()
                }
                costs, spreads = ({name: pair[i] for name, pair in found.items()} for i in (0, 1))
                yield Comparison(error, level, measure, costs, spreads, bounds)


def _cost_at(rows: pd.DataFrame, error: str, measure: str, level: float) -> tuple[float, float]:
    """With its relative standard error. Interpolated in log–log, and never extrapolated."""
    errors, costs = rows[error].to_numpy(dtype=float), rows[measure].to_numpy(dtype=float)
    reached = np.flatnonzero(errors <= level)
    if len(reached) == 0:
        return math.inf, 0.0
    last, row = reached[0], rows.iloc[reached[0]]
    spread = 0.0
    if measure == "cpu_seconds":
        spread = math.hypot(
            _TIMING_FLOOR, np.nan_to_num(row.get("cpu_seconds_se", 0)) / costs[last]
        )
    if last == 0 or errors[last] == 0 or not np.isfinite(errors[last - 1]):
        return float(costs[last]), spread
    slope = math.log(costs[last] / costs[last - 1]) / math.log(errors[last - 1] / errors[last])
    sampling = row.get(f"{error}_se", 0) * min(row.get(f"{error}_widening", 1), 3) / errors[last]
    return float(costs[last] * (errors[last] / level) ** slope), math.hypot(
        spread, slope * sampling
    )
