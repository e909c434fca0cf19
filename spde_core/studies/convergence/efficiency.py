"""Which series reaches a given error most cheaply."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from spde_core.statistics.estimate import Estimate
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
    """What each series spends, in one measure, to bring one error down to a target."""

    error: str
    target: float
    measure: str
    costs: dict[str, float]
    """The cost of each series, which is infinite if it does not reach the target."""
    spreads: dict[str, float] = field(default_factory=dict)
    """The standard error of each cost's logarithm."""
    bounds: frozenset[str] = frozenset()
    """The series whose coarsest resolution is already below the target, so that less may do."""

    @property
    def cheapest(self) -> list[str]:
        """The series with the least cost, and then those that show no clear difference from it."""
        ranked = sorted(self.costs, key=self.costs.__getitem__)
        best = ranked[0]

        def is_as_cheap(name: str) -> bool:
            spread = math.hypot(self.spreads.get(name, 0), self.spreads.get(best, 0))
            return math.log(self.costs[name] / self.costs[best]) <= 1e-9 + _CLEAR_Z * spread

        return [name for name in ranked if math.isfinite(self.costs[name]) and is_as_cheap(name)]

    @property
    def verdict(self) -> str:
        cheapest = self.cheapest
        if len(cheapest) == 1:
            return cheapest[0]
        return f"no clear difference between {listed(cheapest)}" if cheapest else "none reaches it"

    def shown(self, name: str) -> str:
        """Return one series' cost in words."""
        cost = self.costs[name]
        if math.isinf(cost):
            return "not reached"
        return f"at most {cost:.3g}" if name in self.bounds else f"{cost:.3g}"


def comparisons(errors: pd.DataFrame, target: float | None) -> Iterator[Comparison]:
    """Compare the series of each equation. By default the target is one that all reach."""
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
                name for name, rows in series.items() if rows[error].iloc[0] < level * (1 - 1e-9)
            )
            for measure in (name for name in MEASURES if table[name].notna().all()):
                costs, spreads = {}, {}
                for name, rows in series.items():
                    costs[name], spreads[name] = _cost_at(rows, error, measure, level)
                yield Comparison(error, level, measure, costs, spreads, bounds)


def _cost_at(rows: pd.DataFrame, error: str, measure: str, level: float) -> tuple[float, float]:
    """Return a series' cost at this level of the error, and its relative standard error.

    It is interpolated between two resolutions in log–log, and never extrapolated.
    """
    errors, costs = rows[error].to_numpy(dtype=float), rows[measure].to_numpy(dtype=float)
    reached = np.flatnonzero(errors <= level)
    if len(reached) == 0:
        return math.inf, 0.0
    last, row = reached[0], rows.iloc[reached[0]]
    spread = 0.0
    if measure == "cpu_seconds":
        timing_error = np.nan_to_num(Estimate.read(row, measure).standard_error)
        spread = math.hypot(_TIMING_FLOOR, timing_error / costs[last])
    if last == 0 or errors[last] == 0 or not np.isfinite(errors[last - 1]):
        return float(costs[last]), spread
    slope = math.log(costs[last] / costs[last - 1]) / math.log(errors[last - 1] / errors[last])
    estimate = Estimate.read(row, error)
    sampling = np.nan_to_num(estimate.standard_error) * min(estimate.widening, 3) / errors[last]
    cost = float(costs[last] * (errors[last] / level) ** slope)
    return cost, math.hypot(spread, slope * sampling)
