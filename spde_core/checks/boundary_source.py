"""Whether an integrator spreads the boundary's data over the domain by mistake.

A harmonic lifting s carries the data. A zero-order term −c·u of A then leaves the source −c·s in
the drift, and A itself has to cancel that. It does so only in a scheme that keeps steady states.
"""

import numpy as np

from spde_core.equation.liftings import steady_liftings
from spde_core.notes import Note
from spde_core.scheme.integrators.base import Integrator, LinearIntegrator
from spde_core.scheme.integrators.heun import Heun
from spde_core.scheme.problem import Problem

_NOTABLE_DAMPING = 0.02
"""From this c·Δτ on, the error is about 1 % of the lifting or more."""


def boundary_source_caution(problem: Problem) -> Note | None:
    """Return a note if the steps are too long for the source that the lifting leaves."""
    operator, integrator = problem.equation.operator, problem.scheme.integrator
    if not operator.conditions.has_data or _keeps_steady_states(integrator):
        return None
    if isinstance(integrator, Heun) and not integrator.tamed and not _has_steady_data(problem):
        return None  # it integrates data in t exactly
    assert operator.polynomial is not None
    by_component = enumerate(problem.spaces.by_component)
    with_data = [source for source, space in by_component if space.liftings.of(source)]
    rate = abs(operator.polynomial[0][:, with_data]).max(initial=0) + _rate_of_the_forms(problem)
    per_step = rate * np.diff(problem.timeline.times).max()
    if per_step < _NOTABLE_DAMPING:
        return None
    return Note(
        "boundary-source",
        f"{integrator.label} does not keep steady states, and so mishandles the boundary's values "
        f"and fluxes beside a term c·u or b·∇u in A. Here c·Δτ is {per_step:.2g}, and the "
        f"solution is off by roughly {min(per_step / 2, 1):.0%} of the data throughout the domain.",
        f"Use implicit-euler or etd, or take steps with c·Δτ below {_NOTABLE_DAMPING:g}.",
    )


def _rate_of_the_forms(problem: Problem) -> float:
    """Return the c for which c·s is as large as what potentials and advection leave of s."""
    spaces, operator = problem.spaces, problem.equation.operator
    if not operator.forms_on(spaces):
        return 0.0
    lifted = steady_liftings(spaces)
    if not (size := spaces.norms(lifted)[0]):
        return 0.0
    return float(spaces.norms(operator.image_under_the_forms(spaces, lifted))[0] / size)


def _has_steady_data(problem: Problem) -> bool:
    return bool(problem.spaces.interpolated(steady_liftings(problem.spaces)).any())


def _keeps_steady_states(integrator: Integrator) -> bool:
    """Tell whether A u + f = 0 stays so for a steady f. A user's own step is trusted to do it."""
    if integrator.tamed:
        return False
    if not isinstance(integrator, LinearIntegrator):
        return not integrator.is_exponential
    z = np.array([0.1, 1.0])
    return np.allclose(z * integrator.drift_factor(z), 1 - integrator.propagator(z))
