"""The errors against the true solution, in closed form, for diagonal noise."""

import math
from dataclasses import dataclass

import numpy as np

from spde_core.analysis.integrals import mean_decay, noise_integrals
from spde_core.analysis.tails import tail
from spde_core.errors import NoExactValueError
from spde_core.model.equation import Equation
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import require_finite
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
    """The estimated relative error of `final` and `integrated` from summing the modes past J."""


def has_exact_errors(equation: Equation) -> bool:
    return equation.is_diagonal and not equation.has_drift


def exact_errors(problem: Problem) -> ExactError:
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
    beyond = tail(equation, scheme.J)
    eigenvalues, q = problem.eigenvalues, equation.variances(scheme.J)
    dd, dx, pp, p_beta = np.zeros((4, scheme.J))
    xx = problem.initial**2
    integral = 0.0
    waiting = Waiting(eigenvalues)
    reached = [levels[levels < scheme.J] for levels in scheme.groups]
    g_at_start: dict[int, float] = {}
    with np.errstate(all="ignore"):
        for tick in problem.timeline:
            g = float(equation.noise.at_times(tick.start))
            g_at_start.update((span.group, g) for span in tick.starting)
            z = eigenvalues * tick.length
            fresh = noise_integrals(
                equation.noise, eigenvalues, tick.start, tick.end, equation.end_time
            )
            # Within the step, the error is e^{−λu}(D + P) − (1 − e^{−λu}) X̂ + fresh noise.
            once, twice = mean_decay(z), mean_decay(2 * z)
            held = (dd + pp) @ twice - dx @ (z * once**2) + xx @ (1 - 2 * once + twice)
            integral += float(tick.length * held + q @ fresh.integrated_variance)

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

    squares = np.maximum(0, np.array([(dd + pp).sum(), integral]) + beyond.value)
    require_finite(squares)
    return ExactError(
        final=math.sqrt(squares[0]),
        integrated=math.sqrt(squares[1]),
        weak=float((dd + 2 * dx + pp).sum() + beyond.value[0]),
        tail_accuracy=float((beyond.uncertainty / np.where(squares, 2 * squares, 1)).max()),
    )
