"""The functional φ of a weak error E φ(X(T)) − E φ(X̂(T))."""

import uuid
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from spde_core.arrays import Array
from spde_core.errors import InputError, PathOverflowError
from spde_core.model.domains.base import Basis
from spde_core.model.equation import Equation
from spde_core.model.expression import Expression
from spde_core.model.functions import Points, checked_result, checked_survey, require_arguments
from spde_core.model.quadrature import Quadrature
from spde_core.model.region import Grid
from spde_core.model.resolution.choice import Integrand, RuleChoice
from spde_core.model.resolution.survey import Survey
from spde_core.model.trees import INTEGRAL, Call, Tree, evaluate, subtrees

SQUARED_NORM = "norm**2"
_STAND_IN = 0.7


@dataclass(frozen=True)
class NamedCallable:
    function: Callable[[Array], Any]
    name: str
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Nothing shows whether a user's code has changed, so no two of these are alike."""

    def __str__(self) -> str:
        return self.name


Source: TypeAlias = str | NamedCallable


def functional_sources(given: Iterable[str | Callable[[Array], Any]]) -> tuple[Source, ...]:
    """Each formula once, and each callable under a name of its own."""
    sources, uses = list[Source](), Counter[str]()
    for item in given:
        if callable(item):
            name = getattr(item, "__name__", type(item).__name__).strip("<>")
            uses[name] += 1
            sources.append(NamedCallable(item, name + f"_{uses[name]}" * (uses[name] > 1) + "(c)"))
        elif item not in sources:
            sources.append(item)
    return tuple(sources)


class CallableFunctional:
    """A user's φ(c) of the coefficients (path, J). States with fewer modes are filled with 0."""

    def __init__(self, source: NamedCallable, J: int) -> None:
        require_arguments("functional", source.function, "c", "c[:, 0]**2")
        self._source, self._J = source, J
        # Paths and modes differ in number, so that a sum along the wrong axis is refused at once.
        with np.errstate(all="ignore"):
            self(np.broadcast_to(_STAND_IN / np.arange(1, J + 1)[:, None], (J, 2 + (J == 2))))

    def identity(self) -> object:
        return self._source.token

    def __call__(self, state: Array) -> Array:
        coefficients = np.pad(state, ((0, self._J - len(state)), (0, 0))).T
        result = self._source.function(coefficients)
        return checked_result("functional", result, (len(coefficients),), "(path,)")

    literal = __call__

    def quadrature_errors(self, state: Array) -> dict[str, float]:
        return {}

    def failure(self) -> PathOverflowError:
        return PathOverflowError(
            f"`functional` is not finite on a path: {self._source}. No path is dropped. "
            "Define it for all coefficients, and let it grow more slowly."
        )


class FormulaFunctional:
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


Functional: TypeAlias = FormulaFunctional | CallableFunctional


def make_functional(equation: Equation, source: Source, J: int) -> Functional:
    if isinstance(source, str):
        return FormulaFunctional(equation, source, J)
    return CallableFunctional(source, J)


def is_squared_norm(equation: Equation, source: Source) -> bool:
    return isinstance(source, str) and FormulaFunctional(equation, source, 1).is_squared_norm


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
