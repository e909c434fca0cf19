"""The errors of one convergence series, exact or sampled, with what is known of their limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from spde_core.analysis import replay
from spde_core.analysis.exact_errors import tail_note
from spde_core.analysis.first_batch import Inspection
from spde_core.analysis.judgement import HOLDS, NOT_APPLICABLE, VIOLATED, Judgement
from spde_core.analysis.reference_error import ReferenceError, unrefined_sizes
from spde_core.analysis.reliability import Trust, trust_in_errors
from spde_core.analysis.statistics import Mean
from spde_core.arrays import Array
from spde_core.sweep.cases import CoupledCase, Facts
from spde_core.sweep.columns import ERRORS
from spde_core.sweep.study.refinements import Series
from spde_core.sweep.tables.inspections import add_accuracy, is_unstable

_SAMPLED_ROUNDING, _EXACT_ROUNDING = 1e-12, 3e-8
_BLOWN_UP = (1e2, 1e8)
"""Against the solution's size: the median error, and the root mean square, which has a tail."""


@dataclass
class MeasuredError:
    """One of the three errors, at every resolution."""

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


def exact_measurements(series: Series, facts: Sequence[Facts]) -> Measured:
    judgements = []
    for case, own in zip(series.cases, facts, strict=True):
        judgement, found = Judgement(), Inspection(**own["inspection"])
        misfit = own["exact_misfit"]
        judgement.columns |= {"exact_misfit": misfit, "tail_accuracy": own["tail_accuracy"]}
        judgement.decide(
            "exact_verdict",
            HOLDS if misfit <= replay.TOLERANCE else VIOLATED,
            f"a mode's error differs from Itô's isometry by {misfit:.2g} of its size",
        )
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
        judgements.append(judgement)

    sizes, errors = np.array([own["size"] for own in facts]), []
    for index, name in enumerate(ERRORS):
        values = np.array([own[name] for own in facts])
        square = abs(values[-1]) if name == "weak" else values[-1] ** 2
        share = min(1, facts[-1]["truncated"][index % 2] / square) if square else 0.0
        rounding = 1e-14 * sizes**2 if name == "weak" else _EXACT_ROUNDING * sizes
        errors.append(MeasuredError(name, values, rounding, floor=_exact_floor(series, share)))
    return Measured(errors, judgements, [False] * len(facts))


def _exact_floor(series: Series, truncated_share: float) -> tuple[list[str], float]:
    before, finest = series.sizes[-2:]
    fixed = [name for name in finest if finest[name] == before[name]]
    modes = min(finest["J"], finest["L"])
    if limiting := [name for name in fixed if name != "n" and finest[name] == modes]:
        return limiting, truncated_share
    return (["n"], 1 - truncated_share) if "n" in fixed else ([], 0.0)


def sampled_measurements(
    series: Series, samples: Array, first_draws: Array, facts: Facts
) -> Measured:
    (case,) = series.cases
    assert isinstance(case, CoupledCase)
    inspection = facts["inspection"]
    reference, *members = (Inspection(**own) for own in inspection["schemes"])
    judgements = [Judgement() for _ in members]
    for judgement, problem, found in zip(judgements, case.member_problems, members, strict=True):
        judgement.decide("exact_verdict", NOT_APPLICABLE)
        judgement.check_replay(max(found.replay_misfit, reference.replay_misfit))
        judgement.check_streams(first_draws)
        add_accuracy(judgement, problem, found)
        add_accuracy(judgement, case.problem, reference)

    equation, scheme = case.equation, case.scheme
    is_random = not equation.noise.is_zero and bool(case.problem.variances.any())
    fixed = unrefined_sizes(scheme, case.members)
    own_rules = len({(other.J, other.L) for other in (scheme, *case.members)}) > 1
    quadrature = max(
        (
            own.quadrature_errors.get(key, 0.0)
            for own in (reference, members[-1])
            for key in ("noise", "drift")
        ),
    )
    errors = []
    for index, name in enumerate(ERRORS):
        own, size = samples[:, index], inspection["sizes"][index]
        trust = trust_in_errors(own) if is_random else Trust()
        for judgement, column in zip(judgements, own.T, strict=True):
            mean = Mean.of(column) if is_random else Mean.known(float(column[0]))
            judgement.columns |= _sampled_columns(name, mean, trust)
        values = np.array([judgement.columns[name] for judgement in judgements])
        rounding = np.full(len(values), _SAMPLED_ROUNDING * size)
        error = MeasuredError(name, values, rounding, own if is_random else None, trust)
        if name != "weak":
            error.reference = ReferenceError(**inspection["reference_errors"][index])
            error.floor = fixed, min(1, (error.reference.floors[0] / (values[-1] or 1)) ** 2)
            error.quadrature = own_rules * quadrature * size
            for judgement in judgements:
                judgement.columns[f"{name}_reference_error"] = error.reference.own
        errors.append(error)
    errors[2].floor = errors[0].floor

    # The largest of the reference's sizes, since a solution may well decay to nothing.
    final_size, integrated_size = inspection["sizes"][:2]
    size = max(final_size, integrated_size / math.sqrt(equation.end_time))
    medians = np.sqrt(np.median(samples[:, 0], axis=0))
    blown_up = (medians > _BLOWN_UP[0] * size) | (errors[0].values > _BLOWN_UP[1] * size)
    unstable = [
        is_unstable(found) or bool(wild) for found, wild in zip(members, blown_up, strict=True)
    ]
    return Measured(errors, judgements, unstable, is_unstable(reference))


def _sampled_columns(name: str, mean: Mean, trust: Trust) -> dict[str, float]:
    """The strong errors are roots of means; the weak error is a mean, with its sign."""
    value, standard_error, (low, high) = mean.value, mean.standard_error, trust.interval(mean)
    if name != "weak":
        value, low, high = (math.sqrt(max(0, item)) for item in (value, low, high))
        standard_error = standard_error / (2 * value) if value else 0.0
    return _error_columns(name, value, standard_error, (low, high), trust.widening)


def _error_columns(
    name: str, value: float, standard_error: float, interval: tuple[float, float], widening: float
) -> dict[str, float]:
    ends = ("", "_se", "_low", "_high", "_widening")
    values = (value, standard_error, *interval, widening)
    return {name + end: item for end, item in zip(ends, values, strict=True)}
