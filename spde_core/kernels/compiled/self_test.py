"""A small sum through every private part of Numba that the kernels use."""

import numpy as np

from spde_core.arrays import Array
from spde_core.kernels.compiled.codegen.llvm_functions import NUMBERS, LlvmFunction
from spde_core.kernels.compiled.codegen.numba_vectors import (
    LANES,
    aligned,
    call,
    entry,
    kernel,
    load_times,
    spread,
    store,
)
from spde_core.kernels.compiled.small_matrices import TILE, product


def run() -> None:
    """Raise an error if one of those parts of Numba has moved or changed."""
    code = LlvmFunction(NUMBERS)
    (values,) = code.arguments
    with code.loop(1):
        code.forget_loads()
        values.store(values.load(LANES) + 1)
    given = np.arange(1.0, 1 + LANES)
    if not np.array_equal(_sum(given, np.full(TILE, 5.0), code.compiled()), given**2 + 5 * given):
        raise ArithmeticError("a small sum came out wrong")


@kernel
def _sum(values: Array, tile: Array, add_one: int) -> Array:
    out: Array = aligned(LANES)
    total = load_times(values, values, 0) + product(tile, 0, 1, values, 0, LANES, TILE)[0]
    store(out, 0, total - spread(1.0) * entry(values, 0))
    call(add_one, (out,))
    return out
