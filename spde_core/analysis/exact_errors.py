"""The errors against the true solution, in closed form, for diagonal noise."""

import math
from dataclasses import dataclass

import numpy as np

from spde_core.analysis.failures import require_finite
from spde_core.analysis.integrals import NoiseInTime, mean_decay
from spde_core.analysis.tails import tail
from spde_core.arrays import Array
from spde_core.errors import NoExactValueError
from spde_core.model.equation import Equation
from spde_core.model.resolution.integrands import ACCURACY
from spde_core.scheme.problem import Problem
from spde_core.scheme.timeline import Waiting


@dataclass(frozen=True)
class ExactError:
    final: float
    """(E‖X(T) − X̂(T)‖²)^{1/2}."""
    integrated: float
    """(∫ E‖X(t) − X̂(t)‖² dt)^{1/2}, with X̂ held between the merged nodes."""
    weak: float
    """E‖X(T)‖² − E‖X̂(T)‖²."""
    tail_accuracy: float
    """The estimated relative error of `final` and `integrated` from summing the modes past J,
    and from integrating the noise over time."""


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


def has_exact_errors(equation: Equation) -> bool:
    return equation.is_diagonal and not equation.has_drift


def exact_errors(problem: Problem) -> ErrorParts:
    """Follows, for each mode, the second moments of X̂ and of D = X − X̂ − P.

    P is the part of X that comes from the level's open step, which X̂ has not yet seen. Following
    D itself avoids the cancellation in E X² − 2 E X X̂ + E X̂².
    """
    equation, scheme = problem.equation, problem.scheme
    if not has_exact_errors(equation):
        raise NoExactValueError(
            "drift" if equation.is_diagonal else "noise",
            "exact errors need noise that depends on t alone, and no drift. "
            "Use a Monte Carlo convergence study.",
        )
    problem.require_defined_at_nodes()
    beyond, noise = tail(equation, scheme.J), NoiseInTime(equation)
    eigenvalues, q = problem.eigenvalues, equation.variances(scheme.J)
    dd, dx, pp, p_beta = np.zeros((4, scheme.J))
    xx = problem.initial**2
    integral = np.zeros(scheme.J)
    waiting = Waiting(eigenvalues)
    reached = [levels[levels < scheme.J] for levels in scheme.groups]
    g_at_start: dict[int, float] = {}
    with np.errstate(all="ignore"):
        for tick in problem.timeline:
            g = float(equation.noise.at_times(tick.start))
            g_at_start.update((span.group, g) for span in tick.starting)
            z = eigenvalues * tick.length
            fresh = noise.integrals(eigenvalues, tick.start, tick.end)
            # Within the step, the error is e^{−λu}(D + P) − (1 − e^{−λu}) X̂ + fresh noise.
            once, twice = mean_decay(z), mean_decay(2 * z)
            held = (dd + pp) * twice - dx * z * once**2 + xx * (1 - 2 * once + twice)
            integral += tick.length * held + q * fresh.integrated_variance

            decay, resolvent = np.exp(-z), 1 / (1 + z)
            gap = decay - resolvent
            dd = decay**2 * dd + 2 * decay * gap * dx + gap**2 * xx
            dx = resolvent * (decay * dx + gap * xx)
            xx = resolvent**2 * xx
            pp = decay**2 * pp + q * fresh.variance
            p_beta = decay * p_beta + q * fresh.covariance
            for span, wait in zip(tick.ending, waiting.advance(tick), strict=True):
                modes = reached[span.group]
                gain = g_at_start[span.group] * resolvent[modes]
                if wait is not None:
                    gain *= np.exp(-wait[modes])
                own, shared = q[modes] * gain**2 * span.length, gain * p_beta[modes]
                dd[modes] += pp[modes] - 2 * shared + own
                dx[modes] += shared - own
                xx[modes] += own
                pp[modes] = p_beta[modes] = 0

    by_mode = np.array([dd + pp, integral])
    squares = np.maximum(0, by_mode.sum(axis=1) + beyond.value)
    require_finite(squares)
    from_tail = float((beyond.uncertainty / np.where(squares, 2 * squares, 1)).max())
    errors = ExactError(
        final=math.sqrt(squares[0]),
        integrated=math.sqrt(squares[1]),
        weak=float((dd + 2 * dx + pp).sum() + beyond.value[0]),
        tail_accuracy=float(from_tail + noise.error * (1 + xx.sum() / (squares[0] or 1))),
    )
    truncated = by_mode[:, scheme.L :].sum(axis=1) + beyond.value
    return ErrorParts(errors, by_mode[0], truncated.tolist(), math.sqrt(xx.sum()))


def literal_misfit(problem: Problem, parts: ErrorParts) -> float:
    """Some modes' final errors against Itô's isometry, written out as one integral each."""
    equation, scheme, timeline = problem.equation, problem.scheme, problem.timeline
    noise, end, largest = NoiseInTime(equation), equation.end_time, 0.0
    for mode in np.unique(np.geomspace(1, min(scheme.J, scheme.L), 6).astype(int) - 1):
        (group,) = (index for index, levels in enumerate(scheme.groups) if mode in levels)
        eigenvalue, positions = problem.eigenvalues[mode], timeline.positions[group]
        to_end = np.cumprod(1 / (1 + eigenvalue * np.diff(timeline.times))[::-1])[::-1]
        nodes = timeline.times[positions]
        gains = equation.noise.at_times(nodes[:-1]) * to_end[positions[:-1]]
        ages, weights, g = noise.rule(nodes, float(eigenvalue))
        true = g * np.exp(-eigenvalue * ages)
        ours = gains[::-1][(end - nodes[::-1]).searchsorted(ages, "right").clip(1, len(gains)) - 1]
        q, start, decay = (
            problem.variances[mode],
            problem.initial[mode] ** 2,
            np.exp(-eigenvalue * end),
        )
        literal = q * weights @ (true - ours) ** 2 + start * (decay - to_end[0]) ** 2
        size = q * weights @ (true**2 + ours**2) + start * (decay**2 + to_end[0] ** 2)
        allowed = literal + (1e-4 + noise.error / 1e-8) * size + 1e-290
        largest = max(largest, float(abs(parts.by_mode[mode] - literal) / allowed))
    return largest
