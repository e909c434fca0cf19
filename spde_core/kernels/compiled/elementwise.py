"""A formula of several arrays, in one pass over memory."""

from functools import cache
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.kernels.compiled.codegen import formulas
from spde_core.kernels.compiled.codegen.formulas import Program
from spde_core.kernels.compiled.codegen.llvm_functions import INDEX, NUMBERS, LlvmFunction
from spde_core.kernels.compiled.codegen.numba_vectors import call, kernel

_AT_ONCE = 16


@cache
def routine(program: Program, count: int) -> int:
    """Compile a program that names so many inputs by their places, and return its address."""
    code = LlvmFunction(INDEX, INDEX, *[NUMBERS] * (count + 2))
    offset, size, numbers, out, *inputs = code.arguments
    with code.loop(size, _AT_ONCE) as index:
        first = offset + index
        named = {str(place): (array + first).load(_AT_ONCE) for place, array in enumerate(inputs)}
        (out + first).store(formulas.applied(program, named, numbers, [], 0))
    return code.compiled()


def applied(address: int, inputs: Any, numbers: Array) -> Array:
    """Apply a routine to a tuple of contiguous and writable arrays of one shape."""
    _apply(address, inputs, numbers, out := np.empty_like(inputs[0]))  # with NumPy's huge pages
    return np.asarray(out)


@kernel
def _apply(address: int, inputs: Any, numbers: Array, out: Array) -> None:
    shape, size = out.shape, out.size
    for array in inputs:
        if array.shape != shape or size < _AT_ONCE:
            raise ValueError("the arrays do not fit each other")  # nothing below checks the bounds
    call(address, (0, size - size % _AT_ONCE, numbers, out, *inputs))
    if size % _AT_ONCE:  # with some that are done already
        call(address, (size - _AT_ONCE, _AT_ONCE, numbers, out, *inputs))
