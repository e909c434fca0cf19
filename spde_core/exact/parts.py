"""An equation as uncorrelated equations of one real field each, whose exact values add up."""

from spde_core.equation.equation import Equation
from spde_core.equation.fields.projection import is_local
from spde_core.equation.fields.values import Quantity, state_inputs
from spde_core.equation.initial import InitialValue
from spde_core.formulas.trees import substituted
from spde_core.scheme.problem import Problem


def scalar_parts(equation: Equation) -> list[Equation] | None:
    """Split an equation into parts without a drift, or return None if it does not split.

    A must keep the components apart, and each must have either additive noise, or one motion and
    a g of that component alone.
    """
    forcing, deviations = equation.noise.forcing, equation.initial_deviations
    if not equation.operator.is_diagonal or forcing.is_divergence or forcing.mode_parts > 1:
        return None
    if forcing.scalar and not deviations:
        return [equation]
    if equation.operator.conditions.has_data:  # which go by the component
        return None
    if forcing.g.has_code or not equation.noise.is_pointwise:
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
        nothing = InitialValue([0], equation.operator, {})
        pairs = [(first, initial), *((tree, nothing) for tree in others)]
        if component in deviations:
            pairs.append((0.0, deviations[component]))
        parts += [equation.scalar_part(component, *pair) for pair in pairs]
    return parts


def part_problems(problem: Problem) -> list[Problem]:
    parts = scalar_parts(problem.equation)
    assert parts is not None
    return [
        problem if part is problem.equation else Problem(part, problem.scheme, wants_modes=True)
        for part in parts
    ]
