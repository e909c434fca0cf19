"""The variables of formulas at the nodes of a quadrature, each computed when it is first used."""

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np

from spde_core.arrays import Array, Rows
from spde_core.equation.fields.spaces import FieldSpaces, at_the_same_nodes
from spde_core.formulas.trees import Motion, Tree, evaluate, motions_in, names_in
from spde_core.spaces.base import Space
from spde_core.spaces.derivatives import IDENTITY, Derivative
from spde_core.spaces.nodes import Quadrature

INCREMENT, LENGTH = "the increment", "the length"
"""The names of ΔW and Δt in a formula for a whole step. No user's formula can have them.

A step's terms have an `Increment` for each motion. If there is only one, `scalar_tree` renames it
to `INCREMENT` for the fused kernels.
"""

Motions = Mapping[str, Array]
"""The values (1, path) at one time of the Brownian motions that f and g name."""
AT_REST: Motions = MappingProxyType({})
"""Every motion is 0, as it is at t = 0. Trials on made-up states take this too."""


def of_paths(motions: Motions, paths: Rows) -> Motions:
    return {name: values[:, paths] for name, values in motions.items()}


class Input(str):
    """A variable that knows how it is computed. No user's formula can have its name by chance."""

    follows_the_state: ClassVar[bool] = True
    """False if it is the same for all paths."""

    def at(self, values: "Values") -> Array:
        """Compute the variable as (node, path), or as an array that broadcasts to that."""
        raise NotImplementedError


def state_inputs(tree: Tree) -> list[Input]:
    """List the variables of a formula that differ from path to path."""
    inputs = (name for name in names_in(tree) if isinstance(name, Input))
    return sorted(name for name in inputs if name.follows_the_state)


class DiscreteField(Input):
    """A function in the scheme's space, or a derivative of one."""

    derivative: Derivative
    component: int | None = None
    """The component of the state that the function is, if it is one."""

    @property
    def home(self) -> int:
        """The component in whose space the function lies, and whose kind of conditions it meets."""
        assert self.component is not None
        return self.component

    def with_derivative(self, derivative: Derivative) -> Self:
        """Return that derivative of the same function, in place of this one."""
        raise NotImplementedError

    def coefficients(self, values: "Values") -> Array:
        """Return the coefficients (row, path) of the function itself."""
        raise NotImplementedError

    def at(self, values: "Values") -> Array:
        space, coefficients = values.spaces.by_component[self.home], self.coefficients(values)
        if self.derivative.has_even_part:
            coefficients = space.derivatives.even_part(self.derivative, coefficients)
        nodes = values.nodes_of(self.home)
        return nodes.derivative_values(self.derivative.odd, coefficients, self.component)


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
    """The integral of a formula over the domain."""

    tree: Tree

    @classmethod
    def of(cls, tree: Tree) -> Self:
        integral = cls(f"the integral of {tree!r}")
        integral.tree = tree
        return integral

    def at(self, values: "Values") -> Array:
        return values.in_the_domain.integral(self.tree)[None]


class Increment(Input):
    """One real part of one motion's Wiener increment at the nodes. The noise supplies it."""

    @classmethod
    def of(cls, motion: int, part: int) -> Self:
        return cls(f"the increment {motion}, part {part}")


class MotionValue(Input, Motion):
    """brownian(ℓ) in f or g. It differs from path to path, and so counts as a part of the state."""

    def at(self, values: "Values") -> Array:
        return values.motions.get(self, np.zeros((1, 1)))


def motion_values(*trees: Tree) -> dict[str, Tree]:
    """Return the variable of f and g for each Brownian motion that the parser has left in trees."""
    return {name: MotionValue.of(name.level, name.motion) for name in motions_in(*trees)}


class Values(dict[str, Any]):
    """One state at one time, as a mapping from the names in formulas to arrays (node, path).

    The state is given by its coefficients, by its values `at_nodes`, or both ways. There are no
    nodes if no formula needs any.
    """

    _shared: "Values | None" = None
    """The values that these extend by further variables."""
    _in_the_domain: "Values | None" = None
    """The same state at the nodes of the domain, if these lie elsewhere."""
    _space_of_the_nodes: Space | None = None
    """The space whose functions `nodes` has, if that is not the first."""

    def __init__(
        self,
        nodes: Quadrature | None,
        time: float,
        spaces: FieldSpaces | None = None,
        state: Array | None = None,
        at_nodes: Array | None = None,
        motions: Motions = AT_REST,
    ) -> None:
        self["t"] = self.time = time
        self.motions = motions
        self._nodes, self._spaces = nodes, spaces
        self._state, self._at_nodes = state, at_nodes
        self._components: dict[int, Array] = {}

    def __missing__(self, name: str) -> Any:
        if self._shared is not None:
            return self._shared[name]
        if isinstance(name, Input):
            self[name] = name.at(self)
        elif self._in_the_domain is None or name in self.nodes.points:
            self[name] = self.nodes.points[name]
        else:  # a number that does not vary in space, such as the step's length
            self[name] = self._in_the_domain[name]
        return self[name]

    def formula(self, tree: Tree) -> Array:
        """Evaluate a formula as (node, path), with one column if the paths do not differ.

        This is the definition of f and g at the nodes. Compiled kernels only accelerate it.
        """
        with np.errstate(all="ignore"):
            result = np.asarray(evaluate(tree, self), dtype=float)
        shape = (self.nodes.count, result.shape[-1] if result.ndim else 1)
        return result if result.shape == shape else np.broadcast_to(result, shape)

    def integral(self, tree: Tree) -> Array:
        """Integrate a formula over the domain, for each path."""
        if self._spaces is None:
            return np.asarray(self.nodes.weights @ self.formula(tree))
        # A formula in the fields of one grid is integrated on that grid.
        fields = [name for name in state_inputs(tree) if isinstance(name, DiscreteField)]
        spaces = {self._spaces.by_component[field.home] for field in fields}
        space = spaces.pop() if len(spaces) == 1 else self._spaces.first
        of_space = self.nodes_of(self._spaces.by_component.index(space))
        nodes = space.derivatives.nodes_of_integrals(of_space)
        if nodes is of_space:
            return np.asarray(nodes.weights @ nodes.counted(self.formula(tree)))
        integrand = self.moved_to(nodes, space).formula(tree)
        # The further nodes lie on the boundary, where a formula such as u*log(u) has no value.
        counts = np.isfinite(integrand) | (nodes.weights == nodes.weights.max())[:, None]
        return np.asarray(nodes.weights @ np.where(counts, integrand, 0))

    def plus(self, further: Mapping[str, Any]) -> "Values":
        """Return the same state with further variables. Both share what either computes."""
        extended = Values(
            self._nodes, self.time, self._spaces, self._state, self._at_nodes, self.motions
        )
        extended.update(further)
        extended._shared = self
        return extended

    def moved_to(self, nodes: Quadrature, space: Space | None = None) -> "Values":
        """Return the same state at other nodes, which have the functions of that space.

        By default that is the first space. Integrals keep the nodes of the domain.
        """
        moved = Values(nodes, self.time, self._spaces, self.state, motions=self.motions)
        moved._in_the_domain, moved._space_of_the_nodes = self.in_the_domain, space
        return moved

    def with_nodes_at(self, at_nodes: Array, state: Array | None = None) -> "Values":
        """Return another state at the same time, given by its values at the nodes."""
        return Values(self.nodes, self.time, self._spaces, state, at_nodes, self.motions)

    def nudged(self, share: float) -> "Values":
        """Return the state moved by that share of its size."""
        if not share:
            return self
        u = self.at_nodes
        return self.with_nodes_at(u + share * abs(u).max(axis=0), self.state * (1 + share))

    @property
    def nodes(self) -> Quadrature:
        assert self._nodes is not None
        return self._nodes

    @property
    def spaces(self) -> FieldSpaces:
        assert self._spaces is not None
        return self._spaces

    @property
    def in_the_domain(self) -> "Values":
        return self if self._in_the_domain is None else self._in_the_domain

    @property
    def is_given_at_nodes(self) -> bool:
        return self._at_nodes is not None

    @property
    def paths(self) -> int:
        return int((self.at_nodes if self._state is None else self._state).shape[1])

    @property
    def state(self) -> Array:
        """The coefficients (row, path). Values at the nodes are projected for them."""
        if self._state is None:
            projected = self.spaces.projected(self.nodes, self.at_nodes)
            self._state = self.spaces.with_boundary_values(projected, self.time)
        return self._state

    @cached_property
    def at_nodes(self) -> Array:
        """The values of all components, one below the other."""
        if self._at_nodes is not None:
            return self._at_nodes
        blocks = [self.of_component(component) for component in range(self.spaces.components)]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def of_component(self, component: int) -> Array:
        """Return the values (node, path) of one component."""
        if self._at_nodes is not None:
            return self._at_nodes[component * self.nodes.count :][: self.nodes.count]
        if component not in self._components:
            basis = self.nodes_of(component).solution
            self._components[component] = basis.synthesise(self.rows_of(component))
        return self._components[component]

    def rows_of(self, component: int) -> Array:
        """Return the coefficients (row, path) of one component."""
        return self.state[self.spaces.blocks[component]]

    def nodes_of(self, component: int) -> Quadrature:
        """Return the nodes with the functions of that component's space."""
        space = self.spaces.by_component[component]
        if space is (self._space_of_the_nodes or self.spaces.first):
            return self.nodes
        return at_the_same_nodes(space, self.nodes)
