"""The errors against the true solution, in closed form, for diagonal noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spde_core import kernels
from spde_core.analysis.failures import require_finite
from spde_core.analysis.integrals import NoiseInTime
from spde_core.analysis.mode_tables import ModeTables, chunks_of_modes
from spde_core.analysis.tails import Tail, tail
from spde_core.arrays import Array, Indices
from spde_core.errors import NoExactValueError
from spde_core.model.equation import Equation
from spde_core.model.resolution.integrands import ACCURACY
from spde_core.scheme.integrators.base import Integrator, LinearIntegrator, mean_decay
from spde_core.scheme.problem import Problem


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
    errors: ExactError
    by_mode: Array
    """Each of the first J modes' part of the squared final error."""
    truncated: list[float]
    """The part of the squared final and integrated errors in the modes past J or L."""
    size: float
    """The root mean square norm of the scheme's own state at the end."""


def tail_note(tail_accuracy: float) -> str | None:
    if tail_accuracy <= ACCURACY:
        return None
    return (
        "The exact errors are less accurate than 1e-4, as `tail_accuracy` shows: the sum over the "
        "modes past J, or the integral of `noise` over time, has not settled. Use a smoother "
        "`covariance`, `initial` or `noise`."
    )


def has_exact_errors(equation: Equation, integrator: Integrator) -> bool:
    return (
        equation.is_diagonal and not equation.has_drift and isinstance(integrator, LinearIntegrator)
    )


def exact_errors(problem: Problem, with_tail: bool = True) -> ErrorParts:
    equation, scheme = problem.equation, problem.scheme
    if not has_exact_errors(equation, scheme.integrator):
        raise NoExactValueError(
            "noise"
            if not equation.is_diagonal
            else "drift"
            if equation.has_drift
            else "integrator",
            "exact errors need noise that depends on t alone, no drift and a linear integrator. "
            "Use a Monte Carlo convergence study.",
        )
    problem.require_defined_at_nodes()
    beyond = tail(equation, scheme.J) if with_tail else Tail(np.zeros(2), np.zeros(2))
    noise = NoiseInTime(equation)
    with np.errstate(all="ignore"):
        final, integrated, weak, own = moments_by_mode(problem, noise)
    squares = np.maximum(0, np.array([final.sum(), integrated.sum()]) + beyond.value)
    require_finite(squares)
    from_tail = (beyond.uncertainty / np.where(squares, 2 * squares, 1)).max()
    errors = ExactError(
        final=math.sqrt(squares[0]),
        integrated=math.sqrt(squares[1]),
        weak=float(weak.sum() + beyond.value[0]),
        tail_accuracy=float(from_tail + noise.error * (1 + own.sum() / (squares[0] or 1))),
        final_limit=information_limit(problem, noise, with_tail),
    )
    truncated = np.array([final, integrated])[:, scheme.L :].sum(axis=1) + beyond.value
    return ErrorParts(errors, final, truncated.tolist(), math.sqrt(own.sum()))


def moments_by_mode(problem: Problem, noise: NoiseInTime) -> Array:
    """The squared final and integrated errors, the weak error and E X̂(T)², as (4, mode)."""
    return np.hstack(
        [_moments(ModeTables(problem, modes), noise) for modes in chunks_of_modes(problem)]
    )


def _moments(tables: ModeTables, noise: NoiseInTime) -> Array:
    """Follows, for each mode, the second moments of X̂ and of D = X − X̂ − P.

    P is the part of X that comes from the level's open step, which X̂ has not yet seen. Following
    D itself avoids the cancellation in E X² − 2 E X X̂ + E X̂². Arrays are (merged step, mode).
    """
    recur, q, z, propagator = (
        kernels.active().recurrence,
        tables.variances,
        tables.z,
        tables.propagator,
    )
    fresh = noise.over_steps(tables.eigenvalues, tables.times)
    gains, lengths = tables.kicks(noise.g)
    is_open, zero, decay = lengths == 0, np.zeros(len(q)), np.exp(-z)
    was_open = np.vstack([is_open[-1:], is_open[:-1]])
    pp = recur(decay**2 * was_open, q * fresh.variance, zero)[1:]
    if tables.takes_convolutions:
        # The scheme's increment is the convolution over its standard deviation per unit of Δβ's.
        seen = recur(decay**2 * was_open, q * fresh.convolved, zero)[1:]
        seen = seen / np.sqrt(mean_decay(2 * tables.eigenvalues * lengths))
    else:
        seen = recur(decay * was_open, q * fresh.covariance, zero)[1:]
    own, shared, gap = q * gains**2 * lengths, gains * seen, decay - propagator
    xx = recur(propagator**2, own, tables.initial**2)
    dx = recur(propagator * decay, propagator * gap * xx[:-1] + shared - own, zero)
    closed = np.where(is_open, 0, pp - 2 * shared + own)
    dd = recur(decay**2, gap * (2 * decay * dx[:-1] + gap * xx[:-1]) + closed, zero)
    dd[1:] += pp * is_open

    # Within a step, the error is e^{−λu}(D + P) − (1 − e^{−λu}) X̂ + fresh noise.
    first, second = mean_decay(z), mean_decay(2 * z)
    held = dd[:-1] * second - dx[:-1] * z * first**2 + xx[:-1] * (1 - 2 * first + second)
    integrated = np.diff(tables.times) @ held + q * fresh.integrated_variance.sum(axis=0)
    return np.array([dd[-1], integrated, dd[-1] + 2 * dx[-1], xx[-1]])


def final_by_mode(problem: Problem, noise: NoiseInTime) -> Array:
    """The squared final errors alone, by Itô's isometry over each level's own steps.

    It is far quicker than the moments where the levels have many grids, and cancels a little more.
    """
    found = []
    for modes in chunks_of_modes(problem):
        tables = ModeTables(problem, modes)
        end, eigenvalues = tables.times[-1], tables.eigenvalues
        squares = (
            tables.initial**2
            * (np.exp(-eigenvalues * end) - tables.to_end([0], slice(None))[0]) ** 2
        )
        for columns, positions in tables.grids:
            nodes, rates = tables.times[positions], eigenvalues[columns]
            own, lengths = noise.over_steps(rates, nodes), np.diff(nodes)[:, None]
            true = np.exp(-np.outer(end - nodes[1:], rates))
            ours = tables.gains(noise.g, columns, positions) * tables.to_end(positions[1:], columns)
            seen = own.covariance
            if tables.takes_convolutions:
                seen = own.convolved / np.sqrt(mean_decay(2 * rates * lengths))
            steps = true**2 * own.variance - 2 * true * ours * seen + ours**2 * lengths
            squares[columns] += tables.variances[columns] * steps.sum(axis=0)
        if len(silent := np.flatnonzero(modes >= problem.scheme.L)):
            whole = noise.integrals(eigenvalues[silent], 0, end).variance
            squares[silent] += tables.variances[silent] * whole
        found.append(squares)
    return np.concatenate(found)


def information_limit(problem: Problem, noise: NoiseInTime, with_tail: bool) -> float:
    """The error of E[X(T) | the increments]. Convolutions tell more, and so have no limit here."""
    equation, scheme, end = problem.equation, problem.scheme, problem.equation.end_time
    if problem.linear_integrator.takes_convolutions:
        return math.nan
    modes = max(scheme.J, scheme.L) if with_tail else scheme.J
    eigenvalues, q = equation.eigenvalues(modes), equation.variances(modes)
    square = tail(equation, modes, of_noise_alone=True).value[0] if with_tail else 0.0
    if modes > scheme.L:
        square += q[scheme.L :] @ noise.integrals(eigenvalues[scheme.L :], 0, end).variance
    for levels, nodes in _levels_by_grid(problem, modes):
        later = np.exp(-2 * np.outer(end - nodes[1:], eigenvalues[levels]))
        square += (later * noise.unseen(eigenvalues[levels], nodes)).sum(axis=0) @ q[levels]
    return math.sqrt(square)


def _levels_by_grid(problem: Problem, modes: int) -> Iterator[tuple[Indices, Array]]:
    for levels, positions in zip(problem.scheme.groups, problem.timeline.positions, strict=True):
        kept = levels[levels < modes]
        for some in np.array_split(kept, 1 + len(kept) * len(positions) // 2**20):
            if len(some):
                yield some, problem.timeline.times[positions]


def literal_misfit(problem: Problem, parts: ErrorParts) -> float:
    """Some modes' final errors against Itô's isometry, written out as one integral each."""
    equation, scheme, timeline = problem.equation, problem.scheme, problem.timeline
    noise, end, largest = NoiseInTime(equation), equation.end_time, 0.0
    integrator = problem.linear_integrator
    for mode in np.unique(np.geomspace(1, min(scheme.J, scheme.L), 6).astype(int) - 1):
        (group,) = (index for index, levels in enumerate(scheme.groups) if mode in levels)
        rate, positions = float(problem.eigenvalues[mode]), timeline.positions[group]
        z, nodes = rate * np.diff(timeline.times), timeline.times[positions]
        factors = integrator.propagator(z)
        to_end = np.append(np.cumprod(factors[::-1])[::-1], 1)
        gains = integrator.whole_step_gain(rate * np.diff(nodes))
        if gains is None:
            factors[positions[1:] - 1] = integrator.noise_factor(z[positions[1:] - 1])
            gains = np.multiply.reduceat(factors, positions[:-1])
        ages, weights, g = noise.rule(nodes, rate)
        true = g * np.exp(-rate * ages)
        step = len(gains) - (end - nodes[::-1]).searchsorted(ages, "right").clip(1, len(gains))
        if integrator.takes_convolutions:
            gains, to_end_there = np.ones_like(gains), np.exp(-rate * ages)
        else:
            to_end_there = to_end[positions[1:]][step]
        ours = (equation.noise.at_times(nodes[:-1]) * gains)[step] * to_end_there
        q, start, decay = problem.variances[mode], problem.initial[mode] ** 2, np.exp(-rate * end)
        literal = q * weights @ (true - ours) ** 2 + start * (decay - to_end[0]) ** 2
        size = q * weights @ (true**2 + ours**2) + start * (decay**2 + to_end[0] ** 2)
        allowed = literal + (1e-4 + noise.error / 1e-8) * size + 1e-290
        largest = max(largest, float(abs(parts.by_mode[mode] - literal) / allowed))
    return largest
