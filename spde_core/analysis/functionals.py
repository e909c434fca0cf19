"""The functional φ of a weak error E φ(X(T)) − E φ(X̂(T))."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.errors import InputError, PathOverflowError
from spde_core.model.domains.base import Basis
from spde_core.model.equation import Equation
from spde_core.model.expression import Expression
from spde_core.model.functions import Points, checked_survey
from spde_core.model.quadrature import Quadrature
from spde_core.model.region import Grid
from spde_core.model.resolution.choice import Integrand, RuleChoice
from spde_core.model.resolution.survey import Survey
from spde_core.model.trees import INTEGRAL, Call, Tree, evaluate, subtrees

SQUARED_NORM = "norm**2"
_STAND_IN = 0.7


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
        self._integrands = [
            _integrand(equation, part.arguments[0])
            for part in subtrees(self._formula.tree)
            if isinstance(part, Call) and part.name == INTEGRAL
        ]

    def identity(self) -> object:
        return self._formula.identity()

    @property
    def is_squared_norm(self) -> bool:
        return self._formula.tree == Call("square", ("norm",))

    def __call__(self, state: Array) -> Array:
        """A value per path. States with fewer than J modes go through the same quadrature."""
        return self._value(state, self._quadrature if self._integrands else None)

    def literal(self, state: Array) -> Array:
        """The same with no compiled kernel, for the replay."""
        if not self._integrands:
            return self(state)
        nodes = self._quadrature
        return self._value(state, nodes, nodes.domain.plain_basis(nodes.rules, np.arange(self._J)))

    def quadrature_errors(self, state: Array) -> dict[str, float]:
        """The relative difference from a finer rule, on these states."""
        if not self._integrands:
            return {}
        ours, better = self(state), self._value(state, self._finer)
        sound = np.isfinite(ours + better)
        # A functional that vanishes by symmetry is all rounding.
        size = np.linalg.norm(better[sound]) + 1e-10 * np.linalg.norm(state[:, sound])
        return {"functional": float(np.linalg.norm((ours - better)[sound]) / (size or 1))}

    def failure(self) -> PathOverflowError:
        return PathOverflowError(
            f"`functional` is not finite on a path: '{self._formula.text}'. No path is dropped. "
            "Define it for every u, as in sqrt(max(u, 0)), and let it grow more slowly."
        )

    @cached_property
    def _choice(self) -> RuleChoice:
        # It is integrated once per path, so accuracy costs nothing.
        return RuleChoice(self._equation.space, self._integrands, self._J, self._J, strict=True)

    @cached_property
    def _quadrature(self) -> Quadrature:
        return Quadrature(self._equation.space, self._choice.rules, self._J)

    @cached_property
    def _finer(self) -> Quadrature:
        return Quadrature(self._equation.space, self._choice.finer_rules(), self._J)

    def _value(self, state: Array, nodes: Quadrature | None, basis: Basis | None = None) -> Array:
        values: dict[str, Any] = {"norm": np.sqrt((state**2).sum(axis=0))}
        if nodes is not None:
            padded = np.pad(state, ((0, self._J - len(state)), (0, 0)))
            u = (basis or nodes.solution).synthesise(padded)
            values |= {**nodes.points, "u": u}
            values[INTEGRAL] = lambda inner: nodes.weights @ np.broadcast_to(inner, u.shape)
        return np.broadcast_to(self._formula(values), state.shape[1])


def _integrand(equation: Equation, tree: Tree) -> Integrand:
    survey = Survey(partial(_sampled, tree), tree, equation.space.region, eigenfunctions=0)
    return Integrand("functional", partial(_at_nodes, tree), checked_survey("functional", survey))


def _sampled(tree: Tree, grid: Grid) -> Any:
    with np.errstate(all="ignore"):
        return evaluate(tree, {**grid, "norm": _STAND_IN, INTEGRAL: lambda _: _STAND_IN})


def _at_nodes(tree: Tree, points: Points, time: float, u: Array) -> Array:
    return np.asarray(_sampled(tree, {**points, "u": u}))


def _is_pointwise(tree: Tree) -> bool:
    if isinstance(tree, Call):
        return tree.name != INTEGRAL and any(map(_is_pointwise, tree.arguments))
    return isinstance(tree, str) and tree != "norm"
