"""A Numba type for one value of eight paths, held in vector registers.

The compiler does not vectorise a butterfly by itself, since it cannot tell that its rows are
distinct. On narrower hardware LLVM splits the vectors.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
from numba import njit, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from spde_core.arrays import Array
from spde_core.kernels.formulas import SIGNATURE
from spde_core.kernels.vectors import DOUBLES, WIDTH, spread_value

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Decorator(Protocol):
    def __call__(self, function: _Function) -> _Function: ...


def kernel(function: _Function) -> _Function:
    compiled: _Function
    try:
        compiled = njit(cache=True, nogil=True, no_cfunc_wrapper=True, error_model="numpy")(
            function
        )
    except RuntimeError:  # no folder that Numba could keep its cache in is writable
        compiled = njit(nogil=True, no_cfunc_wrapper=True, error_model="numpy")(function)
    return compiled


# For what only kernels call. Without the wrappers for Python it compiles in half the time, and
# without counting references LLVM can inline it. It cannot allocate.
_unwrapped = partial(
    njit, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, error_model="numpy"
)
inner: _Decorator = _unwrapped(forceinline=True)
# For what is called from two places, and too long to compile twice.
shared: _Decorator = _unwrapped()

LANES = WIDTH


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


LANES_TYPE = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, DOUBLES)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), DOUBLES.as_pointer())


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Eight values of a contiguous array, from a flat offset. Nothing checks the bounds."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return LANES_TYPE(array, types.intp), code


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, LANES_TYPE), code


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    """A number in every lane."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return spread_value(builder, arguments[0])

    return LANES_TYPE(types.float64), code


@intrinsic
def entry(typing: Any, array: Any, offset: Any) -> Any:
    """One value of a contiguous array in every lane, from a flat offset."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return spread_value(builder, builder.load(builder.gep(data, [arguments[1]])))

    return LANES_TYPE(array, types.intp), code


@intrinsic
def apply_formula(
    typing: Any, address: Any, values: Any, nodes: Any, numbers: Any, by_node: Any, line: Any
) -> Any:
    """Calls a loop of `formulas`, with one line of `by_node`."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        own, given, table = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (1, 3, 4)
        )
        entries = builder.extract_value(table.shape, 2)
        start = builder.gep(
            table.data, [builder.mul(builder.mul(arguments[5], arguments[2]), entries)]
        )
        function = builder.inttoptr(arguments[0], SIGNATURE.as_pointer())
        builder.call(function, [own.data, arguments[2], given.data, start, entries])
        return context.get_dummy_value()

    return types.none(types.intp, values, types.intp, numbers, by_node, types.intp), code


def _define(operation: Any, instruction: str) -> None:
    """Straight to an instruction: an overload would be compiled, which takes far longer."""

    @type_callable(operation)
    def typing(context: Any) -> Any:
        return lambda left, right: LANES_TYPE if left == right == LANES_TYPE else None

    @lower_builtin(operation, _Lanes, _Lanes)
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=("contract",))


@type_callable(operator.neg)
def _negation_type(context: Any) -> Any:
    return lambda value: LANES_TYPE if value == LANES_TYPE else None


@lower_builtin(operator.neg, _Lanes)
def _negation(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.fneg(arguments[0])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@inner
def load_times(values: Array, factor: Array, offset: int) -> Any:
    """An empty factor stands for 1."""
    return load(values, offset) * load(factor, offset) if factor.size else load(values, offset)


def checked(values: Array, rows: int) -> Array:
    """An array that is safe to hand to `load`."""
    if len(values) != rows:
        raise ValueError(f"expected {rows} rows, not {len(values)}")
    return np.ascontiguousarray(values, dtype=float)


@kernel
def aligned(size: int) -> Any:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    memory = np.empty(size + LANES)
    skip = (-np.int64(memory.ctypes.data) // 8) % LANES
    return memory[skip : skip + size]
