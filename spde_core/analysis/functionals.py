"""The functional φ of a weak error E φ(X(T)) − E φ(X̂(T))."""

from functools import cached_property
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.model.equation import Equation
from spde_core.model.expression import Expression
from spde_core.model.quadrature import Quadrature
from spde_core.model.trees import INTEGRAL, Call, Tree

SQUARED_NORM = "norm**2"


class Functional:
    """A formula in `norm` = ‖u‖ and integrals over the domain, such as integral(x*u**2)."""

    def __init__(self, equation: Equation, source: str, J: int) -> None:
        self._equation, self._J = equation, J
        coordinates = equation.domain.coordinates
        pointwise = (INTEGRAL, "u", *coordinates) if coordinates else ()
        self._formula = Expression("functional", source, ("norm", *pointwise), equation.parameters)
        if _is_pointwise(self._formula.tree):
            problem = f"'{source}' has a value at each point, not one for the whole field."
            raise InputError("functional", f"{problem} Write integral({source}), say.")

    def __repr__(self) -> str:
        return repr(self._formula)

    @property
    def is_squared_norm(self) -> bool:
        return self._formula.tree == Call("square", ("norm",))

    @cached_property
    def _quadrature(self) -> Quadrature:
        domain = self._equation.space
        return Quadrature(domain, domain.rules(self._J, self._J, None), self._J)

    def __call__(self, state: Array) -> Array:
        """A value a path. States with fewer than J modes go through the same quadrature."""
        values: dict[str, Any] = {"norm": np.sqrt((state**2).sum(axis=0))}
        if INTEGRAL in self._formula.names:
            nodes = self._quadrature
            u = nodes.solution.synthesise(np.pad(state, ((0, self._J - len(state)), (0, 0))))
            values |= {**nodes.points, "u": u}
            values[INTEGRAL] = lambda inner: nodes.weights @ np.broadcast_to(inner, u.shape)
        return np.broadcast_to(self._formula(values), state.shape[1])


def _is_pointwise(tree: Tree) -> bool:
    if isinstance(tree, Call):
        return tree.name != INTEGRAL and any(map(_is_pointwise, tree.arguments))
    return isinstance(tree, str) and tree != "norm"
