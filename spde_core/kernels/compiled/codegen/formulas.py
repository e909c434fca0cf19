"""A formula in u as vector instructions, made from its tree and never from its text."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

from spde_core.kernels.compiled.codegen import elementary
from spde_core.kernels.compiled.codegen.llvm_functions import Index, Pointer
from spde_core.kernels.compiled.codegen.llvm_vectors import WIDTH, Vector


class Given(NamedTuple):
    """A value that is the same for all paths: an entry of `numbers`, or of a node's `by_node`."""

    by_node: bool
    place: int
    by_lane: bool = False
    """True if the lanes are different nodes of one path, and so have an entry each."""


class Operation(NamedTuple):
    name: str
    arguments: tuple["Program", ...]
    guards: tuple[int, ...] = ()


Program: TypeAlias = Given | Operation | str
"""A formula for the kernels. In a pseudospectral product, its names are `u` and `FACTOR`."""
FACTOR = "the factor"


def takes_factor(program: Program) -> bool:
    if isinstance(program, Operation):
        return any(map(takes_factor, program.arguments))
    return program == FACTOR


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
    **{name: getattr(elementary, name) for name in ("sin", "cos", "exp", "tanh")},
    **{name: _comparison(sign) for name, sign in _SIGNS.items()},
    "square": lambda x: x * x,
    "cube": lambda x: x * x * x,
    "finite": lambda x: x.like(0).unless(abs(x).compared("<", math.inf), x),
    "min": lambda a, b: a.unless(b.compared("<", a), b).undefined_with(a, b),
    "max": lambda a, b: a.unless(b.compared(">", a), b).undefined_with(a, b),
    "where": lambda c, a, b: b.unless(c.compared("!=", 0), a).undefined_with(c),
}
"""Each operation does what its namesake in `formulas.trees` does, for undefined values too."""


def applied(
    program: Program,
    named: Mapping[str, Vector],
    numbers: Pointer,
    by_node: Sequence[Pointer],
    first_lane: Index | int,
) -> Vector:
    """Emit a program. Each named vector has equally many lanes at each node of `by_node`."""
    width = next(iter(named.values())).width

    @cache
    def value_of(part: Program) -> Vector:
        if isinstance(part, str):
            return named[part]
        if isinstance(part, Given) and part.by_lane:
            starts = [row + first_lane + part.place * WIDTH for row in by_node]
            return Vector.joined([start.load(width // len(starts)) for start in starts])
        if isinstance(part, Given):
            rows = by_node if part.by_node else [numbers]
            return Vector.joined([(row + part.place).spread(width // len(rows)) for row in rows])
        arguments = list(map(value_of, part.arguments))
        result = OPERATIONS[part.name](*arguments)
        for index in part.guards:
            result = result.unless(arguments[index].compared("==", 0), 0)
        return result

    return value_of(program)
