"""A Numba type for one value of eight paths, held in vector registers.

The compiler does not vectorise a butterfly by itself, since it cannot tell that its rows are
distinct. On narrower hardware LLVM splits the vectors.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
from llvmlite import ir
from numba import cfunc, njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from spde_core.arrays import Array
from spde_core.kernels.formulas import SIGNATURE, processor
from spde_core.kernels.vectors import WIDTH, spread_value

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Decorator(Protocol):
    def __call__(self, function: _Function) -> _Function: ...


def _cached(compiler: Any, function: Callable[..., Any], **options: Any) -> Any:
    try:
        return compiler(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # no folder that Numba could keep its cache in is writable
        return compiler(error_model="numpy", **options)(function)


def kernel(function: _Function) -> _Function:
    compiled: _Function = _cached(njit, function, nogil=True, no_cfunc_wrapper=True)
    return compiled


def routine(function: Callable[..., None], *argument_types: Any) -> Any:
    """Compiled at once. A kernel can `call` its `address`, and so need not be compiled with it."""
    return _cached(partial(cfunc, types.void(*argument_types)), function, _nrt=False)


# For what only kernels call. Without the wrappers for Python it compiles in half the time, and
# without counting references LLVM can inline it. It cannot allocate.
_unwrapped = partial(
    njit, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, error_model="numpy"
)
inner: _Decorator = _unwrapped(forceinline=True)
# For what is called from two places, and too long to compile twice.
shared: _Decorator = _unwrapped()

LANES = WIDTH
HAS_WIDE_REGISTERS = "+avx512f" in processor()[1]
PART = LANES if HAS_WIDE_REGISTERS else LANES // 2
"""A kernel that holds many values at once takes so many lanes at a time, to fit the registers."""


class _Lanes(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(name=f"Lanes({width})")
        self.vector = ir.VectorType(ir.DoubleType(), width)


LANES_TYPE = _Lanes(LANES)


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.vector)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


def _readers(lanes: _Lanes) -> tuple[Any, Any, Any]:
    @intrinsic
    def load(typing: Any, array: Any, offset: Any) -> Any:
        """Consecutive values of a contiguous array, from a flat offset. No bounds are checked."""

        def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = _address(context, builder, signature, arguments)
            return builder.load(builder.bitcast(address, lanes.vector.as_pointer()), align=8)

        return lanes(array, types.intp), code

    @intrinsic
    def entry(typing: Any, array: Any, offset: Any) -> Any:
        """One value of a contiguous array in every lane, from a flat offset."""

        def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            value = builder.load(_address(context, builder, signature, arguments))
            return spread_value(builder, value, lanes.vector)

        return lanes(array, types.intp), code

    @intrinsic
    def spread(typing: Any, value: Any) -> Any:
        """A number in every lane."""

        def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return spread_value(builder, arguments[0], lanes.vector)

        return lanes(types.float64), code

    return load, entry, spread


load, entry, spread = _readers(LANES_TYPE)
load_part, entry_part, spread_part = _readers(_Lanes(PART))


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, value.vector.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), code


@intrinsic
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Calls a `routine` with a tuple of arguments. Nothing checks that their types are its own."""

    def code(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        values = cgutils.unpack_tuple(builder, given[1])
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(given[0], function.as_pointer()), values)
        return context.get_dummy_value()

    return types.none(types.intp, arguments), code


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
        return lambda left, right: left if isinstance(left, _Lanes) and left == right else None

    @lower_builtin(operation, _Lanes, _Lanes)
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=("contract",))


@type_callable(operator.neg)
def _negation_type(context: Any) -> Any:
    return lambda value: value if isinstance(value, _Lanes) else None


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
