"""A number φ(t, X) for each path: an observable, or the functional of a mean or a weak error."""

import inspect
import zlib
from collections import Counter
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.equation import Equation
from spde_core.equation.fields.function import (
    integrands,
    read_formula,
    require_derivatives,
    with_one_unknown,
)
from spde_core.equation.fields.operators import Resolver
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.equation.fields.terms import Term
from spde_core.equation.fields.values import DiscreteField, Values, state_inputs
from spde_core.equation.functions import checked_result, require_arguments, takes
from spde_core.errors import InputError, PathOverflowError
from spde_core.formulas.expression import Expression
from spde_core.formulas.trees import (
    AT,
    INTEGRAL,
    Call,
    Tree,
    evaluate,
    names_in,
    substituted,
    subtrees,
)
from spde_core.observers.integrands import SOME_VALUE, FormulaIntegrands
from spde_core.observers.point_values import AtPoint, PointValues, with_point_values
from spde_core.observers.switches import Switch, outcomes, possible_values, switches_in
from spde_core.spaces.derivatives import IDENTITY
from spde_core.spaces.integrands import RuleRequest, require_integrable
from spde_core.spaces.integration import ChosenRule
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.registry import DEFAULT_SPACE
from spde_core.spaces.sizes import Size
from spde_core.usercode.marks import hash_of, unmarked
from spde_core.usercode.repeats import call_and_compare

SQUARED_NORM = "norm**2"


@dataclass(frozen=True)
class NamedCallable:
    function: Callable[..., Any]
    name: str

    def __str__(self) -> str:
        return self.name


Source: TypeAlias = str | NamedCallable


def functional_sources(given: Iterable[str | Callable[[Array], Any]]) -> tuple[Source, ...]:
    """Return each formula once, and each callable under a name of its own."""
    sources, uses = list[Source](), Counter[str]()
    for item in given:
        if callable(item):
            name = getattr(item, "__name__", type(item).__name__).strip("<>")
            uses[name] += 1
            label = name if uses[name] == 1 else f"{name}_{uses[name]}"
            sources.append(NamedCallable(item, f"{label}(c)"))
        elif item not in sources:
            sources.append(item)
    return tuple(sources)


def _takes_time(function: Callable[..., Any]) -> bool:
    """Tell φ(t, c) by its first argument's name, since φ(x, u) has two arguments too."""
    if takes(function, 1) or not takes(function, 2):
        return False
    return next(iter(inspect.signature(unmarked(function)).parameters)) in ("t", "time")


class CallableFunctional:
    """A user's φ(c) or φ(t, c) of the coefficients (path, J), or (path, field, J)."""

    may_hide_events = True

    def __init__(
        self, equation: Equation, source: NamedCallable, spaces: FieldSpaces, key: str
    ) -> None:
        self._takes_time = _takes_time(source.function)
        if not self._takes_time:
            require_arguments(key, source.function, "c", "c[:, 0]**2")
        self._source, self._fields, self._key = source, equation.fields, key
        self._end_time, self._spaces = equation.end_time, spaces
        self.switches: list[Switch] = []
        # Paths and modes differ in number, so that a sum along the wrong axis is refused at once.
        with np.errstate(all="ignore"):
            ranks = np.concatenate([1 + np.arange(space.rows) for space in spaces.by_component])
            paths = min({2, 3, 4} - {spaces.most_rows, len(self._fields.names)})
            self(np.tile(SOME_VALUE / ranks[:, None], paths))

    def identity(self) -> object:
        return hash_of(self._source.function)

    def __call__(self, state: Array, time: float | None = None) -> Array:
        coefficients = self._fields.shown(self._spaces.padded(state)).copy(order="K")
        time = self._end_time if time is None else time
        arguments = (time, coefficients) if self._takes_time else (coefficients,)
        result = call_and_compare(self._key, self._source.function, *arguments, time=time)
        return checked_result(self._key, result, (len(coefficients),), "(path,)")

    literal = __call__

    def outcomes(self, state: Array, time: float | None = None) -> Array:
        return np.zeros(state.shape[1])

    def jumps(self, state: Array) -> list[float]:
        return []

    def possible_values(self, time: float) -> Array | None:
        return None

    def quadrature_errors(self, state: Array, time: float | None = None) -> dict[str, float]:
        return {}

    def failure(self) -> PathOverflowError:
        return PathOverflowError(
            f"`{self._key}` is not finite on a path: {self._source}. No path is dropped. "
            "Define it for all coefficients, and let it grow more slowly."
        )


class FormulaFunctional:
    """A formula in t, `norm` = ‖u‖, integrals such as integral(x*u**2), and values at(u, 0.5).

    The time is the end time unless one is given.
    """

    def __init__(
        self, equation: Equation, source: str, spaces: FieldSpaces, key: str = "functional"
    ) -> None:
        self._spaces, self._key, self._end_time = spaces.interpolants, key, equation.end_time
        self._space, domain = self._spaces.first, equation.domain
        given = equation.fields, domain, equation.parameters, ("norm", "t", AT, *domain.coordinates)
        self._written, parts = read_formula(key, source, *given)
        resolver = Resolver(key, domain, equation.operator.conditions, keeps_integrals=True)
        real, imag = map(resolver.pointwise, parts)
        if not domain.coordinates and state_inputs(real):
            raise InputError(key, "a bare spectrum has no points. Write it in `norm`.")
        require_derivatives(key, [Term(0, IDENTITY, real)], self._spaces)
        _, *sources = integrands(real)  # those of its potentials
        self._has_norm = any("norm" in names_in(tree) for tree in (real, *sources))
        self._has_potentials, self._node_options = bool(sources), equation.node_options
        real, imag = (with_point_values(key, part, domain) for part in (real, imag))
        self._formula = self._written.with_tree(real)
        self._quick = self._written.with_tree(_with_products(real))
        if abs(_at_some_values(imag)) > 1e-12 * abs(_at_some_values(real)):
            cause = f"'{source}' is complex."
            raise InputError(
                key, f"{cause} Take real(...), imag(...) or abs(...) of it.", code="complex"
            )
        if _is_pointwise(real):
            cause = f"'{source}' has a value at each point, not one for the whole field."
            raise InputError(key, f"{cause} Write integral({source}), say.", code="not-a-number")
        calls = (part for part in subtrees(real) if isinstance(part, Call))
        self._inner = [
            substituted(with_one_unknown(tree), {"t": equation.end_time})
            for tree in [call.arguments[0] for call in calls if call.name == INTEGRAL] + sources
        ]
        self.switches, self._at_points = switches_in(real), PointValues(key, real, self._spaces)
        self._fields = [name for name in state_inputs(real) if isinstance(name, DiscreteField)]
        self._integrands = FormulaIntegrands(key, domain, self._inner)
        if not domain.needs_a_mesh:  # a formula may be infinite in the rest of a bounding box
            require_integrable(self._integrands.surveyed)

    def identity(self) -> object:
        return self._written.identity()

    @property
    def tree(self) -> Tree:
        """The formula, in `norm`, integrals, quantities of the state and values at points."""
        return self._quick.tree

    def with_nodes(self, nodes: Quadrature) -> "FormulaFunctional":
        """Return the same functional, with these nodes of its space for any integrals."""
        other = copy(self)
        other._quadrature = nodes if self._inner else None
        return other

    @property
    def is_squared_norm(self) -> bool:
        return self._formula.tree == Call("square", ("norm",))

    @property
    def may_hide_events(self) -> bool:
        """True if it can be constant over a range of states without a comparison to show it."""
        calls = (part for part in subtrees(self._formula.tree) if isinstance(part, Call))
        return any(call.name in ("abs", "floor", "ceil", "FloorDiv") for call in calls)

    def __call__(self, state: Array, time: float | None = None) -> Array:
        """Return a value for each path."""
        return self._value(self._quick, state, time, self._quadrature)

    def outcomes(self, state: Array, time: float | None = None) -> Array:
        """Return the outcomes of the switches, packed into a value for each path."""
        return outcomes(
            self.switches, self._variables(state, time, self._quadrature), state.shape[1]
        )

    def jumps(self, state: Array) -> list[float]:
        """Return by how much each switch could change the value. One in an integral makes 0."""
        values, jumps = self._variables(state, None, self._quadrature), []
        for condition, flipped in self.switches:
            change = 0.0
            if flipped is not None and not _is_pointwise(condition):
                change = evaluate(flipped, values) - self._formula(values)
            jumps.append(float(np.nan_to_num(np.abs(change), posinf=0).max()))
        return jumps

    def possible_values(self, time: float) -> Array | None:
        """Return its values, or the ends of their range, if comparisons alone decide them."""
        if not self.switches:
            return None
        nodes = self._quadrature
        known = {"t": time, **(nodes.points if nodes else {})}
        return possible_values(self._formula.tree, known, nodes.weights if nodes else None)

    def literal(self, state: Array, time: float | None = None) -> Array:
        """Return the values with no compiled kernel, for the replay."""
        return self._value(
            self._formula, state, time, self._quadrature and self._quadrature.plain()
        )

    def quadrature_errors(self, state: Array, time: float | None = None) -> dict[str, float]:
        """Return the relative difference from a finer rule, on these states."""
        if not self._inner:
            return {}
        ours, better = self(state, time), self._value(self._quick, state, time, self._finer)
        sound = np.isfinite(ours + better)
        # A functional that vanishes by symmetry, or as a difference, is all rounding.
        size = np.linalg.norm(better[sound]) + 1e-10 * np.linalg.norm(state[:, sound])
        size += np.linalg.norm(np.nan_to_num(self(state * (1 + 1e-9), time) - ours)[sound])
        difference = float(np.linalg.norm((ours - better)[sound]) / (size or 1))
        return {"functional": max([difference, *self._choice.unresolved.values()])}

    def failure(self) -> PathOverflowError:
        return PathOverflowError(
            f"`{self._key}` is not finite on a path: '{self._formula.text}'. No path is dropped. "
            "Define it for every u, as in sqrt(max(u, 0)), and let it grow more slowly."
        )

    @cached_property
    def _choice(self) -> ChosenRule:
        # It is integrated once per path, so accuracy costs nothing.
        size, grid, options = self._space.size, self._space.grid, self._node_options
        is_odd = self._has_potentials or any(field.derivative.odd for field in self._fields)
        if (size.sides and grid.axes_with("dirichlet")) or (
            is_odd and set(grid.axes) != set(grid.periodic_axes)
        ):
            options = options._replace(allows_midpoints=False)
        request = RuleRequest(self._integrands, size, options, strict=True)
        return self._space.integration.choose(request)

    @cached_property
    def _quadrature(self) -> Quadrature | None:
        return self._space.quadrature(self._choice.rules) if self._inner else None

    @cached_property
    def _finer(self) -> Quadrature:
        return self._space.quadrature(self._choice.finer_rules())

    def _value(
        self, formula: Expression, state: Array, time: float | None, nodes: Quadrature | None
    ) -> Array:
        return np.broadcast_to(formula(self._variables(state, time, nodes)), state.shape[1])

    def _variables(
        self, state: Array, time: float | None, nodes: Quadrature | None
    ) -> dict[str, Any]:
        time = self._end_time if time is None else time
        known: dict[str, Any] = {"t": time}
        if self._has_norm:
            coordinates = self._spaces.orthonormal(state)
            known["norm"] = np.sqrt((coordinates**2).sum(axis=0))
        if nodes is None:
            return known | self._at_points(state, None)
        values, shape = Values(nodes, time, self._spaces, state), (nodes.count, state.shape[1])
        values.update(known)
        values.update(self._at_points(state, values))
        values[INTEGRAL] = lambda inner: nodes.weights @ np.broadcast_to(inner, shape)
        return values


Functional: TypeAlias = FormulaFunctional | CallableFunctional


def make_functional(
    equation: Equation, source: Source, spaces: FieldSpaces, key: str = "functional"
) -> Functional:
    if isinstance(source, str):
        return FormulaFunctional(equation, source, spaces, key)
    return CallableFunctional(equation, source, spaces.interpolants, key)


def is_squared_norm(equation: Equation, source: Source) -> bool:
    """Tell whether a functional is ‖u‖², for an equation that the spectral space takes."""
    if equation.numbers.followers_in(source):
        return False
    spaces = equation.operator.spaces(DEFAULT_SPACE, Size(1))
    return isinstance(source, str) and FormulaFunctional(equation, source, spaces).is_squared_norm


def _at_some_values(tree: Tree) -> float:
    names = sorted(names_in(tree) - {INTEGRAL})
    values: dict[str, Any] = {
        name: SOME_VALUE + zlib.crc32(name.encode()) / 2**34 for name in names
    }
    with np.errstate(all="ignore"):
        return float(evaluate(tree, values | {INTEGRAL: lambda inner: inner}))


def _is_pointwise(tree: Tree) -> bool:
    if isinstance(tree, Call):
        return tree.name != INTEGRAL and any(map(_is_pointwise, tree.arguments))
    return isinstance(tree, str) and tree not in ("norm", "t") and not isinstance(tree, AtPoint)


def _with_products(tree: Tree) -> Tree:
    """Put products in place of even powers, for which NumPy takes ten times as long."""
    if not isinstance(tree, Call):
        return tree
    base, *others = map(_with_products, tree.arguments)
    if tree.name == "Pow" and others[0] in (4, 6, 8):
        half = Call("cube" if others[0] == 6 else "square", (base,))
        return Call("square", (Call("square", (half,)) if others[0] == 8 else half,))
    return tree._replace(arguments=(base, *others))
