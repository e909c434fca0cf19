"""An equation as uncorrelated equations of one real field each, whose exact values add up."""

from copy import copy

import numpy as np

from spde_core.equation.equation import Equation
from spde_core.equation.fields.projection import is_local
from spde_core.equation.fields.values import Quantity, state_inputs
from spde_core.equation.initial import InitialValue
from spde_core.formulas.trees import substituted
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.grids import LevelGrids
from spde_core.scheme.problem import Problem


def scalar_parts(equation: Equation) -> list[Equation] | None:
    """Split an equation into parts without a drift, or return None if it does not split.

    A must keep the components apart, and each must have either additive noise, or one motion and
    a g of that component alone.
    """
    forcing, deviations = equation.noise.forcing, equation.initial_deviations
    if (
        not equation.operator.keeps_components_apart
        or forcing.is_divergence
        or forcing.mode_parts > 1
    ):
        return None
    if forcing.scalar and not deviations:
        return [equation]
    if equation.operator.conditions.has_data:  # which go by the component
        return None
    if forcing.g.has_code or not equation.noise.is_pointwise:
        return None
    if shares_modes_between_unlike_fields(equation):
        return None
    parts = []
    for component, initial in enumerate(equation.initials):
        trees = [term.tree for term, _, _ in forcing.terms if term.component == component]
        for name in (name for tree in trees for name in state_inputs(tree)):
            is_itself = (
                isinstance(name, Quantity) and name.component == component and is_local(name)
            )
            if not is_itself or len(trees) > 1 or component in deviations:
                return None
            trees = [substituted(trees[0], {name: "u"})]
        first, *others = trees or [0.0]
        operator = equation.operator.with_conditions_of(component // equation.fields.parts)
        nothing = InitialValue([0], operator, {})
        pairs = [(first, initial), *((tree, nothing) for tree in others)]
        if component in deviations:
            pairs.append((0.0, deviations[component]))
        parts += [equation.scalar_part(component, *pair) for pair in pairs]
    return parts


def shares_modes_between_unlike_fields(equation: Equation) -> bool:
    """Tell whether a shared noise drives one field by the eigenfunctions of another."""
    noise = equation.noise
    return not noise.has_own_modes and not all(map(noise.is_on_its_own_modes, noise.forcing.terms))


def part_problems(problem: Problem) -> list[Problem]:
    parts = scalar_parts(problem.equation)
    assert parts is not None
    if parts == [problem.equation]:
        return [problem]
    return [Problem(part, _scheme_of(part, problem), wants_modes=True) for part in parts]


def _scheme_of(part: Equation, problem: Problem) -> Discretisation:
    """Return the scheme in which each mode of a part has the time grid that it has in the whole."""
    scheme, noise = problem.scheme, problem.equation.noise
    if problem.equation.operator.conditions.share_their_modes:
        return scheme.asked
    levels = np.argsort(noise.ranks_in(part.noise, scheme.noise_size))
    asked = copy(scheme.asked)
    asked.noise_size, asked.levels_follow_J = scheme.noise_size, False
    asked.steps = scheme.steps[levels]
    if grids := scheme.time_grids:
        asked.nodes = LevelGrids(grids.distinct, grids.of_level[levels])
    return asked
