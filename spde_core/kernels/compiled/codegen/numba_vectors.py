"""A Numba type for one value of eight paths, held in vector registers.

The compiler does not vectorise these loops by itself, since it cannot tell that their rows are
distinct. On narrower hardware LLVM splits the vectors.
"""

import operator
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Protocol, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from spde_core.arrays import Array
from spde_core.kernels.compiled.codegen.disk_cache import KernelCache
from spde_core.kernels.compiled.codegen.llvm_functions import Index, Pointer
from spde_core.kernels.compiled.codegen.llvm_vectors import WIDTH, Vector, doubles, spread_value

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Decorator(Protocol):
    def __call__(self, function: _Function) -> _Function: ...


def kernel(function: _Function) -> _Function:
    compiled: Any = njit(nogil=True, no_cfunc_wrapper=True, error_model="numpy")(function)
    with suppress(RuntimeError):  # no folder that Numba could keep its cache in is writable
        compiled._cache = KernelCache(function)
    return cast(_Function, compiled)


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
        super().__init__(manager, numba_type, doubles())


def _place(context: Any, builder: Any, signature: Any, arguments: Any) -> Pointer:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return Pointer(builder, data) + Index(builder, arguments[1])


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Load eight values of a contiguous array from a flat offset. No bounds are checked."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _place(context, builder, signature, arguments).load(LANES).value

    return LANES_TYPE(array, types.intp), code


@intrinsic
def entry(typing: Any, array: Any, offset: Any) -> Any:
    """Load one value of a contiguous array into every lane, from a flat offset."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _place(context, builder, signature, arguments).spread(LANES).value

    return LANES_TYPE(array, types.intp), code


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    """Put a number into every lane."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return spread_value(builder, arguments[0])

    return LANES_TYPE(types.float64), code


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _place(context, builder, signature, arguments).store(Vector(builder, arguments[2]))
        return context.get_dummy_value()

    return types.none(array, types.intp, value), code


@intrinsic
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call a `LlvmFunction` with whole numbers and arrays. Nothing checks that they suit it."""

    def code(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, given[1]), strict=True)
        ]
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(given[0], function.as_pointer()), values)
        return context.get_dummy_value()

    return types.none(types.intp, arguments), code


def _define(operation: Any, instruction: str) -> None:
    """Map an operator to one instruction. An overload would take far longer to compile."""

    @type_callable(operation)
    def typing(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, _Lanes) and left == right else None

    @lower_builtin(operation, _Lanes, _Lanes)
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=("contract",))


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@inner
def load_times(values: Array, factor: Array, offset: int) -> Any:
    """Load eight values times their factors. An empty factor stands for 1."""
    return load(values, offset) * load(factor, offset) if factor.size else load(values, offset)


def checked(values: Array, rows: int) -> Array:
    """Return the values as an array that is safe to hand to `load`."""
    if len(values) != rows:
        raise ValueError(f"expected {rows} rows, not {len(values)}")
    return np.ascontiguousarray(values, dtype=float)


@kernel
def aligned(size: int) -> Any:
    """Return an empty array that starts on a cache line, so that no vector straddles two."""
    memory = np.empty(size + LANES)
    skip = (-np.int64(memory.ctypes.data) // 8) % LANES
    return memory[skip : skip + size]
