"""Whether an integrator's propagator magnifies a mode by more than the equation itself does."""

from collections.abc import Callable

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.linear.base import LinearPart
from spde_core.notes import Note
from spde_core.scheme.integrators.base import Integrator, LinearIntegrator
from spde_core.scheme.integrators.bdf2 import Bdf2
from spde_core.scheme.integrators.midpoint import Midpoint
from spde_core.scheme.problem import Problem
from spde_core.scheme.requirements import theorem_applies

_ROUNDING = 1e-9
_MOST_EXCESS = 2.0
"""What a mode that oscillates or grows may gain in all steps, since no scheme is exact there."""


def instability(problem: Problem) -> Note | None:
    """Return a note if the integrator is unstable at the scheme's steps."""
    integrator = problem.scheme.integrator
    if not (propagator := _propagator(integrator)):
        return None
    keeps_the_bound = isinstance(integrator, LinearIntegrator) and integrator.keeps_the_bound
    if keeps_the_bound and theorem_applies(problem):
        return None
    # The bounds reach further than the true eigenvalues, which may be costly.
    if not _instability_on(problem, propagator, problem.spectral_bounds):
        return None
    return _instability_on(problem, propagator, problem.linear)


def _propagator(integrator: Integrator) -> Callable[[Array], Array] | None:
    """Return the factor R(z) by which a step multiplies a mode of A, if it may be too large."""
    if isinstance(integrator, LinearIntegrator | Midpoint | Bdf2):
        return integrator.propagator
    return None


def _instability_on(
    problem: Problem, propagator: Callable[[Array], Array], linear: LinearPart
) -> Note | None:
    integrator = problem.scheme.integrator
    lengths = np.unique(np.quantile(np.diff(problem.timeline.times), np.linspace(0, 1, 9)))
    z = np.outer(lengths, linear.spectrum)
    with np.errstate(all="ignore"):
        if isinstance(integrator, LinearIntegrator):
            integrator.drift_factor(z), integrator.noise_factor(z)  # these refuse what is undefined
        factors = propagator(z)
        excess = np.log(abs(factors)) - np.maximum(-z.real, 0)
    is_damped = (z.imag == 0) & (z.real >= 0)
    allowed = np.log(_MOST_EXCESS) * lengths[:, None] / problem.equation.end_time
    excess -= np.where(is_damped, _ROUNDING, allowed)
    grows_without_turning = (z.real < 0) & (abs(z.imag) < np.minimum(-z.real, np.pi / 2))
    excess[grows_without_turning & (factors.real < 0)] = np.inf  # past a pole
    if excess.max() <= 0:
        return None
    worst = excess.argmax()
    if np.isinf(excess.flat[worst]) and z.flat[worst].real < 0:
        return Note(
            "unstable-integrator",
            f"{integrator.label} is unstable: a step multiplies a growing mode by "
            f"{factors.flat[worst].real:.3g}, with the wrong sign, since its rate times Δτ reaches "
            f"{abs(z.flat[worst]):.3g}.",
            "Take more steps.",
        )
    reach = "λ·Δτ" if is_damped.flat[worst] else "|λ|·Δτ"
    return Note(
        "unstable-integrator",
        f"{integrator.label} is unstable: a step multiplies a mode by "
        f"{abs(factors.flat[worst]):.3g}, since {reach} reaches {abs(z.flat[worst]):.3g}.",
        "Take more steps, or lower J.",
    )
