"""The errors of one convergence series, exact or sampled, with what is known of their limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from spde_core.analysis import replay
from spde_core.analysis.exact_errors import tail_note
from spde_core.analysis.first_batch import Inspection
from spde_core.analysis.judgement import HOLDS, NOT_APPLICABLE, VIOLATED, Judgement
from spde_core.analysis.peaks import variables_of
from spde_core.analysis.reference_error import ReferenceError, unrefined_sizes
from spde_core.analysis.reliability import Trust, trust_in_errors
from spde_core.analysis.statistics import Mean
from spde_core.analysis.stopping import Width
from spde_core.arrays import Array
from spde_core.running.case import CaseResult, CaseValues
from spde_core.studies.convergence.cases import CoupledCase
from spde_core.studies.convergence.columns import ERRORS
from spde_core.studies.convergence.series import Series
from spde_core.studies.inspections import add_accuracy, is_unstable
from spde_core.studies.precision import width_in

_SAMPLED_ROUNDING, _EXACT_ROUNDING = 1e-12, 3e-8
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
    """(path, resolution), squared for a strong error. None if it has no sampling error."""
    trust: Trust = field(default_factory=Trust)
    reference: ReferenceError | None = None
    floor: tuple[list[str], float] = ([], 0.0)
    """Sizes that are not refined, and their share of the finest resolution's squared error."""
    quadrature: float = 0.0
    """About how far the schemes lie apart through their quadratures alone."""


@dataclass
class Measured:
    errors: list[MeasuredError]
    judgements: list[Judgement]
    unstable: list[bool]
    reference_is_unstable: bool = False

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
        judgement.check_replay(found.replay_misfit)
        judgement.check_streams(np.empty(0))
        add_accuracy(judgement, case.problem, found)
        note = tail_note(own["tail_accuracy"])
        judgement.notes += [note] if note else []
        for name in ERRORS:
            margin = abs(own[name]) * own["tail_accuracy"] if note else 0.0
            judgement.columns |= _error_columns(
                name, own[name], 0.0, (own[name] - margin, own[name] + margin), 1.0
            )
        value = own["size"] ** 2
        judgement.columns |= _error_columns("value", value, 0.0, (value, value), 1.0)
        judgements.append(judgement)

    sizes, errors = np.array([own["size"] for own in case_values]), []
    for index, name in enumerate(ERRORS):
        values = np.array([own[name] for own in case_values])
        square = abs(values[-1]) if name == "weak" else values[-1] ** 2
        share = min(1, case_values[-1]["truncated"][index % 2] / square) if square else 0.0
        rounding = 1e-14 * sizes**2 if name == "weak" else _EXACT_ROUNDING * sizes
        errors.append(MeasuredError(name, values, rounding, floor=_exact_floor(series, share)))
    return Measured(errors, judgements, [bool(case.problem.instability) for case in series.cases])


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


def _exact_floor(series: Series, truncated_share: float) -> tuple[list[str], float]:
    before, finest = series.sizes[-2:]
    fixed = [name for name in "JLn" if finest[name] == before[name]]
    modes = min(finest["J"], finest["L"])
    if limiting := [name for name in fixed if name != "n" and finest[name] == modes]:
        return limiting, truncated_share
    return (["n"], 1 - truncated_share) if "n" in fixed else ([], 0.0)


def sampled_measurements(case: CoupledCase, place: int, result: CaseResult) -> Measured:
    """Of the series at that place in the case."""
    chosen, inspection = list(case.members_of_series[place]), result.case_values["inspection"]
    samples, first_draws, schemes = (
        result.samples[:, :, chosen],
        result.first_draws,
        case.series[place],
    )
    reference, *members = (Inspection(**inspection["schemes"][i + 1]) for i in (-1, *chosen))
    judgements, problems = [Judgement() for _ in members], [case.member_problems[i] for i in chosen]
    failed = np.asarray(~np.isfinite(samples[:, : len(ERRORS)]).all(axis=(0, 1)))
    for judgement, problem, found, has_failed in zip(
        judgements, problems, members, failed, strict=True
    ):
        if has_failed:
            judgement.notes.append(
                "No error: paths overflowed, or a function was undefined along them."
            )
        judgement.decide("exact_verdict", NOT_APPLICABLE)
        judgement.check_replay(max(found.replay_misfit, reference.replay_misfit))
        judgement.check_streams(first_draws)
        add_accuracy(judgement, problem, found)
        add_accuracy(judgement, case.problem, reference)

    equation, scheme = case.equation, case.scheme
    is_random = not equation.noise.is_zero and bool(case.problem.variances.any())
    fixed = unrefined_sizes(scheme, schemes)
    own_rules = len({(other.J, other.L) for other in (scheme, *schemes)}) > 1
    quadrature = max(
        (
            own.quadrature_errors.get(key, 0.0)
            for own in (reference, members[-1])
            for key in ("noise", "drift")
        ),
    )
    unstable = failed | _has_blown_up(samples[:, 0], inspection["sizes"], equation.end_time)
    unstable |= [
        is_unstable(found) or bool(own.instability)
        for found, own in zip(members, problems, strict=True)
    ]
    errors = []
    for index, name in enumerate((*ERRORS, *case.errors)):
        own = samples[:, index] if name in ERRORS else _at_the_largest(case, samples, name)
        size = inspection["sizes"][index if name in ERRORS else 0]
        trust = Trust()
        if is_random and not unstable.all():
            trust = trust_in_errors(own[:, ~unstable], case.is_stopped)
        for judgement, column, is_wild in zip(judgements, own.T, unstable, strict=True):
            mean = Mean.known(float(column[0]) if np.isfinite(column).all() else math.nan)
            own_trust = trust
            if is_random and np.isfinite(column).all():
                with np.errstate(all="ignore"):
                    mean = Mean.of(column)
                own_trust = trust_in_errors(column[:, None]) if is_wild else trust
            judgement.columns |= _sampled_columns(name, mean, own_trust)
        values = np.array([judgement.columns[name] for judgement in judgements])
        rounding = np.full(len(values), _SAMPLED_ROUNDING * size)
        error = MeasuredError(name, values, rounding, own if is_random else None, trust)
        if name in ERRORS[:2]:
            of_all = ReferenceError(**inspection["reference_errors"][index])
            error.reference = replace(of_all, corrections=[of_all.corrections[i] for i in chosen])
            error.floor = fixed, min(1, (error.reference.floors[place] / (values[-1] or 1)) ** 2)
            error.quadrature = own_rules * quadrature * size
            for judgement in judgements:
                judgement.columns[f"{name}_reference_error"] = error.reference.own
        errors.append(error)
    errors[2].floor = errors[0].floor
    for error in errors[len(ERRORS) :]:  # the final error's is the nearest that is measured
        error.floor, error.reference = errors[0].floor, _scaled_reference(errors[0], error)
    for judgement, column in zip(judgements, samples[:, len(ERRORS)].T, strict=True):
        if np.isfinite(judgement.columns["weak"]):
            judgement.columns |= _value_columns(column, is_random)

    return Measured(
        errors,
        judgements,
        unstable.tolist(),
        is_unstable(reference) or bool(case.problem.instability),
    )


def error_width(case: CoupledCase, result: CaseResult) -> Width:
    """The widest over the strong errors of all its series."""
    series = (sampled_measurements(case, place, result) for place in range(len(case.series)))
    return Width.widest(width for measured in series for width in measured.widths())


def _at_the_largest(case: CoupledCase, samples: Array, error: str) -> Array:
    """(path, resolution): of the error's variables, each resolution's with the largest mean."""
    own = samples[:, [case.variables.index(name) for name in variables_of(error)]]
    return np.asarray(own[:, own.mean(axis=0).argmax(axis=0), np.arange(own.shape[2])])


def _scaled_reference(final: MeasuredError, error: MeasuredError) -> ReferenceError | None:
    share = error.values[-1] / (final.values[-1] or 1)
    return final.reference and replace(final.reference, own=final.reference.own * share)


def _value_columns(values: Array, is_random: bool) -> dict[str, float]:
    """From the paths that have one: those that version 0.1.0 stored do not."""
    values = values[~np.isnan(values)]
    if len(values) < 2 or not (abs(values) < 1e100).all():
        return {}
    if not is_random:
        return _sampled_columns("value", Mean.known(float(values[0])), Trust())
    return _sampled_columns("value", Mean.of(values), trust_in_errors(values[:, None]))


def _has_blown_up(final_squared: Array, sizes: list[float], end_time: float) -> NDArray[np.bool_]:
    # The larger of the reference's sizes, since a solution may well decay to nothing.
    size = max(sizes[0], sizes[1] / math.sqrt(end_time))
    with np.errstate(all="ignore"):
        typical = np.sqrt([np.median(final_squared, axis=0), final_squared.mean(axis=0)])
    return np.asarray((typical > size * np.c_[list(_BLOWN_UP)]).any(axis=0) & (size > 0))


def _sampled_columns(name: str, mean: Mean, trust: Trust) -> dict[str, float]:
    """The strong errors are roots of means. The weak error and the value are signed means."""
    value, standard_error, (low, high) = mean.value, mean.standard_error, trust.interval(mean)
    if name not in ("weak", "value"):
        value, low, high = (math.sqrt(max(item, 0)) for item in (value, low, high))
        standard_error = standard_error / (2 * value) if value else 0.0
    return _error_columns(name, value, standard_error, (low, high), trust.widening)


def _error_columns(
    name: str, value: float, standard_error: float, interval: tuple[float, float], widening: float
) -> dict[str, float]:
    ends = ("", "_se", "_low", "_high", "_widening")
    values = (value, standard_error, *interval, widening)
    return {name + end: item for end, item in zip(ends, values, strict=True)}
