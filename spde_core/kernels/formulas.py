"""A formula in u as vector instructions, made from its tree and never from its text."""

import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

from spde_core.kernels import vectors
from spde_core.kernels.routines import Place
from spde_core.kernels.vectors import Vector


class Given(NamedTuple):
    """A value that is the same for all paths: an entry of `numbers`, or of a node's `by_node`."""

    by_node: bool
    place: int


class Operation(NamedTuple):
    name: str
    arguments: tuple["Program", ...]
    guards: tuple[int, ...] = ()


Program: TypeAlias = Given | Operation | str
"""The one name that it may have is `u`."""


def _comparison(sign: str) -> Callable[[Vector, Vector], Vector]:
    return lambda a, b: a.like(0).unless(a.compared(sign, b), 1).undefined_with(a + b)


def _sign(x: Vector) -> Vector:
    return abs(x).unless(x.compared(">", 0), 1).unless(x.compared("<", 0), -1)


def _heaviside(x: Vector, at_zero: Vector) -> Vector:
    return (
        x.unless(x.compared(">", 0), 1)
        .unless(x.compared("<", 0), 0)
        .unless(x.compared("==", 0), at_zero)
    )


_SIGNS = {"Lt": "<", "LtE": "<=", "Gt": ">", "GtE": ">=", "Eq": "==", "NotEq": "!="}
OPERATIONS: dict[str, Callable[..., Vector]] = {
    **{"Add": operator.add, "Sub": operator.sub, "Mult": operator.mul, "Div": operator.truediv},
    **{"USub": operator.neg, "abs": operator.abs, "sign": _sign, "heaviside": _heaviside},
    **{name: operator.methodcaller("call", name) for name in ("sqrt", "floor", "ceil")},
    **{"sin": vectors.sin, "cos": vectors.cos, "exp": vectors.exp, "tanh": vectors.tanh},
    **{name: _comparison(sign) for name, sign in _SIGNS.items()},
    "square": lambda x: x * x,
    "cube": lambda x: x * x * x,
    "min": lambda a, b: a.unless(b.compared("<", a), b).undefined_with(a, b),
    "max": lambda a, b: a.unless(b.compared(">", a), b).undefined_with(a, b),
    "where": lambda c, a, b: b.unless(c.compared("!=", 0), a).undefined_with(c),
}
"""Each does what its namesake in `model.trees` does, for undefined values too."""


def applied(program: Program, u: Vector, numbers: Place, by_node: Sequence[Place]) -> Vector:
    """`u` holds equally many paths at each of the nodes whose entries are given."""

    @cache
    def value_of(part: Program) -> Vector:
        if isinstance(part, str):
            return u
        if isinstance(part, Given):
            rows = by_node if part.by_node else [numbers]
            return Vector.joined([(row + part.place).spread(u.width // len(rows)) for row in rows])
        arguments = list(map(value_of, part.arguments))
        result = OPERATIONS[part.name](*arguments)
        for index in part.guards:
            result = result.unless(arguments[index].compared("==", 0), 0)
        return result

    return value_of(program)
