"""A formula in u as one loop of machine code, made from its tree and never from its text."""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeAlias

from llvmlite import binding, ir
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from spde_core.kernels import vectors
from spde_core.kernels.vectors import DOUBLES, WIDTH, Vector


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

_NUMBERS = ir.DoubleType().as_pointer()
_COUNT = ir.IntType(64)
SIGNATURE = ir.FunctionType(ir.VoidType(), [_NUMBERS, _COUNT, _NUMBERS, _NUMBERS, _COUNT])
"""(values, nodes, numbers, by_node, entries per node). It overwrites the values (node, 8)."""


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


def processor() -> tuple[str, str]:
    """The name and the features of the one that Numba compiles for."""
    _, name, features = cpu_target.target_context.codegen().magic_tuple()
    return name, features


def address_of(program: Program) -> int:
    """Formulas that differ only in their numbers share their code."""
    with global_compiler_lock:  # LLVM is not safe in threads
        return int(_engine_for(program).get_function_address("formula"))


@cache
def _engine_for(program: Program) -> Any:
    name, features = processor()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(cpu=name, features=features, opt=2, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(_loop(program))), machine)
    engine.finalize_object()
    return engine


def _loop(program: Program) -> Any:
    function = ir.Function(ir.Module(), SIGNATURE, "formula")
    values, nodes, numbers, by_node, stride = function.args
    entry, body, end = (function.append_basic_block(name) for name in ("entry", "body", "end"))
    before, builder = ir.IRBuilder(entry), ir.IRBuilder(body)
    node = builder.phi(_COUNT)
    place = builder.gep(values, [builder.mul(node, _COUNT(WIDTH))])
    place = builder.bitcast(place, DOUBLES.as_pointer())
    u = Vector(builder, builder.load(place, align=8))

    @cache
    def value_of(part: Program) -> Vector:
        if isinstance(part, str):
            return u
        if isinstance(part, Given) and part.by_node:
            offset = builder.add(builder.mul(node, stride), _COUNT(part.place))
            return Vector(builder, _spread(builder, builder.gep(by_node, [offset])))
        if isinstance(part, Given):
            return Vector(builder, _spread(before, before.gep(numbers, [_COUNT(part.place)])))
        arguments = list(map(value_of, part.arguments))
        result = OPERATIONS[part.name](*arguments)
        for index in part.guards:
            result = result.unless(arguments[index].compared("==", 0), 0)
        return result

    builder.store(value_of(program).value, place, align=8)
    following = builder.add(node, _COUNT(1))
    node.add_incoming(_COUNT(0), entry)
    node.add_incoming(following, builder.block)
    builder.cbranch(builder.icmp_signed("<", following, nodes), body, end)
    before.branch(body)
    ir.IRBuilder(end).ret_void()
    return function.module


def _spread(builder: Any, pointer: Any) -> Any:
    return vectors.spread_value(builder, builder.load(pointer))
