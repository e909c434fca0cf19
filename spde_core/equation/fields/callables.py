"""A user's Python function of t, x and the fields, as a variable of a formula."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np

from spde_core.arrays import Array, MaybeComplex
from spde_core.equation.fields.layout import Fields
from spde_core.equation.fields.values import Input, Quantity, Values, state_inputs
from spde_core.equation.functions import (
    call_at_points,
    cartesian,
    read_only,
    require_arguments,
    takes,
)
from spde_core.formulas.derivatives import derivative
from spde_core.formulas.trees import Call, Tree, times, total
from spde_core.spaces.derivatives import IDENTITY

_STEP = 1e-5


class UsersFunction(Input):
    """The values of a user's callable, which may be complex.

    The callable takes each field as an argument of its own, or all in one array whose first axis
    is the field.
    """

    key: str
    function: Callable[..., Any]
    fields: Fields
    takes_one_array: bool

    @classmethod
    def of(cls, key: str, function: Callable[..., Any], fields: Fields) -> Self:
        name = cls(f"the callable {key}")
        name.key, name.function, name.fields = key, function, fields
        count = len(fields.names)
        name.takes_one_array = count > 1 and not takes(function, 2 + count) and takes(function, 3)
        if not name.takes_one_array:
            arguments = ", ".join(("t", "x", *fields.names))
            require_arguments(key, function, arguments, f"np.sin({fields.names[0]})")
        return name

    def at(self, values: Values) -> MaybeComplex:
        u = read_only(self.fields.by_field(values.at_nodes).swapaxes(1, 2))
        x = cartesian(values.nodes.points, u.shape[1:])
        fields = [u] if self.takes_one_array else list(u)
        return call_at_points(
            self.key, self.function, values.time, x, *fields, is_complex=self.fields.is_complex
        )


class Output(Input):
    """The real or the imaginary part of a callable, or its derivative `by` a component."""

    function: UsersFunction
    part: int
    by: int | None

    @classmethod
    def of(cls, function: UsersFunction, part: int, by: int | None = None) -> Self:
        text = f"part {part} of {function}"
        output = cls(text if by is None else f"{text} by {by}")
        output.function, output.part, output.by = function, part, by
        return output

    def at(self, values: Values) -> Array:
        if self.by is None:
            result = values[self.function]
            return np.ascontiguousarray(result.imag if self.part else result.real)
        return _central_difference(partial(self._moved, values), values.of_component(self.by))

    def _moved(self, values: Values, change: Array) -> Array:
        assert self.by is not None
        at_nodes, count = values.at_nodes.copy(), values.nodes.count
        at_nodes[self.by * count :][:count] += change
        return np.asarray(values.with_nodes_at(at_nodes)[Output.of(self.function, self.part)])


def _central_difference(moved: Callable[[Array], Array], u: Array) -> Array:
    """Differentiate a function of u by central differences, whatever the unit of u is.

    `moved` gives the function at u plus a change. Where u is small, the function may still vary on
    the scale 1, as 1 + sin(u) does, or on that of u. A step that suits the former counts unless one
    that suits the latter contradicts it by more than its own rounding.
    """

    def difference(step: Array) -> tuple[Array, Array]:
        ahead, behind = moved(step), moved(-step)
        return (ahead - behind) / (2 * step), 1e-14 * (abs(ahead) + abs(behind)) / step

    largest = abs(u).max(axis=0)
    slope, _ = difference(_STEP * (np.maximum(1, largest / 100) + abs(u)))
    if not (is_small := (largest > 0) & (largest < 0.01)).any():
        return slope
    small_step = _STEP * (np.where(is_small, largest, 1) + abs(u))
    (finer, rounding), (other, _) = difference(small_step), difference(0.7 * small_step)
    # Terms that cancel, as those of 1 − exp(u) do, show their rounding only in this scatter.
    rounding = (rounding + 30 * abs(finer - other)).max(axis=0)
    return np.where(is_small & ~(abs(slope - finer).max(axis=0) <= rounding), finer, slope)


def partial_derivative(tree: Tree, component: int) -> Tree:
    """Differentiate by a component's value at the same point, with 0 where that is undefined."""
    terms = []
    for name in state_inputs(tree):
        if isinstance(name, Output):
            inner = Output.of(name.function, name.part, component)
            terms.append(times(derivative(tree, name), inner))
        elif (
            isinstance(name, Quantity)
            and name.component == component
            and name.derivative == IDENTITY
        ):
            terms.append(derivative(tree, name))
    summed = total(*terms)
    return summed if isinstance(summed, float) else Call("finite", (summed,))
