"""Whether the boundary's conditions reach the solution as the user means them to."""

import numpy as np

from spde_core.equation.equation import Equation
from spde_core.equation.fields.values import DiscreteField
from spde_core.equation.liftings import steady_liftings
from spde_core.equation.linear.base import LinearPart
from spde_core.notes import Note
from spde_core.scheme.integrators.base import Integrator, LinearIntegrator
from spde_core.scheme.integrators.heun import Heun
from spde_core.scheme.problem import Problem

_NOTABLE_DAMPING = 0.02
"""From this c·Δτ on, the error is about 1 % of the lifting or more."""
_WHOLE_TURN = 2 * np.pi


def boundary_cautions(problem: Problem) -> list[Note]:
    """Return the notes on conditions that the equation cannot meet or the integrator mishandles."""
    equation = problem.equation
    notes = [*equation.notes_on_waves, *_unused_conditions(equation)]
    if equation.operator.conditions.has_data:
        notes += filter(None, [_source_caution(problem), _resonance(problem)])
    return notes


def _unused_conditions(equation: Equation) -> list[Note]:
    """Return a note for each field that has a `flux` or a `robin`, although it does not diffuse."""
    functions = equation.drift, equation.noise.forcing.g
    if any(function.has_code for function in functions):
        return []
    # A formula such as dx(v_x) takes the normal derivative from the conditions.
    differentiated = {
        variable.component
        for function in functions
        for variable in function.inputs
        if isinstance(variable, DiscreteField) and variable.derivative.order
    }
    operator, fields, notes = equation.operator, equation.fields, []
    by_component = dict(enumerate(operator.conditions.by_component))
    diffusing = differentiated | set(filter(operator.diffuses, by_component))
    # One `robin` may be for all fields, and is then meant for those that diffuse.
    used_robins = {
        (part.part, part.robin)
        for component, conditions in by_component.items()
        for part in conditions.parts
        if component in diffusing
    }
    for component in sorted(by_component.keys() - diffusing):
        for part in by_component[component].parts:
            if not part.is_fixed and part.has_data_for(component):
                key = "flux"
            elif part.robin and (part.part, part.robin) not in used_robins:
                key = "robin"
            else:
                continue
            name = fields.names[component // fields.parts]
            text = f"The `{key}` of {name} has no effect, since no term has its second derivative."
            remedy = "In a wave, a flux belongs to the displacement. Otherwise remove it."
            notes.append(Note("unused-condition", text, remedy))
    return list(dict.fromkeys(notes))


def _resonance(problem: Problem) -> Note | None:
    """Return a note if the steps of an exponential integrator resonate with values in t.

    The errors of all steps add up in a mode that turns by a multiple of 2π in each. Under a
    dispersive A, such modes carry enough of a boundary's value to spoil the order.
    """
    operator, integrator = problem.equation.operator, problem.scheme.integrator
    has_values_in_time = any(
        part.is_fixed and part.components_in_time
        for conditions in operator.conditions.distinct
        for part in conditions.parts
    )
    if not (has_values_in_time and operator.is_dispersive and _turns_modes_exactly(integrator)):
        return None
    longest_step = np.diff(problem.timeline.times).max()

    def largest_turn(linear: LinearPart) -> float:
        z = longest_step * linear.spectrum
        outlives_a_step = z.real < 1
        return float(abs(z.imag[outlives_a_step]).max(initial=0))

    # The bounds reach further than the true eigenvalues, which may be costly.
    if largest_turn(problem.spectral_bounds) < _WHOLE_TURN:
        return None
    if (turn := largest_turn(problem.linear)) < _WHOLE_TURN:
        return None
    return Note(
        "resonant-data",
        f"The steps of {integrator.label} resonate with the boundary's values in t, since a mode "
        f"turns by up to {turn:.3g} radians in a step, which is over 2π. The error may be large, "
        "and may stall as the steps get shorter.",
        "Use crank-nicolson or midpoint.",
    )


def _turns_modes_exactly(integrator: Integrator) -> bool:
    """Tell whether a step leaves a mode as it is if that turns by 2π, as e^{−z} does."""
    if not isinstance(integrator, LinearIntegrator):
        return integrator.is_exponential
    return np.allclose(integrator.propagator(np.array([1j * _WHOLE_TURN])), 1)


def _source_caution(problem: Problem) -> Note | None:
    """Return a note if the steps are too long for the source that the lifting leaves.

    A harmonic lifting s carries the data. A term −c·u of A then leaves the source −c·s in the
    drift, and A itself has to cancel that. It does so only in a scheme that keeps steady states.
    """
    operator, integrator = problem.equation.operator, problem.scheme.integrator
    if _keeps_steady_states(integrator):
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
