"""The rows of one convergence series: its errors, and their orders."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.running.case import CaseResult, counted
from spde_core.scheme.integrators.implicit_euler import ImplicitEuler
from spde_core.studies.convergence.cases import CoupledCase
from spde_core.studies.convergence.fits import Fit
from spde_core.studies.convergence.measured import (
    MeasuredError,
    exact_measurements,
    sampled_measurements,
)
from spde_core.studies.convergence.resolutions.series import Series
from spde_core.studies.sizes import Sizes

_EFFORT = ("merged_steps", "longest_step", "cpu_seconds", "cpu_seconds_se")


class SeriesTable:
    """`rows` has one per resolution, and `orders` one for each error and measure."""

    def __init__(self, series: Series, results: Sequence[CaseResult], moment: float = 2) -> None:
        self._series, self._labels = series, {"moment": moment} | series.labels
        exact, reference = series.reference is None, series.reference or {}
        if exact:
            efforts = [result.case_values for result in results]
            measured = exact_measurements(series, efforts)
        else:
            (case,), (result,) = series.cases, results
            assert isinstance(case, CoupledCase)
            efforts = [
                result.case_values["members"][i] for i in case.members_of_series[series.place]
            ]
            measured = sampled_measurements(case, series.place, result, moment)
        self.widths = measured.widths()
        for judgement in measured.judgements:
            judgement.notes += series.notes
        self.rows: list[dict[str, Any]] = [
            {
                **{**self._labels, "refined": series.refined, **series.sizes[index]},
                **{"method": "exact" if exact else "monte-carlo", "paths": len(results[0][0])},
                "cost": series.costs[index],
                **{name: efforts[index][name] for name in _EFFORT},
                "expected_order": series.method.integrator.order,
                "reference_integrator": "" if exact else series.cases[0].scheme.integrator.label,
                **{f"reference_{name}": value for name, value in reference.items()},
                **_refinements_of(reference),
                **judgement.cells,
                "case": series.cases[index if exact else 0].name,
            }
            for index, judgement in enumerate(measured.judgements)
        ]
        for row in self.rows if series.stand_in else ():
            row["cpu_seconds"] = row["cpu_seconds_se"] = np.nan  # they are the stand-in's
        self.orders: list[dict[str, Any]] = []
        finest, sizes = counted(series.sizes[-1]), self._column(series.refined)
        reference = counted(reference)
        gains = {
            name: size / finest[name] for name, size in reference.items() if size > finest[name]
        }
        if "J" in gains and "refinements" in finest:  # the key that would raise it
            gains["refinements"] = gains["J"]
        if "n" in gains:
            gains["n"] = series.cases[0].scheme.steps.max() / series.schemes[-1].steps.max()
        if "J" in gains and series.refined == "degree":
            gains["degree"] = (reference["J"] ** 0.5 - 1) / sizes[-1]
        if gains and series.refined == "cost":
            gains["cost"] = series.cases[0].scheme.steps.sum() / sizes[-1]
        if "L" in gains and series.refined != "L" and not series.cases[0].equation.is_random:
            del gains["L"]
        integrator, rival = series.method.integrator, None
        is_another = integrator.label != series.cases[0].scheme.integrator.label
        if is_another and not isinstance(integrator, ImplicitEuler):
            rival = integrator.label
        for error in measured.errors:
            self._add_orders(error, Fit(error, measured, series.refined, sizes, gains, rival))

    def _add_orders(self, error: MeasuredError, fit: Fit) -> None:
        cells = ["cells"] * ("cells" in self.rows[0] and self._series.refined == "J")
        cells += ["h"] * ("h" in self.rows[0])
        for against in dict.fromkeys((*cells, self._series.refined, "cost", "merged_steps")):
            measure = self._column(against) ** (-1 if against == "h" else 1)
            if np.ptp(measure) == 0:
                continue
            row = {**self._labels, "error": error.name, "against": against}
            row |= {"resolutions": len(fit.used)}
            row["notes"] = [*fit.notes, *fit.unsettled(measure)]
            if fit.logs is not None and np.ptp(measure[fit.used]):
                order = fit.order(measure)
                row["order_low"], row["order_high"] = error.trust.interval(order)
                row |= {"order": order.value, "order_se": order.standard_error}
                row["order_widening"] = error.trust.widening
                row["reference_bias"] = fit.reference_bias(measure)
            self.orders.append(row)
        if fit.logs is not None:
            self._add_local_orders(error.name, fit)

    def _add_local_orders(self, error: str, fit: Fit) -> None:
        """Each row has the slope from the resolution before it."""
        refined, cost = self._column(self._series.refined), self._column("cost")
        for place, index in enumerate(fit.used[1:]):
            pair, row = slice(place, place + 2), self.rows[index]
            local = fit.order(refined, pair)
            row[f"{error}_local_order"] = local.value
            row[f"{error}_local_order_se"] = local.standard_error
            if np.ptp(cost[fit.used][pair]):
                row[f"{error}_local_order_cost"] = fit.order(cost, pair).value

    def _column(self, name: str) -> Array:
        return np.array([counted(row)[name] for row in self.rows], dtype=float)


def _refinements_of(reference: Sizes) -> dict[str, int]:
    J = reference.get("J")
    return {} if J is None or J.refinements is None else {"reference_refinements": J.refinements}
