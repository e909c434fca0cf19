"""The rows of one convergence series: its errors, and their orders."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from spde_core.analysis.orders import LogErrors
from spde_core.analysis.reliability import why_unreliable
from spde_core.analysis.statistics import Mean
from spde_core.arrays import Array
from spde_core.sweep.cases import Facts
from spde_core.sweep.columns import ERRORS, SEPARATOR
from spde_core.sweep.study.refinements import Series

_COARSEST_REFERENCE = 0.4
"""The largest that the reference's own error may be, against that of the finest resolution."""
_RESOLVED_Z = 3.0


class SeriesTable:
    """`rows` has one a resolution, and `orders` one for each error and measure."""

    def __init__(self, series: Series, results: Sequence[tuple[Array, Array, Facts]]) -> None:
        self._series = series
        samples, _, first_facts = results[0]
        exact = series.reference is None
        facts = [result[2] for result in results] if exact else first_facts["members"]
        self.rows: list[dict[str, Any]] = [
            {
                **{**series.labels, "refined": series.refined, **size},
                **{"method": "exact" if exact else "monte-carlo", "paths": len(samples)},
                "cost": int(scheme.steps.sum()),
                **{f"reference_{name}": value for name, value in (series.reference or {}).items()},
                **own,
                "case": series.cases[index if exact else 0].name,
            }
            for index, (size, scheme, own) in enumerate(
                zip(series.sizes, series.schemes, facts, strict=True)
            )
        ]
        self.orders: list[dict[str, Any]] = []
        for index, error in enumerate(ERRORS):
            if exact:
                self._add_exact(error)
            else:
                self._add_sampled(error, samples[:, index])

    def _add_exact(self, error: str) -> None:
        for row in self.rows:
            row |= {f"{error}_se": 0.0, f"{error}_low": row[error], f"{error}_high": row[error]}
        values = self._column(error)
        if obstacle := _obstacle(values):
            self._add_orders(error, None, [obstacle])
        else:
            self._add_orders(error, LogErrors(np.log(abs(values))), [])

    def _add_sampled(self, error: str, samples: Array) -> None:
        """The strong errors are roots of means; the weak error is a mean, with its sign."""
        doubt = why_unreliable(list(abs(samples.T)))
        means = [Mean.of(column) for column in samples.T]
        for row, mean in zip(self.rows, means, strict=True):
            value, se = mean.value, mean.standard_error
            low, high = (-math.inf, math.inf) if doubt else mean.interval()
            if error != "weak":
                value, low, high = (math.sqrt(max(0, item)) for item in (value, low, high))
                se = se / (2 * value) if value else 0.0
            row |= {error: value, f"{error}_se": se, f"{error}_low": low, f"{error}_high": high}

        obstacle = _obstacle(self._column(error))
        if error == "weak" and any(abs(mean.z) < _RESOLVED_Z for mean in means):
            obstacle = "No order: an error is within three standard errors of 0. Raise `paths`."
        if obstacle:
            self._add_orders(error, None, [obstacle])
            return
        logs = LogErrors.of_samples(samples, 1 if error == "weak" else 0.5)
        notes = [note for note in (doubt, self._coarse_reference(logs)) if note]
        self._add_orders(error, logs, notes, trusted=doubt is None)

    def _add_orders(
        self, error: str, logs: LogErrors | None, notes: list[str], trusted: bool = True
    ) -> None:
        for against in (self._series.refined, "cost", "merged_steps"):
            measure = self._column(against)
            if np.ptp(measure) == 0:
                continue
            row = {**self._series.labels, "error": error, "against": against}
            row |= {"resolutions": len(measure), "notes": SEPARATOR.join(notes)}
            if logs is not None:
                order = logs.order(measure)
                low, high = order.interval() if trusted else (-math.inf, math.inf)
                row |= {"order": order.value, "order_se": order.standard_error}
                row |= {"order_low": low, "order_high": high}
            self.orders.append(row)
        if logs is not None:
            self._add_local_orders(error, logs)

    def _add_local_orders(self, error: str, logs: LogErrors) -> None:
        """Each row has the slope from the resolution before it."""
        refined, cost = self._column(self._series.refined), self._column("cost")
        for index, row in enumerate(self.rows[1:]):
            pair = slice(index, index + 2)
            local = logs.order(refined, pair)
            row[f"{error}_local_order"] = local.value
            row[f"{error}_local_order_se"] = local.standard_error
            if np.ptp(cost[pair]):
                row[f"{error}_local_order_cost"] = logs.order(cost, pair).value

    def _coarse_reference(self, logs: LogErrors) -> str | None:
        """Carries the fitted order on to the reference, to estimate its own error."""
        for name, reference in (self._series.reference or {}).items():
            sizes = self._column(name)
            if np.ptp(sizes) == 0:
                continue
            share = (reference / sizes.max()) ** -logs.order(sizes).value
            if share > _COARSEST_REFERENCE:
                return (
                    f"The reference is too coarse to trust this order: its own error is about "
                    f"{share:.0%} of the finest resolution's. Raise `reference.{name}`."
                )
        return None

    def _column(self, name: str) -> Array:
        return np.array([row[name] for row in self.rows], dtype=float)


def _obstacle(errors: Array) -> str | None:
    if (errors > 0).all() or (errors < 0).all():
        return None
    return "No order: the error is 0 at some resolution, or changes its sign."
