"""The errors of one convergence series, exact or sampled, with what is known of their limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product, starmap
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array
from spde_core.checks import replay
from spde_core.checks.inspection import Inspection, judge_run
from spde_core.checks.judgement import HOLDS, NOT_APPLICABLE, VIOLATED, Judgement
from spde_core.exact.errors import exact_errors, summed, tail_note
from spde_core.exact.tails import has_infinite_variance
from spde_core.notes import Note
from spde_core.observers.error_norm import sobolev_orders
from spde_core.observers.longer_steps import StepEffect
from spde_core.observers.measures import Reference
from spde_core.observers.peaks import variables_of
from spde_core.observers.reference_error import (
    ReferenceError,
    WeakReferenceError,
    differ_by_projection,
    finer_sizes,
    unrefined_sizes,
)
from spde_core.observers.switches import one_sided_notes
from spde_core.running.case import CaseResult, CaseValues, counted
from spde_core.scheme.coarsening import with_longer_steps
from spde_core.scheme.fitted import FittedScheme
from spde_core.scheme.problem import Problem
from spde_core.scheme.stability import instability
from spde_core.statistics.estimate import Estimate
from spde_core.statistics.means import Mean
from spde_core.statistics.reliability import Trust, trust_in_errors
from spde_core.statistics.stopping import Width
from spde_core.studies.convergence.cases import ExactErrorCase, SampledErrorCase, SolutionCase
from spde_core.studies.convergence.resolutions.series import Series
from spde_core.studies.convergence.section import ERRORS
from spde_core.studies.precision import width_in

_SAMPLED_ROUNDING, _EXACT_ROUNDING = 1e-12, 3e-8
_ROUNDING_OF_RULES = 1e-10
_ACCURACY_OF_A_NORM = 2e-3
_SLOWEST_GROWTH = 2**0.5
"""The least factor by which doubled steps raise a squared error: the order 1/4 of white noise."""
_BLOWN_UP = (1e2, 1e8)
"""Multiples of the solution's size past which the median error, or the RMS error, has blown up."""


class Floor(NamedTuple):
    """The part of an error that a series does not refine away."""

    sizes: tuple[str, ...] = ()
    """Those of J, L and n that cause it."""
    share: float = 0.0
    """Its share of the finest resolution's squared error. It is negative if it cancels another."""


@dataclass
class MeasuredError:
    """One of the errors, at every resolution."""

    name: str
    values: Array
    rounding: Array
    """The size that the error can have from rounding alone."""
    samples: Array | None = None
    """(path, resolution), if there is sampling. The error is their mean to the `power`."""
    trust: Trust = field(default_factory=Trust)
    reference: ReferenceError | None = None
    floor: Floor = field(default_factory=Floor)
    quadrature: float = 0.0
    """About how far the schemes lie apart through their quadratures alone."""
    power: float = 1.0
    step_effect: StepEffect = field(default_factory=StepEffect)
    weak_reference: WeakReferenceError | None = None
    """The reference's weak error, if it has another integrator and the series cannot tell it."""


@dataclass
class Measured:
    """The errors of one series, with the checks and the stability of each resolution."""

    errors: list[MeasuredError]
    judgements: list[Judgement]
    unstable: list[bool]
    reference_is_unstable: bool = False
    remedy: str = ""
    """What to do about the instability, if the run shows its cause."""
    reference: Reference = "exact"
    has_no_solution: bool = False
    """Whether the noise is refined, and too rough for a solution in the norm of the errors."""

    def widths(self) -> list[Width]:
        """Return the widest interval of each resolution's strong errors.

        Rounding errors and blow-ups do not count, since no paths can sharpen them.
        """
        strong = [
            error for error in self.errors if error.name != "weak" and error.samples is not None
        ]
        widths = []
        for index, judgement in enumerate(self.judgements):
            names = [error.name for error in strong if error.values[index] > error.rounding[index]]
            is_unstable = self.unstable[index] or self.reference_is_unstable
            widths.append(Width() if is_unstable else width_in(judgement.columns, names))
        return widths


def exact_measurements(series: Series, case_values: Sequence[CaseValues]) -> Measured:
    """Collect the exact errors of a series from the values of its cases."""
    judgements = [
        _judge_exact_errors(case.problem, values)
        for case, values in zip(series.cases, case_values, strict=True)
    ]
    finest, solution_sizes = case_values[-1], np.array([values["size"] for values in case_values])
    step_shares, errors = _shares_of_the_step(series, finest), []
    for name in ERRORS:
        values = np.array([of_case[name] for of_case in case_values])
        if name == "weak":
            square, rounding = abs(values[-1]), 1e-14 * solution_sizes**2
        else:
            square, rounding = values[-1] ** 2, _EXACT_ROUNDING * solution_sizes
        # The missing modes take from the squared norm what they add to the squared final error.
        truncated = finest["truncated"][1 if name == "integrated" else 0]
        share = min(1, truncated / square) if square else 0.0
        floor = _exact_floor(series, share, step_shares.get(name, 1.0))
        errors.append(MeasuredError(name, values, rounding, floor=floor))
    unstable = [bool(instability(case.problem)) for case in series.cases]
    return Measured(errors, judgements, unstable, remedy="Raise `n`.")


def _judge_exact_errors(problem: Problem, case_values: CaseValues) -> Judgement:
    """Return one resolution's exact errors as columns, with their checks."""
    misfit, accuracy = case_values["exact_misfit"], case_values["tail_accuracy"]
    judgement = Judgement({"exact_misfit": misfit, "tail_accuracy": accuracy})
    judgement.decide(
        "exact_verdict",
        HOLDS if misfit <= replay.TOLERANCE else VIOLATED,
        f"a mode's error differs from Itô's isometry by {misfit:.2g} of its size",
    )
    _check_limit(judgement, case_values)
    judge_run(judgement, np.empty(0), (problem, Inspection(**case_values["inspection"])))
    if note := tail_note(accuracy):
        judgement.notes.append(note)
    for name in ERRORS:
        margin = abs(case_values[name]) * accuracy if note else 0.0
        judgement.columns |= Estimate.exact(case_values[name], margin).columns(name)
    judgement.columns |= Estimate.exact(case_values["size"] ** 2).columns("value")
    return judgement


def _check_limit(judgement: Judgement, case_values: CaseValues) -> None:
    """Check that the final error is no smaller than any method's with the same increments."""
    limit, final = case_values["final_limit"], case_values["final"]
    relative_slack = 1e-9 + 2 * case_values["tail_accuracy"]
    slack = relative_slack * limit + _EXACT_ROUNDING * case_values["size"]
    verdict = HOLDS if final >= limit - slack else VIOLATED
    judgement.columns["final_limit"] = limit
    judgement.decide(
        "limit_verdict",
        NOT_APPLICABLE if math.isnan(limit) else verdict,
        f"the final error {final:.9g} is below the least possible, {limit:.9g}",
    )


def _fixed_sizes(series: Series) -> list[str]:
    """Return the sizes that matter, and that the last refinement leaves as they were."""
    before, finest = series.sizes[-2:]
    names = "JLn" if series.cases[-1].equation.is_random else "Jn"
    return [name for name in names if finest[name] == before[name]]


def _shares_of_the_step(series: Series, finest: CaseValues) -> dict[str, float]:
    """Return the time step's share of each squared error of the finest resolution.

    It is extrapolated from longer steps. It is needed only if the space has an error beside the
    modes that it lacks, and otherwise the result is empty.
    """
    case = series.cases[-1]
    assert isinstance(case, ExactErrorCase)
    problem = case.problem
    if not problem.space.integration.sample_points or not {"J", "n"} & set(_fixed_sizes(series)):
        return {}
    coarser = [with_longer_steps(problem, by) for by in (2, 4)]
    if problem.timeline.steps < 4 or any(map(instability, coarser)):
        return {}
    coarser_errors = [
        summed([part.errors for _, part in exact_errors(strided, case.with_tail)])
        for strided in coarser
    ]
    shares = {}
    for name in ERRORS:
        values = np.array([finest[name], *(getattr(errors, name) for errors in coarser_errors)])
        squares = values if name == "weak" else values**2
        nearer, further = abs(np.diff(squares))
        growth = max(further / (nearer or 1), _SLOWEST_GROWTH)
        shares[name] = min(1.0, nearer / (growth - 1) / (abs(squares[0]) or 1))
    return shares


def _exact_floor(series: Series, truncated: float, in_time: float) -> Floor:
    """Return the larger floor: that of the steps, or that of the modes.

    `truncated` is the share of the missing modes, and `in_time` bounds that of the step.
    """
    finest, fixed = counted(series.sizes[-1]), _fixed_sizes(series)
    modes = min(finest["J"], finest["L"]) if series.cases[-1].equation.is_random else finest["J"]
    in_time = min(in_time, 1 - truncated)
    floors = [Floor(("n",), in_time)] if "n" in fixed else []
    if limiting := tuple(name for name in fixed if name != "n" and finest[name] == modes):
        floors.append(Floor(limiting, 1 - in_time if "J" in limiting else truncated))
    return max(floors, key=lambda floor: floor.share, default=Floor())


def sampled_measurements(
    case: SampledErrorCase, place: int, result: CaseResult, moment: float = 2
) -> Measured:
    """Estimate the errors of the series at this place in the case."""
    return _SampledSeries(case, place, result, moment).measured()


class _SampledSeries:
    """The paths of one series. Its resolutions are some of the members of a coupled case."""

    def __init__(
        self, case: SampledErrorCase, place: int, result: CaseResult, moment: float
    ) -> None:
        self._case, self._place, self._moment = case, place, moment
        self._members, self._schemes = list(case.members_of_series[place]), case.series[place]
        self._samples = result.samples[:, :, self._members]
        """(path, variable, resolution), where the strong errors are squared."""
        self._first_batch = result.case_values["inspection"]
        """What the case has measured along its first batch."""
        inspections = [Inspection(**fields) for fields in self._first_batch["schemes"]]
        inspected = dict(
            zip(case.schemes, zip(case.problems, inspections, strict=True), strict=True)
        )
        self._resolutions = [inspected[scheme] for scheme in self._schemes]
        references = case.reference_schemes
        self._references = [inspected[references[i]] for i in self._members if references]
        """The reference of each resolution. There are none beside a known solution."""
        self._sizes = self._first_batch["sizes_by_series"][place]

        equation = case.equation
        has_variance = case.problem.noise.draw_variances.any() or equation.initial_deviations
        self._is_random = equation.is_random and bool(has_variance or equation.motions)
        failed = np.asarray(~np.isfinite(self._samples[:, : len(ERRORS)]).all(axis=(0, 1)))
        self._unstable = failed | _has_blown_up(self._samples[:, 0], self._sizes, equation.end_time)

        self._judgements = []
        for index, has_failed in enumerate(failed):
            pair = self._with_its_reference(index)
            self._unstable[index] |= any(starmap(_is_unstable, pair))
            judgement = Judgement(notes=[_failure_note(pair[0][0])] if has_failed else [])
            judgement.decide("exact_verdict", NOT_APPLICABLE)
            judge_run(judgement, result.first_draws, *pair)
            self._judge_the_norm(judgement, index)
            self._judgements.append(judgement)

    def _with_its_reference(self, index: int) -> list[tuple[Problem, Inspection]]:
        """Return a resolution, and then its reference if that is a scheme."""
        return [self._resolutions[index], *self._references[index : index + 1]]

    def _judge_the_norm(self, judgement: Judgement, index: int) -> None:
        """Add the error of the quadrature by which a resolution's errors are taken."""
        error, columns = self._first_batch["norm_errors"][self._members[index]], judgement.columns
        columns["quadrature_error"] = max(columns["quadrature_error"], error)
        if error > _ACCURACY_OF_A_NORM:
            text = f"The norm of the errors is itself only accurate to about {error:.1%}."
            if self._case.measures.sobolev and error > 0.05:
                text += " It may be infinite, if the solution is not that smooth."
            judgement.notes.append(Note("inaccurate-norm", text))

    @property
    def _is_reference_unstable(self) -> bool:
        return any(starmap(_is_unstable, self._references[-1:]))

    def measured(self) -> Measured:
        case = self._case
        final, integrated, weak = map(self._error, ERRORS)
        further = list(map(self._error, case.measures.errors))
        self._add_limits(final)
        self._add_limits(integrated)
        # The limits of the final error are the nearest that are measured for the other errors.
        for error in (weak, *further):
            error.floor, error.step_effect = final.floor, final.step_effect
        for error in further:
            error.reference = _scaled_reference(final, error)
        weak.weak_reference = self._weak_reference_error()

        for index, judgement in enumerate(self._judgements):
            if np.isfinite(judgement.columns["weak"]):
                _add_value(judgement, self._samples[:, len(ERRORS), index], self._is_random)
            if self._is_random:  # an adopted store has no outcomes for its earlier paths
                outcomes = self._samples[:, -1, index]
                judgement.notes += one_sided_notes(case.switches, outcomes[np.isfinite(outcomes)])
        is_noise_refined = any(
            problem.scheme.L > self._schemes[0].L for problem, _ in self._references
        )
        return Measured(
            [final, integrated, weak, *further],
            self._judgements,
            self._unstable.tolist(),
            reference_is_unstable=self._is_reference_unstable,
            remedy=self._remedy_for_instability(),
            reference=case.reference,
            has_no_solution=is_noise_refined and _is_too_rough(case),
        )

    def _error(self, name: str) -> MeasuredError:
        """Estimate one error at every resolution, and add it to their columns."""
        case, unstable = self._case, self._unstable
        if name in ERRORS:
            places = [ERRORS.index(name)]
        else:
            places = [case.variables.index(variable) for variable in variables_of(name)]
        by_time = self._samples[:, places]
        power, units = 1.0, np.ones(len(self._members))
        if name != "weak":
            power = 1 / self._moment
            by_time, units = _to_the_moment(by_time, self._moment)
        samples = at_the_largest(by_time)
        trust = Trust()
        if self._is_random and not unstable.all():
            trust = trust_in_errors(samples[:, ~unstable], case.is_stopped)

        values = np.empty(len(self._members))
        for index, judgement in enumerate(self._judgements):
            column, trust_here = samples[:, index], trust
            if not np.isfinite(column).all():
                means = [Mean.known(math.nan)]
            elif not self._is_random:
                means = [Mean.known(float(column[0]))]
            else:
                with np.errstate(all="ignore"):
                    means = list(map(Mean.of, by_time[:, :, index].T))
                if unstable[index]:
                    trust_here = trust_in_errors(column[:, None])
            estimate = Estimate.of_largest(means, trust_here)
            if name != "weak":
                estimate = estimate.to_the_power(power).scaled(units[index])
            judgement.columns |= estimate.columns(name)
            values[index] = estimate.value
        # The quadratures of a functional cancel between two schemes, but not against a solution.
        share = _SAMPLED_ROUNDING if self._references or name != "weak" else _ROUNDING_OF_RULES
        rounding = np.full(len(values), share * self._solution_size(name))
        return MeasuredError(
            name, values, rounding, samples if self._is_random else None, trust, power=power
        )

    def _solution_size(self, error: str) -> float:
        """Return the size of the reference in the measure of this error."""
        return float(self._sizes[ERRORS.index(error) if error in ERRORS else 0])

    def _add_limits(self, error: MeasuredError) -> None:
        """Add what the first batch has shown of the limits of the final or the integrated error."""
        index = ERRORS.index(error.name)
        if step_effects := self._first_batch["step_effects"]:
            error.step_effect = StepEffect(**step_effects[self._place][index])
        error.quadrature = self._quadrature_gap() * self._solution_size(error.name)
        if self._case.reference == "finer":
            self._add_error_of_the_reference(error, index)
        if isinstance(self._case, SolutionCase) and (probe := self._case.probes[self._place]):
            error.floor = self._floor_by_a_probe(probe, index)

    def _floor_by_a_probe(self, probe: FittedScheme, index: int) -> Floor:
        """Estimate the floor from the error of a scheme with the unrefined sizes doubled.

        That removes a half of a small floor at the order 1 in time, and three quarters of it at
        the order 2 in space.
        """
        names = tuple(finer_sizes(probe, self._schemes[-1]))
        change = self._first_batch["changes_by_probes"][self._place][index]
        return Floor(names, min(1.0, change * (2 if "n" in names else 4 / 3)))

    def _add_error_of_the_reference(self, error: MeasuredError, index: int) -> None:
        """Add the own error of the one reference, and the floor that it shows."""
        of_case = ReferenceError(**self._first_batch["reference_errors"][index])
        reference = replace(of_case, corrections=[of_case.corrections[i] for i in self._members])
        with np.errstate(all="ignore"):
            finest_rms = float(np.sqrt(self._samples[:, index, -1].mean()))
        if self._moment != 2 and 0 < finest_rms < math.inf:  # it is probed in the mean square
            reference = replace(
                reference, distance=of_case.distance * error.values[-1] / finest_rms
            )
        error.reference = reference
        floor_share = min(1, (reference.floors[self._place] / (finest_rms or 1)) ** 2)
        error.floor = Floor(self._unrefined_sizes, floor_share)
        for judgement in self._judgements:
            judgement.columns[f"{error.name}_reference_error"] = reference.distance

    @cached_property
    def _unrefined_sizes(self) -> tuple[str, ...]:
        """The sizes that keep the finest resolution from the reference, however far it goes."""
        case, (finest, _) = self._case, self._resolutions[-1]
        names = unrefined_sizes(case.scheme, self._schemes)
        if not case.equation.is_random:
            names = [name for name in names if name != "L"]
        if not names and differ_by_projection(case.problem, finest):
            names = ["J"]
        return tuple(names)

    def _quadrature_gap(self) -> float:
        """Return the relative error of the quadratures, or 0 if all the schemes share one."""
        schemes = [problem.scheme for problem, _ in (*self._references, *self._resolutions)]
        is_shared = len({(scheme.solution_size, scheme.noise_size) for scheme in schemes}) == 1
        # Where a scheme samples f and g at its points, that error falls with its order.
        if (is_shared and self._references) or self._case.problem.space.integration.sample_points:
            return 0.0
        return max(
            inspection.quadrature_errors.get(key, 0.0)
            for _, inspection in (*self._references[-1:], self._resolutions[-1])
            for key in ("noise", "drift")
        )

    def _weak_reference_error(self) -> WeakReferenceError | None:
        label = self._schemes[-1].integrator.label
        if all(problem.scheme.integrator.label == label for problem, _ in self._references):
            return None
        if probed := self._first_batch.get("weak_reference_error"):
            return WeakReferenceError(**probed)
        # It is unknown, since a coarser reference has failed.
        return WeakReferenceError(0.0, math.inf, 0.5)

    def _remedy_for_instability(self) -> str:
        """Name what the run suggests against an instability, or nothing if it shows no cause."""
        most_steps = self._schemes[-1].steps.max()
        is_reference_finer = any(
            problem.scheme.steps.max() > most_steps for problem, _ in self._references
        )
        if self._is_reference_unstable:
            has_its_own_key = is_reference_finer and self._case.reference == "finer"
            key = "reference.n" if has_its_own_key else "n"
            unstable, more_steps_helped = self._references[-1:], False
        else:
            key, more_steps_helped = "n", is_reference_finer
            unstable = [
                inspected
                for index in np.flatnonzero(self._unstable).tolist()
                for inspected in self._with_its_reference(index)
            ]
        if any(inspection.is_unstable for _, inspection in unstable):
            return f"Raise `{key}`, or use `integrator: drift-implicit`, since the drift is stiff."
        if more_steps_helped or any(instability(problem) for problem, _ in unstable):
            return f"Raise `{key}`."
        return ""


def _is_unstable(problem: Problem, inspection: Inspection) -> bool:
    """Tell whether a scheme's explicit drift or its integrator is unstable."""
    return inspection.is_unstable or bool(instability(problem))


def _failure_note(problem: Problem) -> Note:
    text = "No error: paths overflowed, or a function or a step was undefined along them."
    if problem.scheme.integrator.has_implicit_drift:
        text += " Or an implicit step had no solution."
    return Note("failed-paths", text)


def _is_too_rough(case: SampledErrorCase) -> bool:
    """Tell whether the noise leaves no solution in the norm of the errors."""
    equation = case.equation
    orders = sobolev_orders(equation.fields, case.measures.sobolev)
    if None in orders or equation.noise.forcing.g.is_zero:
        return False  # the noise may drive only a field that does not count
    return has_infinite_variance(equation, min(order or 0.0 for order in orders))


def error_width(moments: Sequence[float], case: SampledErrorCase, result: CaseResult) -> Width:
    """Return the widest interval of the strong errors of all a case's series and moments."""
    pairs = product(range(len(case.series)), moments)
    series = (sampled_measurements(case, place, result, moment) for place, moment in pairs)
    return Width.widest(width for measured in series for width in measured.widths())


def _to_the_moment(squares: Array, moment: float) -> tuple[Array, Array]:
    """Raise squared errors (path, time, resolution) to the power moment/2.

    Each resolution gets a unit that keeps its powers in range, which is the second result.
    """
    if moment == 2:
        return squares, np.ones(squares.shape[2])
    units = np.nan_to_num(squares.max(axis=(0, 1)), nan=1, posinf=1).clip(min=1e-300)
    with np.errstate(all="ignore"):
        return (squares / units) ** (moment / 2), np.sqrt(units)


def at_the_largest(by_time: Array) -> Array:
    """Reduce (path, time, resolution) to each resolution's time with the largest mean."""
    with np.errstate(all="ignore"):
        times = by_time.mean(axis=0).argmax(axis=0)
    return np.asarray(by_time[:, times, np.arange(by_time.shape[2])])


def _scaled_reference(final: MeasuredError, error: MeasuredError) -> ReferenceError | None:
    """Carry the reference's final error over to another error, in the ratio of the two."""
    share = error.values[-1] / (final.values[-1] or 1)
    return final.reference and replace(final.reference, distance=final.reference.distance * share)


def _add_value(judgement: Judgement, values: Array, is_random: bool) -> None:
    """Add the mean of the functional itself. Paths that release 0.1.0 stored have no value."""
    values = values[~np.isnan(values)]
    if len(values) >= 2 and (abs(values) < 1e100).all():
        mean = Mean.of(values) if is_random else Mean.known(float(values[0]))
        trust = trust_in_errors(values[:, None]) if is_random else Trust()
        judgement.columns |= Estimate.of(mean, trust).columns("value")


def _has_blown_up(final_squared: Array, sizes: list[float], end_time: float) -> NDArray[np.bool_]:
    """Tell for each resolution whether its final errors dwarf the reference solution."""
    # The larger of the reference's sizes, since a solution may well decay to nothing.
    size = max(sizes[0], sizes[1] / math.sqrt(end_time))
    with np.errstate(all="ignore"):
        typical = np.sqrt([np.median(final_squared, axis=0), final_squared.mean(axis=0)])
    return np.asarray((typical > size * np.c_[list(_BLOWN_UP)]).any(axis=0) & (size > 0))
