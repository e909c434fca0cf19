"""Which series reaches a given error most cheaply."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spde_core.report.results import describe, with_series
from spde_core.sweep.columns import parameter_columns

MEASURES = {
    "cost": "Brownian increments",
    "merged_steps": "merged steps",
    "cpu_seconds": "CPU seconds a path",
}


@dataclass(frozen=True)
class Comparison:
    error: str
    target: float
    measure: str
    costs: dict[str, float]
    """By series; infinite where the series does not reach the target."""

    @property
    def cheapest(self) -> list[str]:
        least = min(self.costs.values())
        if math.isinf(least):
            return []
        return [name for name, cost in self.costs.items() if cost <= least * (1 + 1e-9)]


def comparisons(errors: pd.DataFrame, target: float | None) -> Iterator[Comparison]:
    """Among series of one equation. The default target is the least error that all reach."""
    if errors.empty:
        return
    parameters = parameter_columns(list(errors))
    equations = [describe(row, parameters) for _, row in errors.iterrows()]
    for _, table in with_series(errors).groupby(np.array(equations), sort=False):
        series = dict(iter(table.groupby("series", sort=False)))
        for error in ("final", "integrated"):
            level = target or max(rows[error].min() for rows in series.values())
            if level <= 0 or (len(series) < 2 and target is None):
                continue
            for measure in MEASURES:
                costs = {
                    name: _cost_at(rows, error, measure, level) for name, rows in series.items()
                }
                yield Comparison(error, level, measure, costs)


def _cost_at(rows: pd.DataFrame, error: str, measure: str, level: float) -> float:
    """Interpolated in log–log, and never extrapolated: the coarsest cost if that is enough."""
    errors, costs = rows[error].to_numpy(), rows[measure].to_numpy(dtype=float)
    reached = np.flatnonzero(errors <= level)
    if len(reached) == 0:
        return math.inf
    last = reached[0]
    if last == 0 or errors[last] == 0:
        return float(costs[last])
    pair = [last, last - 1]
    return float(np.exp(np.interp(np.log(level), np.log(errors[pair]), np.log(costs[pair]))))
