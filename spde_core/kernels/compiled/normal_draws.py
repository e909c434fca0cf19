"""NumPy's normal draws from SFC64, three times as fast. The ziggurat's tables are Numba's."""

import math
from typing import Any

import numpy as np
from numba.np.random import _constants as ziggurat

from spde_core.arrays import Array
from spde_core.kernels.compiled.codegen.numba_vectors import inner, kernel
from spde_core.kernels.normal_draws import FillNormals

# Both signs of each layer's width: a look-up replaces the branch on the sign bit, which is
# mispredicted every other draw and is most of the cost of NumPy's generator.
_SIGNED_WIDTHS = np.concatenate([ziggurat.wi_double, -ziggurat.wi_double])
_INNER_EDGES = ziggurat.ki_double.astype(np.int64)
_HEIGHTS = ziggurat.fi_double
_TAIL_START = ziggurat.ziggurat_nor_r
_TAIL_SCALE = ziggurat.ziggurat_nor_inv_r
_UNROLLED = 4


def normal_source(seed: np.random.SeedSequence) -> FillNormals:
    words = np.random.SFC64(seed).state["state"]["state"]
    return lambda out, deviation, add=False: _fill_normals(words, out, deviation, add)


@inner
def _next_bits(state: Any) -> Any:
    """Take one step of the SFC64 generator."""
    a, b, c, counter = state
    bits = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    mixed = (b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), rotated + bits)
    return bits, (mixed[0], mixed[1], mixed[2], counter + np.uint64(1))


@inner
def _next_uniform(state: Any) -> Any:
    bits, state = _next_bits(state)
    return np.int64(bits >> np.uint64(11)) * 2.0**-53, state


@inner
def _tail(state: Any) -> Any:
    """Draw |Z| beyond the last layer, by Marsaglia's rejection method."""
    while True:
        first, state = _next_uniform(state)
        second, state = _next_uniform(state)
        excess = -_TAIL_SCALE * math.log1p(-first)
        if -2 * math.log1p(-second) > excess * excess:
            return _TAIL_START + excess, state


@inner
def _offset(bits: Any) -> Any:
    """Return the place within the layer, which the lowest eight bits choose."""
    return np.int64((bits >> np.uint64(9)) & np.uint64(2**52 - 1))


@inner
def _is_inside(bits: Any) -> Any:
    return _offset(bits) < _INNER_EDGES[bits & np.uint64(0xFF)]


@inner
def _candidate(bits: Any) -> Any:
    return _offset(bits) * _SIGNED_WIDTHS[bits & np.uint64(0x1FF)]


@inner
def _any_draw(bits: Any, state: Any) -> Any:
    """Finish the draw that begins with these bits. One in 70 lies past its layer's inner edge."""
    while not _is_inside(bits):
        layer, draw = np.int64(bits & np.uint64(0xFF)), _candidate(bits)
        if layer == 0:
            size, state = _tail(state)
            return -size if (_offset(bits) >> 8) & 1 else size, state
        uniform, state = _next_uniform(state)
        low, high = _HEIGHTS[layer], _HEIGHTS[layer - 1]
        if (high - low) * uniform + low < math.exp(-0.5 * draw * draw):
            break
        bits, state = _next_bits(state)
    return _candidate(bits), state


@kernel
def _fill_normals(words: Any, out: Array, deviation: float, add: bool) -> None:
    """Fill an array with the stream of Generator(SFC64).standard_normal."""
    state = (words[0], words[1], words[2], words[3])
    flat, one = out.reshape(-1), np.uint64(1)
    index, size = np.uint64(0), np.uint64(flat.size)
    while index < size:
        bits, state = _next_bits(state)
        # A loop of its own for the common draws: without a call it keeps all in registers.
        while index + np.uint64(_UNROLLED) < size and _is_inside(bits):
            for _ in range(_UNROLLED):
                flat[index] = _candidate(bits) * deviation + (flat[index] if add else -0.0)
                index += one
                bits, state = _next_bits(state)
                if not _is_inside(bits):
                    break
        draw, state = _any_draw(bits, state)
        flat[index] = draw * deviation + (flat[index] if add else -0.0)
        index += one
    words[0], words[1], words[2], words[3] = state
