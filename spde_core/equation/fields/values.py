"""The variables of formulas at the nodes of a quadrature, each computed when it is first used."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from spde_core.arrays import Array, by_blocks
from spde_core.formulas.trees import Tree, evaluate, names_in
from spde_core.spaces.base import Space
from spde_core.spaces.derivatives import IDENTITY, Derivative
from spde_core.spaces.nodes import Quadrature


class Input(str):
    """A variable that knows how it is computed. No user's formula can have its name by chance."""

    follows_the_state: ClassVar[bool] = True

    def at(self, values: "Values") -> Array:
        """(node, path), or an array that broadcasts to that."""
        raise NotImplementedError


def state_inputs(tree: Tree) -> list[Input]:
    found = (name for name in names_in(tree) if isinstance(name, Input))
    return sorted(name for name in found if name.follows_the_state)


class DiscreteField(Input):
    """A function in the scheme's space, or a derivative of one."""

    derivative: Derivative
    component: int | None = None
    """That of the state, if it is one."""

    def with_derivative(self, derivative: Derivative) -> Self:
        """Return that derivative of the same function, in place of this one."""
        raise NotImplementedError

    def coefficients(self, values: "Values") -> Array:
        """Return those of the function itself, as (row, path)."""
        raise NotImplementedError

    def at(self, values: "Values") -> Array:
        coefficients = self.coefficients(values)
        if self.derivative.has_even_part:
            coefficients = values.space.even_part(self.derivative, coefficients)
        return values.nodes.derivative_values(self.derivative.odd, coefficients, self.component)


class Quantity(DiscreteField):
    """One real component of the state, or a derivative of it."""

    label: str
    component: int

    @classmethod
    def of(cls, label: str, component: int, derivative: Derivative = IDENTITY) -> Self:
        text = f"{label}_{derivative.axes}" if derivative.axes else label
        if derivative.drops_mean:
            text = f"{label} less its mean"
        quantity = cls(f"Δ^{derivative.power} {text}" if derivative.power else text)
        quantity.label, quantity.component, quantity.derivative = label, component, derivative
        return quantity

    def with_derivative(self, derivative: Derivative) -> Self:
        return self.of(self.label, self.component, derivative)

    def coefficients(self, values: "Values") -> Array:
        return values.rows_of(self.component)

    def at(self, values: "Values") -> Array:
        if self.derivative == IDENTITY:
            return values.of_component(self.component)
        return super().at(values)


class Integral(Input):
    """Of a formula over the domain."""

    tree: Tree

    @classmethod
    def of(cls, tree: Tree) -> Self:
        integral = cls(f"the integral of {tree!r}")
        integral.tree = tree
        return integral

    def at(self, values: "Values") -> Array:
        return values.in_the_domain.integral(self.tree)[None]


class Values(dict[str, Any]):
    """For one state at one time. The state may be given by its values `at_nodes`, or both ways."""

    def __init__(
        self,
        nodes: Quadrature,
        time: float,
        space: Space | None = None,
        state: Array | None = None,
        at_nodes: Array | None = None,
    ) -> None:
        super().__init__(t=time)
        self.nodes, self.time, self._space = nodes, time, space
        self._state, self._at_nodes = state, at_nodes
        self._components: dict[int, Array] = {}
        self._shared: Values | None = None
        self._whole: Values | None = None

    def __missing__(self, name: str) -> Any:
        if self._shared is not None:
            return self._shared[name]
        if isinstance(name, Input):
            self[name] = name.at(self)
        elif self._whole is None or name in self.nodes.points:
            self[name] = self.nodes.points[name]
        else:  # a number that does not vary in space, such as the step's length
            self[name] = self._whole[name]
        return self[name]

    def formula(self, tree: Tree) -> Array:
        """(node, path), with one column if the paths do not differ."""
        with np.errstate(all="ignore"):
            result = np.asarray(evaluate(tree, self), dtype=float)
        shape = (self.nodes.count, result.shape[-1] if result.ndim else 1)
        return result if result.shape == shape else np.broadcast_to(result, shape)

    def integral(self, tree: Tree) -> Array:
        """Integrate a formula over the domain, for each path."""
        nodes = self._space.nodes_of_integrals(self.nodes) if self._space else self.nodes
        if nodes is self.nodes:
            return np.asarray(nodes.weights @ self.formula(tree))
        inner = self.moved_to(nodes).formula(tree)
        # The further nodes lie on the boundary, where a formula such as u*log(u) has no value.
        counts = np.isfinite(inner) | (nodes.weights == nodes.weights.max())[:, None]
        return np.asarray(nodes.weights @ np.where(counts, inner, 0))

    def plus(self, further: Mapping[str, Any]) -> "Values":
        """With further variables. What it computes is kept in this one."""
        both = Values(self.nodes, self.time, self._space, self._state, self._at_nodes)
        both.update(further)
        both._shared = self
        return both

    def moved_to(self, nodes: Quadrature) -> "Values":
        """Return the same state at other nodes. Integrals keep the nodes of the domain."""
        moved = Values(nodes, self.time, self._space, self.state)
        moved._whole = self.in_the_domain
        return moved

    def with_nodes_at(self, at_nodes: Array, state: Array | None = None) -> "Values":
        return Values(self.nodes, self.time, self._space, state, at_nodes)

    def nudged(self, share: float) -> "Values":
        """With the state moved by that share of its size."""
        if not share:
            return self
        u = self.at_nodes
        return self.with_nodes_at(u + share * abs(u).max(axis=0), self.state * (1 + share))

    @property
    def space(self) -> Space:
        assert self._space is not None
        return self._space

    @property
    def in_the_domain(self) -> "Values":
        return self if self._whole is None else self._whole

    @property
    def paths(self) -> int:
        return len((self.at_nodes if self._state is None else self._state)[0])

    @cached_property
    def state(self) -> Array:
        if self._state is not None:
            return self._state
        count = len(self.at_nodes) // self.nodes.count
        projected = by_blocks(self.nodes.solution.analyse, self.at_nodes, count)
        return self._space.with_boundary_values(projected) if self._space else projected

    @cached_property
    def at_nodes(self) -> Array:
        """Of all components."""
        if self._at_nodes is not None:
            return self._at_nodes
        parts = [self.of_component(own) for own in range(len(self.state) // self.nodes.rows)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def of_component(self, component: int) -> Array:
        if self._at_nodes is not None:
            return self._at_nodes[component * self.nodes.count :][: self.nodes.count]
        if component not in self._components:
            self._components[component] = self.nodes.solution.synthesise(self.rows_of(component))
        return self._components[component]

    def rows_of(self, component: int) -> Array:
        return self.state[component * self.nodes.rows :][: self.nodes.rows]
