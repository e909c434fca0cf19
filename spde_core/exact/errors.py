"""The errors against the true solution, in closed form, for additive noise."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array, Indices, places_in, union
from spde_core.equation.equation import Equation
from spde_core.errors import NoExactValueError
from spde_core.exact.mode_tables import Channel, ModeTables, mode_tables
from spde_core.exact.parts import part_problems, scalar_parts, shares_modes_between_unlike_fields
from spde_core.exact.spread_noise import SpreadNoise, spread_noise
from spde_core.exact.tails import Tail, tail
from spde_core.exact.time_integrals import NoiseInTime
from spde_core.kernels import fastest
from spde_core.kernels.row_updates import recurrence
from spde_core.notes import Note
from spde_core.observers.failures import require_finite
from spde_core.scheme.integrators.base import Integrator, LinearIntegrator, phi_1
from spde_core.scheme.problem import Problem
from spde_core.scheme.requirements import require_defined_at_nodes
from spde_core.spaces.registry import Task, why_not
from spde_core.spaces.rule_errors import ACCURACY
from spde_core.spaces.sizes import Size

NEEDS = (
    "pointwise noise without u, no drift, a real number per mode as the linear part, a linear "
    "integrator, no parameter in J, L or n, no noise shared by fields with unlike conditions, "
    "modes or differences and, for differences, noise in t alone"
)


@dataclass(frozen=True)
class ExactError:
    """The errors of a scheme X̂ against the true solution X."""

    final: float
    """(E‖X(T) − X̂(T)‖²)^{1/2}."""
    integrated: float
    """(∫ E‖X(t) − X̂(t)‖² dt)^{1/2}, with X̂ held between the merged nodes."""
    weak: float
    """E‖X(T)‖² − E‖X̂(T)‖²."""
    tail_accuracy: float
    """The estimated relative error of `final` and `integrated` from summing the modes past J,
    and from integrating the noise over time."""
    final_limit: float = math.nan
    """The least `final` of any method that sees the same Brownian increments."""


@dataclass(frozen=True)
class ErrorParts:
    """The errors of one scalar part of an equation, with what the checks need of them."""

    errors: ExactError
    by_mode: Array
    """Each of the first J modes' part of the squared final error."""
    truncated: list[float]
    """The part of the squared final and integrated errors in the modes past J or L."""
    size: float
    """The root mean square norm of the scheme's own state at the end."""
    spread: SpreadNoise | None = None
    """The noise, unless it is diagonal. `by_mode` then has only the part of the first group."""


def tail_note(tail_accuracy: float) -> Note | None:
    """Return a note if the exact errors miss the documented accuracy."""
    if tail_accuracy <= ACCURACY:
        return None
    return Note(
        "inaccurate-tail",
        "The exact errors are less accurate than 1e-4, as `tail_accuracy` shows: the sum over the "
        "modes past J, or the integral of `noise` over time, has not settled.",
        "Use a smoother `covariance`, `initial` or `noise`.",
    )


def why_no_exact_errors(equation: Equation, integrator: Integrator, spatial: str) -> str | None:
    """Return the key that stands in the way of exact errors, if one does."""
    task: Task = "exact errors" if equation.noise.is_diagonal else "exact errors of spread noise"
    obstacles = {
        "parameters": bool(equation.following_keys),
        "linear": not equation.operator.is_diagonal,
        "wiener": shares_modes_between_unlike_fields(equation),
        "noise": not equation.noise.is_additive or scalar_parts(equation) is None,
        "drift": equation.has_drift,
        "integrator": not isinstance(integrator, LinearIntegrator),
        "spatial": why_not(spatial, task),
    }
    return next((key for key, is_one in obstacles.items() if is_one), None)


def exact_errors(problem: Problem, with_tail: bool = True) -> list[tuple[Problem, ErrorParts]]:
    """Return each of the equation's scalar parts with its errors."""
    equation, scheme = problem.equation, problem.scheme
    if equation.following_keys:
        raise NoExactValueError(
            "parameters",
            f"`{equation.following_keys[0]}` follows the scheme's J, L or n, so the schemes have "
            "no true solution in common. Give numbers, or compare schemes in a Monte Carlo study.",
            code="no-exact-value",
        )
    if key := why_no_exact_errors(equation, scheme.integrator, scheme.spatial):
        raise NoExactValueError(
            key, f"exact errors need {NEEDS}. Use a Monte Carlo study.", code="no-exact-value"
        )
    require_defined_at_nodes(problem)
    return [(part, _of_a_part(part, with_tail)) for part in part_problems(problem)]


def summed(parts: Sequence[ExactError]) -> ExactError:
    """Combine the errors of uncorrelated parts."""
    final, integrated, weak, accuracies, limit = np.array(list(map(astuple, parts))).T
    accuracy = accuracies[0]
    if len(parts) > 1:  # each part counts by its share of the squared error
        shares = [(errors / (math.hypot(*errors) or 1)) ** 2 for errors in (final, integrated)]
        accuracy = max(by_part @ accuracies for by_part in shares)
    return ExactError(
        final=math.hypot(*final),
        integrated=math.hypot(*integrated),
        weak=float(weak.sum()),
        tail_accuracy=float(accuracy),
        final_limit=math.hypot(*limit),
    )


def _of_a_part(problem: Problem, with_tail: bool) -> ErrorParts:
    equation = problem.equation
    beyond = tail(equation, problem.space.modes) if with_tail else Tail(np.zeros(2), np.zeros(2))
    spread = None if equation.noise.is_diagonal else spread_noise(problem)
    with np.errstate(all="ignore"):
        if spread:
            within = _of_spread_noise(problem, spread, with_tail)
        else:
            within = _of_diagonal_noise(problem, with_tail)
    final, integrated, weak, state_squares = within.moments
    beyond, state_square = Tail(*np.add(beyond, within.tail)), state_squares.sum()
    squares = np.maximum(0, np.array([final.sum(), integrated.sum()]) + beyond.value)
    require_finite(squares)
    from_tail = (beyond.uncertainty / np.where(squares, 2 * squares, 1)).max()
    from_noise = within.noise_error * (1 + state_square / (squares[0] or 1))
    errors = ExactError(
        final=math.sqrt(squares[0]),
        integrated=math.sqrt(squares[1]),
        weak=float(weak.sum() + beyond.value[0]),
        tail_accuracy=float(from_tail + from_noise),
        final_limit=within.limit,
    )
    truncated = within.truncated + beyond.value
    return ErrorParts(errors, within.checked, truncated.tolist(), math.sqrt(state_square), spread)


class _WithinTheSpace(NamedTuple):
    """The errors in the first J modes."""

    moments: Array
    """The result of `moments_by_mode`."""
    checked: Array
    """The part of the final error that is compared with Itô's isometry."""
    limit: float
    """`ExactError.final_limit`."""
    noise_error: float
    """The relative error of the integrals of g."""
    truncated: Array
    """The part of the squared errors in those of the first J modes that have no level."""
    tail: Tail
    """What the noise adds beyond the moments and the equation's own tail."""


def _of_diagonal_noise(problem: Problem, with_tail: bool) -> _WithinTheSpace:
    noise = NoiseInTime(problem.equation)
    moments, limit = moments_by_mode(problem, noise), information_limit(problem, noise, with_tail)
    truncated = moments[:2, places_in(problem.scheme.levels, problem.space.modes) < 0].sum(axis=1)
    no_tail = Tail(np.zeros(2), np.zeros(2))
    return _WithinTheSpace(moments, moments[0], limit, noise.error, truncated, no_tail)


def _of_spread_noise(problem: Problem, spread: SpreadNoise, with_tail: bool) -> _WithinTheSpace:
    size, end = problem.space.rows, problem.equation.end_time
    # The last is the initial value's. `unseen` is what the increments cannot tell of X(T).
    by_group, unseen = np.zeros((len(problem.scheme.groups) + 1, 4, size)), 0.0
    rows = problem.space.modes
    modes = np.arange(spread.modes) if with_tail else rows
    eigenvalues = spread.eigenvalues[modes]
    for noise, weights in spread.channels():
        for group, levels in enumerate(problem.scheme.groups):
            variances = weights[:, problem.scheme.levels[levels]].sum(axis=1)
            by_group[group] += moments_by_mode(problem, noise, Channel(group, variances[rows]))
            nodes = problem.timeline.times[problem.timeline.positions[group]]
            for some in np.array_split(np.arange(len(eigenvalues)), 1 + len(nodes) // 1024):
                unseen += _unseen(noise, eigenvalues[some], nodes, end) @ variances[modes[some]]
    by_group[-1] = moments_by_mode(problem, noise, Channel(-1, np.zeros(size)))
    undriven, of_further_levels = _undriven(problem, spread, with_tail)
    limit = math.sqrt(max(0, unseen + of_further_levels))
    moments = by_group.sum(axis=0)
    return _WithinTheSpace(moments, by_group[0, 0], limit, spread.error, np.zeros(2), undriven)


def _undriven(problem: Problem, spread: SpreadNoise, with_tail: bool) -> tuple[Tail, float]:
    """Return the variance from the pairs of mode and level that the scheme lacks.

    With it comes the part of its final value that none of the scheme's increments tells about.
    """
    rows, levels, variances = problem.space.modes, problem.scheme.levels, spread.variances
    lacking = np.delete(variances, levels, axis=2).sum(axis=2)
    if not with_tail:
        further = lacking[:, rows].sum(axis=1)
        # The levels that were not summed add less than the last half of those that were.
        last_half = variances[:, rows, spread.modes :].sum(axis=(1, 2))
        return Tail(further, last_half), float(further[0])
    rest = spread.beyond()
    further = lacking.sum(axis=1) + rest.value
    value = further + np.delete(variances[:, :, levels], rows, axis=1).sum(axis=(1, 2))
    return Tail(value, rest.uncertainty), float(further[0])


def _unseen(noise: NoiseInTime, eigenvalues: Array, nodes: Array, end: float) -> Array:
    """Return each mode's final variance, given the increments between these nodes."""
    later = np.exp(-2 * np.outer(end - nodes[1:], eigenvalues))
    return np.asarray((later * noise.unseen(eigenvalues, nodes)).sum(axis=0))


def moments_by_mode(problem: Problem, noise: NoiseInTime, channel: Channel | None = None) -> Array:
    """Return the squared final and integrated errors, the weak error and E X̂(T)², by mode."""
    return np.hstack([_moments(tables, noise) for tables in mode_tables(problem, channel)])


def _moments(tables: ModeTables, noise: NoiseInTime) -> Array:
    """Follow, for each mode, the second moments of X̂ and of D = X − X̂ − P.

    P is the part of X that comes from the level's open step, which X̂ has not yet seen. Following
    D itself avoids the cancellation in E X² − 2 E X X̂ + E X̂². Arrays are (merged step, mode).
    """
    recur, q, propagator = fastest(recurrence), tables.variances, tables.propagator
    z = np.outer(np.diff(tables.times), tables.eigenvalues)
    first_gap = tables.true_initial - tables.initial
    fresh = noise.over_steps(tables.eigenvalues, tables.times)
    gains, lengths = tables.kicks(noise.g)
    is_open, zero, decay = lengths == 0, np.zeros(len(q)), np.exp(-z)
    was_open = np.vstack([is_open[-1:], is_open[:-1]])
    open_square = recur(decay**2 * was_open, q * fresh.variance, zero)[1:]
    if tables.takes_convolutions:
        # The scheme's increment is the convolution over its standard deviation per unit of Δβ's.
        seen = recur(decay**2 * was_open, q * fresh.convolved, zero)[1:]
        seen = seen / np.sqrt(phi_1(2 * tables.eigenvalues * lengths))
    else:
        seen = recur(decay * was_open, q * fresh.covariance, zero)[1:]
    kick_square, shared, gap = q * gains**2 * lengths, gains * seen, decay - propagator
    state_square = recur(propagator**2, kick_square, tables.initial**2)
    error_by_state = recur(
        propagator * decay,
        propagator * gap * state_square[:-1] + shared - kick_square,
        first_gap * tables.initial,
    )
    closed = np.where(is_open, 0, open_square - 2 * shared + kick_square)
    error_square = recur(
        decay**2,
        gap * (2 * decay * error_by_state[:-1] + gap * state_square[:-1]) + closed,
        first_gap**2,
    )
    error_square[1:] += open_square * is_open

    # Within a step, the error is e^{−λu}(D + P) − (1 − e^{−λu}) X̂ + fresh noise.
    first, second = phi_1(z), phi_1(2 * z)
    held = (
        error_square[:-1] * second
        - error_by_state[:-1] * z * first**2
        + state_square[:-1] * (1 - 2 * first + second)
    )
    integrated = np.diff(tables.times) @ held + q * fresh.integrated_variance.sum(axis=0)
    return np.array(
        [error_square[-1], integrated, error_square[-1] + 2 * error_by_state[-1], state_square[-1]]
    )


def final_by_mode(problem: Problem, noise: NoiseInTime) -> Array:
    """Return the squared final errors alone, by Itô's isometry over each level's own steps.

    It is far quicker than the moments where the levels have many grids, and cancels a little more.
    """
    chunks = []
    for tables in mode_tables(problem):
        end, eigenvalues = tables.times[-1], tables.eigenvalues
        squares = (
            tables.initial**2
            * (np.exp(-eigenvalues * end) - tables.to_end([0], slice(None))[0]) ** 2
        )
        for columns, positions in tables.grids:
            nodes, rates = tables.times[positions], eigenvalues[columns]
            integrals, lengths = noise.over_steps(rates, nodes), np.diff(nodes)[:, None]
            true = np.exp(-np.outer(end - nodes[1:], rates))
            ours = tables.gains(noise.g, columns, positions) * tables.to_end(positions[1:], columns)
            seen = integrals.covariance
            if tables.takes_convolutions:
                seen = integrals.convolved / np.sqrt(phi_1(2 * rates * lengths))
            steps = true**2 * integrals.variance - 2 * true * ours * seen + ours**2 * lengths
            squares[columns] += tables.variances[columns] * steps.sum(axis=0)
        if len(silent := np.flatnonzero(tables.levels < 0)):
            whole = noise.integrals(eigenvalues[silent], 0, end).variance
            squares[silent] += tables.variances[silent] * whole
        chunks.append(squares)
    return np.concatenate(chunks)


def information_limit(problem: Problem, noise: NoiseInTime, with_tail: bool) -> float:
    """Return the error of E[X(T) | the increments], or NaN for convolutions, which tell more."""
    equation, end, rows = problem.equation, problem.equation.end_time, problem.space.modes
    if problem.scheme.linear_integrator.takes_convolutions:
        return math.nan
    modes = union(rows, problem.scheme.levels) if with_tail else rows
    count, levels = int(modes[-1]) + 1, places_in(problem.scheme.levels, modes)
    eigenvalues = equation.operator.eigenvalues(Size(count))[modes]
    q = equation.noise.variances(Size(count))[modes]
    square = tail(equation, modes, of_noise_alone=True).value[0] if with_tail else 0.0
    if (silent := levels < 0).any():
        square += q[silent] @ noise.integrals(eigenvalues[silent], 0, end).variance
    groups = np.where(silent, -1, problem.scheme.group_of_level[levels])
    for some, nodes in _places_by_grid(problem, groups):
        square += _unseen(noise, eigenvalues[some], nodes, end) @ q[some]
    return math.sqrt(square)


def _places_by_grid(problem: Problem, groups: Indices) -> Iterator[tuple[Indices, Array]]:
    """Yield some places of the modes that have the same group, with that group's time nodes."""
    order = np.argsort(groups, kind="stable")
    by_group = np.split(
        order, np.searchsorted(groups[order], np.arange(len(problem.scheme.groups)))
    )[1:]
    for places, positions in zip(by_group, problem.timeline.positions, strict=True):
        for some in np.array_split(places, 1 + len(places) * len(positions) // 2**20):
            if len(some):
                yield some, problem.timeline.times[positions]
