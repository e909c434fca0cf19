"""The loops of `plain`, each in one pass over memory. They agree with it to rounding."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numba.np.random import _constants as ziggurat

from spde_core.arrays import Array, Indices
from spde_core.kernels.fourier import MidpointTransform as MidpointTransform
from spde_core.kernels.lanes import kernel
from spde_core.kernels.products import MirroredTransform as MirroredTransform
from spde_core.kernels.products import PanelForm as PanelForm

# Both signs of each layer's width: a look-up replaces the branch on the sign bit, which is
# mispredicted every other draw and is most of the cost of NumPy's generator.
_SIGNED_WIDTHS = np.concatenate([ziggurat.wi_double, -ziggurat.wi_double])
_INNER_EDGES = ziggurat.ki_double.astype(np.int64)
_HEIGHTS = ziggurat.fi_double
_TAIL_START = ziggurat.ziggurat_nor_r
_TAIL_SCALE = ziggurat.ziggurat_nor_inv_r


def normal_source(seed: np.random.SeedSequence) -> Callable[[Array, float], None]:
    return partial(_fill_normals, np.random.SFC64(seed).state["state"]["state"])


@kernel
def _next_bits(state: Any) -> Any:
    """One step of the SFC64 generator."""
    a, b, c, counter = state
    bits = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    mixed = (b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), rotated + bits)
    return bits, (mixed[0], mixed[1], mixed[2], counter + np.uint64(1))


@kernel
def _next_uniform(state: Any) -> Any:
    bits, state = _next_bits(state)
    return np.int64(bits >> np.uint64(11)) * 2.0**-53, state


@kernel
def _tail(state: Any) -> Any:
    """A draw of |Z| beyond the last layer, by Marsaglia's rejection method."""
    while True:
        first, state = _next_uniform(state)
        second, state = _next_uniform(state)
        excess = -_TAIL_SCALE * math.log1p(-first)
        if -2 * math.log1p(-second) > excess * excess:
            return _TAIL_START + excess, state


@kernel
def _fill_normals(words: Any, out: Array, deviation: float) -> None:
    """The stream of Generator(SFC64).standard_normal, with the state kept in registers."""
    state = (words[0], words[1], words[2], words[3])
    flat = out.reshape(-1)
    for index in range(flat.size):
        while True:
            bits, state = _next_bits(state)
            layer = bits & np.uint64(0xFF)
            offset = np.int64((bits >> np.uint64(9)) & np.uint64(2**52 - 1))
            draw = offset * _SIGNED_WIDTHS[bits & np.uint64(0x1FF)]
            if offset < _INNER_EDGES[layer]:
                break
            if layer == 0:
                size, state = _tail(state)
                draw = -size if (offset >> 8) & 1 else size
                break
            uniform, state = _next_uniform(state)
            low, high = _HEIGHTS[layer], _HEIGHTS[np.int64(layer) - 1]
            if (high - low) * uniform + low < math.exp(-0.5 * draw * draw):
                break
        flat[index] = draw * deviation
    words[0], words[1], words[2], words[3] = state


@kernel
def scale_rows(values: Array, factors: Array) -> None:
    for row in range(values.shape[0]):
        factor = factors[row]
        for path in range(values.shape[1]):
            values[row, path] *= factor


@kernel
def add_scaled_rows(total: Array, values: Array, factors: Array) -> None:
    for row in range(values.shape[0]):
        factor = factors[row]
        for path in range(values.shape[1]):
            total[row, path] += factor * values[row, path]


@kernel
def add_then_scale_rows(total: Array, values: Array, factors: Array) -> None:
    for row in range(values.shape[0]):
        factor = factors[row]
        for path in range(values.shape[1]):
            total[row, path] = (total[row, path] + values[row, path]) * factor


@kernel
def add_squares(total: Array, values: Array, factors: Array) -> None:
    for row in range(values.shape[0]):
        factor = factors[row]
        for path in range(values.shape[1]):
            total[row, path] += factor * (values[row, path] * values[row, path])


@kernel
def add_time_sums(sums: Array, y: Array, x: Array, length: float) -> None:
    once, twice, solution = sums[0].reshape(-1), sums[1].reshape(-1), sums[2].reshape(-1)
    flat_y, flat_x = y.reshape(-1), x.reshape(-1)
    for index in range(flat_y.size):
        weighted = length * (flat_y[index] * flat_y[index])
        once[index] += weighted
        twice[index] += length * weighted
        solution[index] += length * (flat_x[index] * flat_x[index])


@kernel
def fold(values: Array, images: Indices, signs: Array) -> Array:
    mirrors, nodes = images.shape
    paths = values.shape[1]
    out = np.empty((mirrors, nodes, paths))
    for node in range(nodes):
        for sector in range(mirrors):
            target = out[sector, node]
            if mirrors == 1:
                target[:] = values[images[0, node]]
                continue
            first, second = values[images[0, node]], values[images[1, node]]
            sign = signs[sector, 1]
            for path in range(paths):
                target[path] = first[path] + sign * second[path]
            for mirror in range(2, mirrors):
                source, sign = values[images[mirror, node]], signs[sector, mirror]
                for path in range(paths):
                    target[path] += sign * source[path]
    return out


@kernel
def squared_differences(c: Array, levels: Indices, q: Array, modes: int) -> Array:
    out = np.zeros((modes, c.shape[1]))
    for j in range(1, modes + 1):
        total = out[j - 1]
        for i in range(len(levels)):
            near, far, variance = c[abs(j - levels[i])], c[j + levels[i]], q[i]
            for path in range(len(total)):
                difference = near[path] - far[path]
                total[path] += variance * (difference * difference)
    return out
