"""The rows of one case: one for each observable and time, and one for each average."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.checks.accuracy import accuracy_notes
from spde_core.checks.inspection import Inspection, judge_run
from spde_core.checks.judgement import Judgement
from spde_core.notes import Note
from spde_core.observers.switches import one_sided_notes
from spde_core.observers.time_series import EARLY_SHARE
from spde_core.running.case import CaseResult
from spde_core.scheme.timeline import TIME_ROUNDING
from spde_core.statistics.estimate import Estimate
from spde_core.statistics.means import Mean, interval_of_events
from spde_core.statistics.reliability import Trust, trust_in_errors
from spde_core.statistics.stopping import Width
from spde_core.studies.columns import Row
from spde_core.studies.control import ERROR_PER_CHANGE, Control
from spde_core.studies.space_sizes import size_columns
from spde_core.studies.statistics.case import StatisticsCase

QUANTILES = {f"quantile_{share:02}": share / 100 for share in (5, 25, 50, 75, 95)}
STEP_ERROR = Note(
    "step-error",
    "`step_error` exceeds the sampling error, so the time step limits this mean.",
    "Raise `n`.",
)
LARGE_STEP_ERROR = Note(
    "large-step-error",
    "`step_error` is over 1% of this mean, which has no sampling error.",
    "Raise `n` for more digits.",
)
NO_STEP_ERROR = Note(
    "infinite-step-error",
    "With half the steps some paths fail, so `step_error` is infinite.",
    "Raise `n`.",
)
NOT_SETTLED = Note(
    "unsettled-average",
    "The run has not settled: the first quarter of the average differs from the rest by `trend`.",
    "Raise `average_from`, and `end_time` with it.",
)
_BETWEEN_NODES = Note(
    "between-nodes",
    "The time lies between two nodes, so it has the values of the earlier one, `node_time`.",
    "Choose `n` and `times` so that they fit.",
)
_TIMES_OF_A_RANGE = 65
_ROUNDING, _RESOLVED_Z = 1e-10, 3
_NEGLIGIBLE_SHARE = 0.01
"""A change by less than this share of a mean with no sampling error gets no note."""
_FALSE_TRENDS = 0.01
"""The chance that a settled case gets a note."""


class CaseRows:
    """The rows of one case. An `index` in its methods is that of an observable."""

    def __init__(
        self, case: StatisticsCase, result: CaseResult, control: Control | None = None
    ) -> None:
        self._case, self._control = case, control
        shape = (len(result.samples), -1, len(case.observables), len(case.axis[1]))
        self._samples = result.samples.reshape(shape)
        """(path, kind, observable, entry). The kinds are the value, the value with half the steps,
        and any outcomes of comparisons. The entries are the times, and two parts of any average."""
        inspection = dict(result.case_values["inspection"])
        self._quadrature_errors = inspection.pop("of_observables")
        self._sensitivities = inspection.pop("sensitivities")
        self._of_run = Judgement()
        judge_run(self._of_run, result.first_draws, (case.problem, Inspection(**inspection)))

    def at_times(self) -> Iterator[tuple[Row, Width]]:
        """Yield the row of each observable at each time, with the width of its interval."""
        case, times = self._case, self._case.times
        node_times = case.problem.timeline.times[case.nodes]
        for index, name in enumerate(case.observables):
            doubts = self._doubts(index)
            for entry, (time, node_time) in enumerate(zip(times, node_times, strict=True)):
                values, *others = np.ascontiguousarray(self._samples[:, :, index, entry].T)
                is_random = bool(node_time or case.equation.initial_deviations)
                possible = case.functionals[index].possible_values(float(node_time))
                judgement = self._judged(index, values, others, possible, is_random)
                if entry in doubts:
                    judgement.notes.append(doubts[entry])
                if time - node_time > TIME_ROUNDING * time:
                    judgement.notes.append(_BETWEEN_NODES)
                judgement.columns |= {"time": time, "node_time": node_time}
                error = Estimate.read(judgement.columns, "mean").standard_error
                judgement.columns["variance"] = (
                    len(values) * error * error
                )  # a power could overflow
                judgement.columns |= zip(
                    QUANTILES, np.quantile(values, [*QUANTILES.values()]), strict=True
                )
                yield self._row(name, judgement, values)

    def averages(self) -> Iterator[tuple[Row, Width]]:
        """Yield the row of each observable's average in time, with the width of its interval."""
        case = self._case
        if case.average_from is None:
            return
        for index, name in enumerate(case.observables):
            early, late = self._samples[:, :, index, -2:].T
            values, halved = EARLY_SHARE * early[:2] + (1 - EARLY_SHARE) * late[:2]
            outcomes = early[2:].astype(np.int64) | late[2:].astype(np.int64)
            possible = self._possible_on_average(index)
            judgement = self._judged(index, values, [halved, *outcomes], possible, is_random=True)
            if self._control and self._is_doubted(index, -1):
                judgement.notes.append(
                    self._control.note(index, -1, "the later part of the average")
                )
            trend = Mean.of(late[0] - early[0])
            low, high = trend.alarm_limits(_FALSE_TRENDS / len(case.observables))
            negligible = 1e4 * self._rounding(index, values)
            if not case.equation.is_random:
                scale = self._scale(index, Mean.of(values))
                negligible = max(negligible, _NEGLIGIBLE_SHARE * scale)
            if max(low, -high) > negligible:
                judgement.notes.append(NOT_SETTLED)
            judgement.columns |= Estimate.of(trend).columns("trend", with_interval=False)
            judgement.columns["average_from"] = case.average_from or 0.0
            judgement.columns["time"] = case.equation.end_time
            yield self._row(name, judgement, values)

    def _doubts(self, index: int) -> dict[int, Note]:
        """Return the entries that the control run contradicts, with one note for them all."""
        control, times = self._control, self._case.times
        entries = [entry for entry in range(len(times)) if self._is_doubted(index, entry)]
        if control is None or not entries:
            return {}
        last = entries[-1]
        note = control.note(index, last, f"the mean at t = {times[last]:.6g}")
        return dict.fromkeys(entries, note)

    def _is_doubted(self, index: int, entry: int) -> bool:
        """Tell whether the control run shows an error beyond all that the row admits to."""
        if self._control is None or not (error := self._control.least_error[index, entry]):
            return False
        values, halved = self._samples[:, :2, index, entry].T
        mean = Mean.of(values)
        with np.errstate(all="ignore"):
            shown = ERROR_PER_CHANGE * abs(np.mean(halved - values))
        negligible = _NEGLIGIBLE_SHARE * self._scale(index, mean) + self._rounding(index, values)
        return bool(error > max(shown, mean.standard_error, negligible))

    def _possible_on_average(self, index: int) -> Array | None:
        """Return the least and the largest value of an average, if comparisons bound them."""
        case = self._case
        times = np.linspace(case.average_from or 0, case.equation.end_time, _TIMES_OF_A_RANGE)
        by_time = [case.functionals[index].possible_values(time) for time in times.tolist()]
        ends = [values[[0, -1]] for values in by_time if values is not None]
        return np.mean(ends, axis=0) if len(ends) == len(times) else None

    def _judged(
        self,
        index: int,
        values: Array,
        others: list[Array],
        possible: Array | None,
        is_random: bool,
    ) -> Judgement:
        """Estimate the mean of one entry's values, and the error of its time step.

        `others` has the values with half the steps, and any outcomes of comparisons. `possible` has
        the values that the observable can take, if comparisons limit them.
        """
        halved, *outcomes = others
        functional, judgement, mean = self._case.functionals[index], Judgement(), Mean.of(values)
        is_random = is_random and self._case.equation.is_random
        varies = bool(np.ptp(values) > self._rounding(index, values))
        trust = trust_in_errors(values[:, None]) if varies else Trust()
        estimate, doubt = Estimate.of(mean, trust), trust.note
        if is_random and possible is not None and (ends := interval_of_events(values, possible)):
            estimate, doubt = Estimate(mean.value, mean.standard_error, *ends), None
        elif is_random and outcomes:
            judgement.notes += one_sided_notes(functional.switches, outcomes[0])
            if judgement.notes and not np.ptp(values):  # the other outcome could add anything
                estimate = replace(estimate, low=-math.inf, high=math.inf, widening=math.inf)
        elif is_random and not np.ptp(values) and functional.may_hide_events:
            judgement.notes.append(_all_alike(len(values)))
        judgement.columns |= estimate.columns("mean")
        if doubt:
            judgement.notes.append(doubt)
        return Judgement.joined(judgement, self._step_error(index, values, halved, mean, varies))

    def _step_error(
        self, index: int, values: Array, halved: Array, mean: Mean, varies: bool
    ) -> Judgement:
        """Measure how the mean changes with half the steps, and note a change that matters."""
        if not (abs(halved) < 1e100).all():
            columns = Estimate(math.inf).columns("step_error", with_interval=False)
            return Judgement(dict(columns), [NO_STEP_ERROR])
        change = abs(Estimate.of(Mean.of(halved - values)))
        judgement = Judgement(dict(change.columns("step_error", with_interval=False)))
        # Where the two schemes' paths part, the change is itself no more than sampling error.
        if change.value <= max(_RESOLVED_Z * change.standard_error, self._rounding(index, values)):
            return judgement
        if varies and change.value > mean.standard_error:
            judgement.notes.append(STEP_ERROR)
        elif not varies and change.value > _NEGLIGIBLE_SHARE * self._scale(index, mean):
            judgement.notes.append(LARGE_STEP_ERROR)
        return judgement

    def _scale(self, index: int, mean: Mean) -> float:
        """Return the mean's size, or its amplitude if it passes through 0 in the course of time."""
        over_time = self._samples[0, 0, index]
        if over_time.min() < 0 < over_time.max():
            return float(abs(over_time).max())
        return abs(mean.value)

    def _rounding(self, index: int, values: Array) -> float:
        """Return the size of the values' rounding errors.

        An observable that vanishes, as a conserved mass may, is all rounding, so its sensitivity to
        the state counts too.
        """
        return _ROUNDING * max(float(abs(values).max()), 1e-3 * self._sensitivities[index])

    def _row(self, name: str, judgement: Judgement, values: Array) -> tuple[Row, Width]:
        case, error = self._case, self._quadrature_errors.get(name, 0.0)
        judgement.notes += accuracy_notes(case.problem, {"observables": error})
        cells: dict[str, Any] = Judgement.joined(judgement, self._of_run).cells
        cells["quadrature_error"] = max(cells["quadrature_error"], error)
        row = {**size_columns(case.problem), **case.labels, "observable": name, **cells}
        width = _width(Estimate.read(cells, "mean"), values)
        return row | {"paths": len(values), "case": case.name}, width


def _width(mean: Estimate, values: Array) -> Width:
    """Return the reach of the mean's interval as a share of the observable's size."""
    if not np.ptp(values):
        return Width()
    size = abs(mean.value)
    # A mean of both signs may well be 0, and no number of paths gives a share of that.
    if values.min() < 0 < values.max():
        size = max(size, float(values.std()))
    reach = max(mean.high - mean.value, mean.value - mean.low)
    return Width.of(size, size, size + reach, mean.widening)


def _all_alike(paths: int) -> Note:
    return Note(
        "constant-sample",
        "All paths gave the same value. The interval leaves out any event that none has met, whose "
        f"probability may be up to {3 / paths:.2g}.",
    )


def width_of(case: StatisticsCase, result: CaseResult) -> Width:
    """Return the widest interval of a case's averages, or if it has none, of its means."""
    if not np.isfinite(result.samples[:, : len(case.observables)]).all():
        return Width()  # the case has failed, and publishing it will say why
    rows = CaseRows(case, result)
    judged = rows.at_times() if case.average_from is None else rows.averages()
    return Width.widest(width for _, width in judged)
