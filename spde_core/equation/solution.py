"""A known solution u*(t, x, β) of an equation, which is a formula for each field."""

import math
from collections.abc import Sequence

import numpy as np

from spde_core.equation.fields.function import formula_in_space
from spde_core.equation.fields.layout import Fields
from spde_core.equation.initial import InitialValue
from spde_core.equation.linear.operator import Operator
from spde_core.errors import InputError
from spde_core.formulas.expression import Expression, Parameters
from spde_core.formulas.sequences import is_list
from spde_core.formulas.simplification import simplified
from spde_core.formulas.trees import BROWNIAN, Tree, motions_in, substituted, subtrees
from spde_core.spaces.domains.base import Domain

_AGREEMENT = 1e-9


class KnownSolution:
    """The formulas of `solution`, in t, the coordinates and the Brownian motions."""

    def __init__(self, source: object, fields: Fields, domain: Domain, named: Parameters) -> None:
        if not domain.coordinates:
            raise InputError(
                "solution",
                "a bare spectrum has no points. Give a `domain` in place of `eigenvalues`.",
                code="wrong-domain",
            )
        self._fields, self._formulas = fields, list[Expression]()
        self.keys: list[str] = []
        """The key of each real component, for messages."""
        variables = ["t", *domain.coordinates, BROWNIAN]
        for key, typed in fields.each("solution", source):
            if callable(typed) or is_list(typed):
                raise InputError(
                    key,
                    "it must be a formula, since we take its derivatives. Write one in t, the "
                    "coordinates and brownian(1), brownian(2) and so on.",
                    code="not-a-formula",
                )
            self._formulas += formula_in_space(key, typed, variables, named)[1][: fields.parts]
            self.keys += [key] * fields.parts
        self.trees: list[Tree] = [formula.tree for formula in self._formulas]
        """The formula of each real component."""
        self.motions = motions_in(*self.trees)
        """The distinct Brownian motions in the formulas, by level and then by motion."""

    def identity(self) -> object:
        return ["solution", self.trees]

    def initial_values(self, operator: Operator) -> list[InitialValue]:
        """Return the value of each real component at t = 0, where every motion is 0."""
        initials, zeros = [], dict.fromkeys(["t", *self.motions], 0.0)
        for component, (key, formula) in enumerate(zip(self.keys, self._formulas, strict=True)):
            tree = simplified(substituted(formula.tree, zeros))
            if any(isinstance(part, float) and math.isnan(part) for part in subtrees(tree)):
                raise InputError(
                    key,
                    "it is not finite at t = 0. Shift the time, as in t + 1.",
                    code="not-finite",
                )
            of_field = operator.with_conditions_of(component // self._fields.parts)
            initials.append(InitialValue(formula.with_tree(tree), of_field, {}))
        return initials

    def require_agreement(self, given: Sequence[InitialValue], operator: Operator) -> None:
        """Refuse an `initial` that is not the solution at t = 0."""
        domain, remedy = operator.domain.spatial, "Leave it out, since `solution` gives it."
        if domain.needs_a_mesh and not all(initial.is_function for initial in given):
            cause = "coefficients on a mesh cannot be compared with `solution`."
            raise InputError("initial", f"{cause} {remedy}", code="conflict")
        rules, by_field = domain.sample_rules(), (len(self._fields.names), -1)
        stated, derived = (
            np.array([initial.values(rules) for initial in initials]).reshape(by_field)
            for initials in (given, self.initial_values(operator))
        )
        gaps = abs(stated - derived).max(axis=1)
        for name, gap, size in zip(self._fields.names, gaps, abs(derived).max(axis=1), strict=True):
            if gap > _AGREEMENT * size:
                cause = f"{name} differs by up to {gap:.3g} from `solution` at t = 0."
                raise InputError("initial", f"{cause} {remedy}", code="conflict")
