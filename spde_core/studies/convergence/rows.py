"""The rows of one convergence series: its errors, and their orders."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.running.case import CaseResult, counted
from spde_core.scheme.integrators.implicit_euler import ImplicitEuler
from spde_core.statistics.estimate import Estimate
from spde_core.studies.convergence.cases import SampledErrorCase
from spde_core.studies.convergence.fits import Fit
from spde_core.studies.convergence.measured import (
    MeasuredError,
    exact_measurements,
    sampled_measurements,
)
from spde_core.studies.convergence.resolutions.series import Series
from spde_core.studies.convergence.section import local_order_column

_EFFORT = ("merged_steps", "longest_step", "cpu_seconds", "cpu_seconds_se")


class SeriesTable:
    """The `rows` of a series, one for each resolution, and its `orders` by error and measure."""

    def __init__(self, series: Series, results: Sequence[CaseResult], moment: float = 2) -> None:
        self._series, self._labels = series, {"moment": moment} | series.labels
        is_exact = series.reference == "exact"
        if is_exact:
            cases, efforts = series.cases, [result.case_values for result in results]
            measured = exact_measurements(series, efforts)
        else:
            (case,), (result,) = series.cases, results
            assert isinstance(case, SampledErrorCase)
            members = case.members_of_series[series.place]
            cases, efforts = (
                [case] * len(members),
                [result.case_values["members"][i] for i in members],
            )
            measured = sampled_measurements(case, series.place, result, moment)
        self.widths = measured.widths()

        self.rows: list[dict[str, Any]] = []
        for index, judgement in enumerate(measured.judgements):
            judgement.notes += series.notes
            row = {
                **self._labels,
                "refined": series.refined,
                **series.sizes[index],
                "method": "exact" if is_exact else "monte-carlo",
                "paths": len(results[0].samples),
                "cost": series.costs[index],
                **{name: efforts[index][name] for name in _EFFORT},
                "expected_order": series.method.integrator.order,
                **_reference_columns(series, index),
                **judgement.cells,
                "case": cases[index].name,
            }
            if series.surrogate:  # its timings say nothing of the scheme on the sphere
                row |= Estimate().columns("cpu_seconds", with_interval=False)
            self.rows.append(row)

        self.orders: list[dict[str, Any]] = []
        sizes = self._column(series.refined)
        gains, rival = _gains_of_reference(series, sizes[-1]), _rival_of_reference(series)
        for error in measured.errors:
            self._add_orders(error, Fit(error, measured, series.refined, sizes, gains, rival))

    def _add_orders(self, error: MeasuredError, fit: Fit) -> None:
        """Add one error's order against each measure that the series varies."""
        for against in self._measures():
            # An error falls as h does, and as the other measures rise.
            measure = self._column(against) ** (-1 if against == "h" else 1)
            if np.ptp(measure) == 0:
                continue
            row = {
                **self._labels,
                "error": error.name,
                "against": against,
                "resolutions": len(fit.used),
                "notes": [*fit.notes, *fit.unsettled(measure)],
            }
            if fit.logs is not None and np.ptp(measure[fit.used]):
                row |= Estimate.of(fit.order(measure), error.trust).columns("order")
                row["reference_bias"] = fit.reference_bias(measure)
            self.orders.append(row)
        if fit.logs is not None:
            self._add_local_orders(error.name, fit)

    def _measures(self) -> list[str]:
        """Return the columns that orders are fitted against."""
        measures, refined = [], self._series.refined
        if "cells" in self.rows[0] and refined == "J":
            measures.append("cells")
        if "h" in self.rows[0]:
            measures.append("h")
        return list(dict.fromkeys([*measures, refined, "cost", "merged_steps"]))

    def _add_local_orders(self, error: str, fit: Fit) -> None:
        """Give each row the error's slope from the resolution before it.

        A local order has a plain standard error and no interval, so nothing is widened here.
        """
        refined, cost = self._column(self._series.refined), self._column("cost")
        column = local_order_column(error)
        for place, index in enumerate(fit.used[1:]):
            pair, row = slice(place, place + 2), self.rows[index]
            row |= Estimate.of(fit.order(refined, pair)).columns(column, with_interval=False)
            if np.ptp(cost[fit.used][pair]):
                row[f"{column}_cost"] = fit.order(cost, pair).value

    def _column(self, name: str) -> Array:
        return np.array([counted(row)[name] for row in self.rows], dtype=float)


def _reference_columns(series: Series, resolution: int) -> dict[str, Any]:
    columns: dict[str, Any] = {"reference": series.reference, "reference_integrator": ""}
    if not series.reference_sizes:
        return columns
    scheme = series.cases[0].scheme if series.reference == "finer" else series.schemes[resolution]
    sizes = series.reference_sizes[resolution]
    columns |= {f"reference_{name}": size for name, size in sizes.items()}
    if (refinements := sizes["J"].refinements) is not None:
        columns["reference_refinements"] = refinements
    return columns | {"reference_integrator": scheme.integrator.label}


def _gains_of_reference(series: Series, finest_measure: float) -> dict[str, float]:
    """Return the factor by which the reference exceeds the finest resolution, in each size.

    `finest_measure` is the last value of what the series refines, such as its degree or its cost.
    Only a reference that all resolutions share can bias an order, so any other has no gains.
    """
    if series.reference != "finer":
        return {}
    finest, reference = counted(series.sizes[-1]), counted(series.reference_sizes[-1])
    case = series.cases[0]
    gains = {name: size / finest[name] for name, size in reference.items() if size > finest[name]}
    if "J" in gains and "refinements" in finest:  # the key that would raise it
        gains["refinements"] = gains["J"]
    if "n" in gains:
        gains["n"] = case.scheme.steps.max() / series.schemes[-1].steps.max()
    if "J" in gains and series.refined == "degree":
        gains["degree"] = (reference["J"] ** 0.5 - 1) / finest_measure
    if gains and series.refined == "cost":
        gains["cost"] = case.scheme.steps.sum() / finest_measure
    if "L" in gains and series.refined != "L" and not case.equation.is_random:
        del gains["L"]
    return gains


def _rival_of_reference(series: Series) -> str | None:
    """Name the series' integrator if it might make a better reference than the reference's."""
    integrator = series.method.integrator
    is_another = integrator.label != series.cases[0].scheme.integrator.label
    return integrator.label if is_another and not isinstance(integrator, ImplicitEuler) else None
