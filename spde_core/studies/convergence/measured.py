"""The errors of one convergence series, exact or sampled, with what is known of their limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product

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
from spde_core.observers.peaks import variables_of
from spde_core.observers.reference_error import (
    ReferenceError,
    WeakReferenceError,
    differ_by_projection,
    unrefined_sizes,
)
from spde_core.observers.switches import one_sided_notes
from spde_core.running.case import CaseResult, CaseValues, counted
from spde_core.scheme.problem import Problem
from spde_core.scheme.stability import instability
from spde_core.statistics.means import Mean
from spde_core.statistics.reliability import Trust, trust_in_errors
from spde_core.statistics.stopping import Width
from spde_core.studies.convergence.cases import CoupledCase, ExactErrorCase
from spde_core.studies.convergence.resolutions.series import Series
from spde_core.studies.convergence.section import ERRORS
from spde_core.studies.precision import width_in

_SAMPLED_ROUNDING, _EXACT_ROUNDING = 1e-12, 3e-8
_SLOWEST_GROWTH = 2**0.5
"""Of a squared error with steps of twice the length. That is the order 1/4 of white noise."""
_BLOWN_UP = (1e2, 1e8)
"""Against the solution's size: the median error, and the root mean square, which has a tail."""


@dataclass
class MeasuredError:
    """One of the errors, at every resolution."""

    name: str
    values: Array
    rounding: Array
    """What rounding alone can make of it."""
    samples: Array | None = None
    """(path, resolution), whose mean to the `power` it is. None if it has no sampling error."""
    trust: Trust = field(default_factory=Trust)
    reference: ReferenceError | None = None
    floor: tuple[list[str], float] = ([], 0.0)
    """Sizes that are not refined, and their share of the finest resolution's squared error."""
    quadrature: float = 0.0
    """About how far the schemes lie apart through their quadratures alone."""
    power: float = 1.0
    step_effect: StepEffect = field(default_factory=StepEffect)
    weak_reference: WeakReferenceError | None = None
    """It is given if the reference has another integrator, so that the series cannot tell it."""


@dataclass
class Measured:
    errors: list[MeasuredError]
    judgements: list[Judgement]
    unstable: list[bool]
    reference_is_unstable: bool = False
    remedy: str = ""
    """For the instability, if the run shows its cause."""
    has_no_solution: bool = False
    """Whether the noise is refined, and too rough for a solution in the norm of the errors."""

    def widths(self) -> list[Width]:
        """Of each resolution's strong errors. No paths can sharpen rounding, or a blow-up."""
        strong = [e for e in self.errors if e.name != "weak" and e.samples is not None]
        return [
            width_in(judgement.columns, (e.name for e in strong if e.values[i] > e.rounding[i]))
            if not (self.unstable[i] or self.reference_is_unstable)
            else Width()
            for i, judgement in enumerate(self.judgements)
        ]


def exact_measurements(series: Series, case_values: Sequence[CaseValues]) -> Measured:
    judgements = []
    for case, own in zip(series.cases, case_values, strict=True):
        judgement, found = Judgement(), Inspection(**own["inspection"])
        misfit = own["exact_misfit"]
        judgement.columns |= {"exact_misfit": misfit, "tail_accuracy": own["tail_accuracy"]}
        judgement.decide(
            "exact_verdict",
            HOLDS if misfit <= replay.TOLERANCE else VIOLATED,
            f"a mode's error differs from Itô's isometry by {misfit:.2g} of its size",
        )
        _check_limit(judgement, own)
        judge_run(judgement, np.empty(0), (case.problem, found))
        note = tail_note(own["tail_accuracy"])
        judgement.notes += [note] if note else []
        for name in ERRORS:
            margin = abs(own[name]) * own["tail_accuracy"] if note else 0.0
            judgement.estimate(name, own[name], 0.0, own[name] - margin, own[name] + margin, 1.0)
        value = own["size"] ** 2
        judgement.estimate("value", value, 0.0, value, value, 1.0)
        judgements.append(judgement)

    sizes, errors = np.array([own["size"] for own in case_values]), []
    in_time = _shares_of_the_step(series, case_values[-1])
    for index, name in enumerate(ERRORS):
        values = np.array([own[name] for own in case_values])
        square = abs(values[-1]) if name == "weak" else values[-1] ** 2
        share = min(1, case_values[-1]["truncated"][index % 2] / square) if square else 0.0
        rounding = 1e-14 * sizes**2 if name == "weak" else _EXACT_ROUNDING * sizes
        floor = _exact_floor(series, share, in_time.get(name, 1.0))
        errors.append(MeasuredError(name, values, rounding, floor=floor))
    unstable = [bool(instability(case.problem)) for case in series.cases]
    return Measured(errors, judgements, unstable, remedy="Raise `n`.")


def _check_limit(judgement: Judgement, case_values: CaseValues) -> None:
    limit, final = case_values["final_limit"], case_values["final"]
    slack = (1e-9 + 2 * case_values["tail_accuracy"]) * limit + _EXACT_ROUNDING * case_values[
        "size"
    ]
    judgement.columns["final_limit"] = limit
    judgement.decide(
        "limit_verdict",
        NOT_APPLICABLE if math.isnan(limit) else HOLDS if final >= limit - slack else VIOLATED,
        f"the final error {final:.9g} is below the least possible, {limit:.9g}",
    )


def _fixed_sizes(series: Series) -> list[str]:
    before, finest = series.sizes[-2:]
    names = "JLn" if series.cases[-1].equation.is_random else "Jn"
    return [name for name in names if finest[name] == before[name]]


def _shares_of_the_step(series: Series, finest: CaseValues) -> dict[str, float]:
    """Return the time step's share of each squared error of the finest resolution, if the space
    has an error beside the modes that it lacks. It is extrapolated from longer steps."""
    case = series.cases[-1]
    assert isinstance(case, ExactErrorCase)
    problem = case.problem
    if problem.space.integrates or not {"J", "n"} & set(_fixed_sizes(series)):
        return {}
    coarser = [
        problem.with_sizes(problem.scheme.solution_size, problem.noise_size, problem, by)
        for by in (2, 4)
    ]
    if problem.timeline.steps < 4 or any(map(instability, coarser)):
        return {}
    found = [summed([p.errors for _, p in exact_errors(each, case.with_tail)]) for each in coarser]
    shares = {}
    for name in ERRORS:
        values = np.array([finest[name], *(getattr(errors, name) for errors in found)])
        squares = values if name == "weak" else values**2
        nearer, further = abs(np.diff(squares))
        growth = max(further / (nearer or 1), _SLOWEST_GROWTH)
        shares[name] = min(1.0, nearer / (growth - 1) / (abs(squares[0]) or 1))
    return shares


def _exact_floor(series: Series, truncated: float, in_time: float) -> tuple[list[str], float]:
    """`truncated` is the share of the missing modes, and `in_time` bounds that of the step."""
    finest, fixed = counted(series.sizes[-1]), _fixed_sizes(series)
    modes = min(finest[name] for name in ("JL" if series.cases[-1].equation.is_random else "J"))
    in_time = min(in_time, 1 - truncated)
    floors = [(["n"], in_time)] if "n" in fixed else []
    if limiting := [name for name in fixed if name != "n" and finest[name] == modes]:
        floors.append((limiting, 1 - in_time if "J" in limiting else truncated))
    return max(floors, key=lambda floor: floor[1], default=([], 0.0))


def sampled_measurements(
    case: CoupledCase, place: int, result: CaseResult, moment: float = 2
) -> Measured:
    """Of the series at that place in the case."""
    chosen, inspection = list(case.members_of_series[place]), result.case_values["inspection"]
    samples, schemes = result.samples[:, :, chosen], case.series[place]
    reference, *members = (Inspection(**inspection["schemes"][i + 1]) for i in (-1, *chosen))
    judgements, problems = [Judgement() for _ in members], [case.problems[i + 1] for i in chosen]
    failed = np.asarray(~np.isfinite(samples[:, : len(ERRORS)]).all(axis=(0, 1)))
    for judgement, problem, found, has_failed in zip(
        judgements, problems, members, failed, strict=True
    ):
        if has_failed:
            judgement.notes.append(_failure_note(problem))
        judgement.decide("exact_verdict", NOT_APPLICABLE)
        judge_run(judgement, result.first_draws, (problem, found), (case.problem, reference))

    equation, scheme = case.equation, case.scheme
    is_random = equation.is_random and bool(
        case.problem.variances.any() or equation.initial_deviations
    )
    fixed = unrefined_sizes(scheme, schemes)
    if not equation.is_random:
        fixed = [name for name in fixed if name != "L"]
    fixed = fixed or ["J"] * differ_by_projection(case.problem, problems[-1])
    own_rules = len({(other.solution_size, other.noise_size) for other in (scheme, *schemes)}) > 1
    quadrature = max(
        own.quadrature_errors.get(key, 0.0)
        for own in (reference, members[-1])
        for key in ("noise", "drift")
    )
    unstable = failed | _has_blown_up(samples[:, 0], inspection["sizes"], equation.end_time)
    unstable |= [
        found.is_unstable or bool(instability(own))
        for found, own in zip(members, problems, strict=True)
    ]
    errors = []
    for index, name in enumerate((*ERRORS, *case.errors)):
        by_time = samples[:, [index]] if name in ERRORS else _by_time(case, samples, name)
        power, units = 1.0, np.ones(len(chosen))
        if name != "weak":
            power, (by_time, units) = 1 / moment, _to_the_moment(by_time, moment)
        own = at_the_largest(by_time)
        size = inspection["sizes"][index if name in ERRORS else 0]
        trust = Trust()
        if is_random and not unstable.all():
            trust = trust_in_errors(own[:, ~unstable], case.is_stopped)
        for judgement, column, times, is_wild, unit in zip(
            judgements, own.T, by_time.T, unstable, units, strict=True
        ):
            means = [Mean.known(float(column[0]) if np.isfinite(column).all() else math.nan)]
            own_trust = trust
            if is_random and np.isfinite(column).all():
                with np.errstate(all="ignore"):
                    means = list(map(Mean.of, times))
                own_trust = trust_in_errors(column[:, None]) if is_wild else trust
            _add_estimate(judgement, name, means, own_trust, power, unit)
        values = np.array([judgement.columns[name] for judgement in judgements])
        rounding = np.full(len(values), _SAMPLED_ROUNDING * size)
        error = MeasuredError(
            name, values, rounding, own if is_random else None, trust, power=power
        )
        if name in ERRORS[:2]:
            of_all = ReferenceError(**inspection["reference_errors"][index])
            error.reference = replace(of_all, corrections=[of_all.corrections[i] for i in chosen])
            with np.errstate(all="ignore"):  # the reference is probed in the mean square alone
                plain = values[-1] if moment == 2 else np.sqrt(samples[:, index, -1].mean())
            error.floor = fixed, min(1, (error.reference.floors[place] / (plain or 1)) ** 2)
            if moment != 2 and 0 < plain < math.inf:
                error.reference = replace(error.reference, own=of_all.own * values[-1] / plain)
            error.step_effect = StepEffect(**inspection["step_effects"][place][index])
            error.quadrature = own_rules * quadrature * size
            for judgement in judgements:
                judgement.columns[f"{name}_reference_error"] = error.reference.own
        errors.append(error)
    errors[2].floor, errors[2].step_effect = errors[0].floor, errors[0].step_effect
    if scheme.integrator.label != schemes[-1].integrator.label:
        probed = inspection.get("weak_reference_error")  # an adopted store may lack it
        unknown = WeakReferenceError(0.0, math.inf, 0.5)
        errors[2].weak_reference = WeakReferenceError(**probed) if probed else unknown
    for error in errors[len(ERRORS) :]:  # the final error's is the nearest that is measured
        error.floor, error.reference = errors[0].floor, _scaled_reference(errors[0], error)
        error.step_effect = errors[0].step_effect
    for judgement, column in zip(judgements, samples[:, len(ERRORS)].T, strict=True):
        if np.isfinite(judgement.columns["weak"]):
            _add_value(judgement, column, is_random)

    for judgement, outcomes in zip(judgements, samples[:, -1].T, strict=True):
        if is_random:  # an adopted store has no outcomes for its earlier paths
            judgement.notes += one_sided_notes(case.switches, outcomes[np.isfinite(outcomes)])
    reference_is_unstable = reference.is_unstable or bool(instability(case.problem))
    has_more_steps = scheme.steps.max() > schemes[-1].steps.max()
    if reference_is_unstable:
        prefix = "reference." if has_more_steps else ""
        remedy = _remedy(prefix, [(case.problem, reference)], more_steps_helped=False)
    else:
        watched = [(problems[index], members[index]) for index in np.flatnonzero(unstable)]
        remedy = _remedy("", watched, more_steps_helped=has_more_steps)
    has_no_solution = scheme.L > schemes[0].L and _is_too_rough(case)
    return Measured(
        errors, judgements, unstable.tolist(), reference_is_unstable, remedy, has_no_solution
    )


def _failure_note(problem: Problem) -> Note:
    text = "No error: paths overflowed, or a function was undefined along them."
    if problem.scheme.integrator.has_implicit_drift:
        text += " Or an implicit step had no solution."
    return Note("failed-paths", text)


def _remedy(
    prefix: str, unstable: Sequence[tuple[Problem, Inspection]], more_steps_helped: bool
) -> str:
    """Name what the run suggests against an instability. `prefix` leads to the keys."""
    if any(found.is_unstable for _, found in unstable):
        return f"Raise `{prefix}n`, or use `integrator: drift-implicit`, since the drift is stiff."
    if more_steps_helped or any(instability(problem) for problem, _ in unstable):
        return f"Raise `{prefix}n`."
    return ""


def _is_too_rough(case: CoupledCase) -> bool:
    equation = case.equation
    orders = sobolev_orders(equation.fields, case.sobolev)
    if None in orders or equation.noise.forcing.g.is_zero:
        return False  # the noise may drive only a field that does not count
    return has_infinite_variance(equation, min(order or 0.0 for order in orders))


def error_width(moments: Sequence[float], case: CoupledCase, result: CaseResult) -> Width:
    """The widest over the strong errors of all its series."""
    pairs = product(range(len(case.series)), moments)
    series = (sampled_measurements(case, place, result, moment) for place, moment in pairs)
    return Width.widest(width for measured in series for width in measured.widths())


def _to_the_moment(squares: Array, moment: float) -> tuple[Array, Array]:
    """For (path, time, resolution), with the unit that keeps each resolution's powers in range."""
    if moment == 2:
        return squares, np.ones(squares.shape[2])
    units = np.nan_to_num(squares.max(axis=(0, 1)), nan=1, posinf=1).clip(min=1e-300)
    with np.errstate(all="ignore"):
        return (squares / units) ** (moment / 2), np.sqrt(units)


def _by_time(case: CoupledCase, samples: Array, error: str) -> Array:
    return samples[:, [case.variables.index(name) for name in variables_of(error)]]


def at_the_largest(by_time: Array) -> Array:
    """From (path, time, resolution): for each resolution, the time with the largest mean."""
    with np.errstate(all="ignore"):
        times = by_time.mean(axis=0).argmax(axis=0)
    return np.asarray(by_time[:, times, np.arange(by_time.shape[2])])


def _scaled_reference(final: MeasuredError, error: MeasuredError) -> ReferenceError | None:
    share = error.values[-1] / (final.values[-1] or 1)
    return final.reference and replace(final.reference, own=final.reference.own * share)


def _add_value(judgement: Judgement, values: Array, is_random: bool) -> None:
    """From the paths that have one: those that version 0.1.0 stored do not."""
    values = values[~np.isnan(values)]
    if len(values) >= 2 and (abs(values) < 1e100).all():
        mean = Mean.of(values) if is_random else Mean.known(float(values[0]))
        trust = trust_in_errors(values[:, None]) if is_random else Trust()
        _add_estimate(judgement, "value", [mean], trust)


def _has_blown_up(final_squared: Array, sizes: list[float], end_time: float) -> NDArray[np.bool_]:
    # The larger of the reference's sizes, since a solution may well decay to nothing.
    size = max(sizes[0], sizes[1] / math.sqrt(end_time))
    with np.errstate(all="ignore"):
        typical = np.sqrt([np.median(final_squared, axis=0), final_squared.mean(axis=0)])
    return np.asarray((typical > size * np.c_[list(_BLOWN_UP)]).any(axis=0) & (size > 0))


def _add_estimate(
    judgement: Judgement,
    name: str,
    means: list[Mean],
    trust: Trust,
    power: float = 1,
    unit: float = 1,
) -> None:
    """Of the largest mean. The strong errors are its root, and the others have its sign."""
    mean, interval = max(means, key=lambda own: own.value), trust.interval_of_largest(means)
    found = (
        (mean.value, mean.standard_error, *interval)
        if power == 1
        else mean.to_the_power(power, interval)
    )
    value, standard_error, *ends = (unit * own for own in found)
    judgement.estimate(name, value, standard_error, *ends, trust.widening)
