"""A user's Python function of t, x and the fields, as a variable of a formula."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from spde_core.arrays import Array, MaybeComplex
from spde_core.equation.fields.layout import Fields
from spde_core.equation.fields.values import Input, Quantity, Values, state_inputs
from spde_core.equation.functions import (
    called,
    cartesian,
    checked_result,
    read_only,
    require_arguments,
    takes,
)
from spde_core.formulas.derivatives import derivative
from spde_core.formulas.trees import Call, Tree, times, total
from spde_core.spaces.derivatives import IDENTITY


class UsersFunction(Input):
    """Its values, which may be complex. It takes each field as an argument of its own, or all in
    one array whose first axis is the field."""

    key: str
    function: Callable[..., Any]
    fields: Fields
    takes_one_array: bool

    @classmethod
    def of(cls, key: str, function: Callable[..., Any], fields: Fields) -> Self:
        own = cls(f"the callable {key}")
        own.key, own.function, own.fields = key, function, fields
        count = len(fields.names)
        own.takes_one_array = count > 1 and not takes(function, 2 + count) and takes(function, 3)
        if not own.takes_one_array:
            first = fields.names[0]
            require_arguments(
                key, function, ", ".join(("t", "x", *fields.names)), f"np.sin({first})"
            )
        return own

    def at(self, values: Values) -> MaybeComplex:
        u = read_only(self.fields.by_field(values.at_nodes).swapaxes(1, 2))
        x = cartesian(values.nodes.points, u.shape[1:])
        result = called(
            self.key, self.function, values.time, x, *([u] if self.takes_one_array else u)
        )
        return checked_result(self.key, result, u.shape[1:], "that of u", self.fields.is_complex).T


class Output(Input):
    """Its real or its imaginary part, or the central difference of that `by` a component."""

    function: UsersFunction
    part: int
    by: int | None

    @classmethod
    def of(cls, function: UsersFunction, part: int, by: int | None = None) -> Self:
        output = cls(f"part {part} of {function}" + f" by {by}" * (by is not None))
        output.function, output.part, output.by = function, part, by
        return output

    def at(self, values: Values) -> Array:
        if self.by is None:
            result = values[self.function]
            return np.ascontiguousarray(result.imag if self.part else result.real)
        own, count = Output.of(self.function, self.part), values.nodes.count
        h = 1e-5 * (1 + abs(values.of_component(self.by)))
        step = np.zeros(values.at_nodes.shape)
        step[self.by * count :][:count] = h
        ahead, behind = (
            values.with_nodes_at(values.at_nodes + move)[own] for move in (step, -step)
        )
        return np.asarray((ahead - behind) / (2 * h))


def by_component(tree: Tree, component: int) -> Tree:
    """The derivative by that component's value at the same point, and 0 where there is none."""
    terms = []
    for name in state_inputs(tree):
        if isinstance(name, Output):
            inner = Output.of(name.function, name.part, component)
            terms.append(times(derivative(tree, name), inner))
        elif isinstance(name, Quantity) and (name.component, name.derivative) == (
            component,
            IDENTITY,
        ):
            terms.append(derivative(tree, name))
    slope = total(*terms)
    return slope if isinstance(slope, float) else Call("finite", (slope,))
