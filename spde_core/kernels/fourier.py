"""`plain.MidpointTransform` by a complex FFT of half the length, eight paths at a time.

Makhoul's reordering puts the N midpoints at the angles θ_p = π(4p + 1)/(2N) around the circle.
Their values, paired as z_k = v_2k + i·v_2k+1, have the transform Z, and each coefficient is then a
fixed combination of Z_j and Z_−j. Synthesis is the transpose of analysis.
"""

from typing import Any

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels import plain
from spde_core.kernels.lanes import LANES, aligned, checked, inlined, kernel, load, spread, store

_PAIR = 2 * LANES


class MidpointTransform(plain.MidpointTransform):
    """For a power of two of nodes. Odd batch sizes, which are rare, go through SciPy."""

    def __init__(
        self, nodes: int, waves: Indices, sine: bool, height: float, weight: float
    ) -> None:
        super().__init__(nodes, waves, sine, height, weight)
        half, places = nodes // 2, np.arange(nodes)
        rows = np.where(places < half, 2 * places, 2 * (nodes - places) - 1)
        signs = np.where(sine & (places >= half), -1.0, 1.0)
        twiddles = np.exp(-2j * np.pi * np.arange(half) / half).view(float).reshape(half, 2)

        phase = (1j if sine else 1) * height / 2 * np.exp(-0.5j * np.pi * waves / nodes)
        turn = 1j * np.exp(-2j * np.pi * waves / nodes)
        own, opposite = phase * (1 - turn), phase * (1 + turn)
        factors = np.column_stack([own.real, -own.imag, opposite.real, opposite.imag])
        bits = half.bit_length() - 1
        bit_reversed = np.arange(half).reshape((2,) * bits).T.ravel()
        slots = _PAIR * np.column_stack([bit_reversed[waves % half], bit_reversed[-waves % half]])
        self._to_values = (rows, signs, twiddles, slots, factors)
        self._to_coefficients = (rows, signs, twiddles, slots, factors * weight)

    def synthesise(self, coefficients: Array) -> Array:
        if coefficients.shape[1] % LANES:
            return super().synthesise(coefficients)
        return _synthesise(checked(coefficients, len(self.waves)), *self._to_values)

    def analyse(self, values: Array) -> Array:
        if values.shape[1] % LANES:
            return super().analyse(values)
        return _analyse(checked(values, self.nodes), *self._to_coefficients)


@inlined
def _get(work: Array, at: int) -> Any:
    return load(work, at), load(work, at + LANES)


@inlined
def _put(work: Array, at: int, z: Any) -> None:
    store(work, at, z[0])
    store(work, at + LANES, z[1])


@inlined
def _butterfly(a: Any, b: Any) -> Any:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inlined
def _quarter_turn_butterfly(a: Any, b: Any) -> Any:
    """a − ib and a + ib."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])


@inlined
def _turned(z: Any, twiddles: Array, index: np.uint64) -> Any:
    cos, sin = spread(twiddles[index, 0]), spread(twiddles[index, 1])
    return z[0] * cos - z[1] * sin, z[0] * sin + z[1] * cos


@inlined
def _turned_back(z: Any, twiddles: Array, index: np.uint64) -> Any:
    cos, sin = spread(twiddles[index, 0]), spread(twiddles[index, 1])
    return z[0] * cos + z[1] * sin, z[1] * cos - z[0] * sin


@kernel
def _pairs(work: Array, size: int) -> None:
    for at in range(0, size * _PAIR, 2 * _PAIR):
        total, difference = _butterfly(_get(work, at), _get(work, at + _PAIR))
        _put(work, at, total)
        _put(work, at + _PAIR, difference)


@kernel
def _forward(work: Array, twiddles: Array) -> None:
    """In place, two binary digits a pass; the result is in bit-reversed order."""
    size = span = len(twiddles)
    while span >= 4:
        gap, stride = span // 4 * _PAIR, size // span
        for start in range(0, size * _PAIR, 4 * gap):
            for k in range(span // 4):
                at, turn = start + k * _PAIR, np.uint64(k * stride)
                even, odd = _butterfly(_get(work, at), _get(work, at + 2 * gap))
                even_2, odd_2 = _butterfly(_get(work, at + gap), _get(work, at + 3 * gap))
                a, b = _butterfly(even, even_2)
                c, d = _quarter_turn_butterfly(odd, odd_2)
                _put(work, at, a)
                _put(work, at + gap, _turned(b, twiddles, turn + turn))
                _put(work, at + 2 * gap, _turned(c, twiddles, turn))
                _put(work, at + 3 * gap, _turned(d, twiddles, turn + turn + turn))
        span //= 4
    if span == 2:
        _pairs(work, size)


@kernel
def _backward(work: Array, twiddles: Array) -> None:
    """The transpose of `_forward`."""
    size = span = len(twiddles)
    while span >= 4:
        span //= 4
    if span == 2:
        _pairs(work, size)
    while span < size:
        span *= 4
        gap, stride = span // 4 * _PAIR, size // span
        for start in range(0, size * _PAIR, 4 * gap):
            for k in range(span // 4):
                at, turn = start + k * _PAIR, np.uint64(k * stride)
                b = _turned_back(_get(work, at + gap), twiddles, turn + turn)
                c = _turned_back(_get(work, at + 2 * gap), twiddles, turn)
                d = _turned_back(_get(work, at + 3 * gap), twiddles, turn + turn + turn)
                even, even_2 = _butterfly(_get(work, at), b)
                odd, odd_2 = _butterfly(c, d)
                first, third = _butterfly(even, odd)
                fourth, second = _quarter_turn_butterfly(even_2, odd_2)
                _put(work, at, first)
                _put(work, at + gap, second)
                _put(work, at + 2 * gap, third)
                _put(work, at + 3 * gap, fourth)


@kernel
def _analyse(
    values: Array, rows: Indices, signs: Array, twiddles: Array, slots: Indices, factors: Array
) -> Array:
    paths = values.shape[1]
    out: Array = aligned(len(slots), paths)
    work = aligned(len(rows), LANES)
    for first in range(0, paths, LANES):
        for p in range(len(rows)):
            store(work, p * LANES, spread(signs[p]) * load(values, rows[p] * paths + first))
        _forward(work, twiddles)
        for j in range(len(slots)):
            own, opposite = _get(work, slots[j, 0]), _get(work, slots[j, 1])
            total = spread(factors[j, 0]) * own[0] + spread(factors[j, 1]) * own[1]
            total = (
                total + spread(factors[j, 2]) * opposite[0] + spread(factors[j, 3]) * opposite[1]
            )
            store(out, j * paths + first, total)
    return out


@kernel
def _synthesise(
    modes: Array, rows: Indices, signs: Array, twiddles: Array, slots: Indices, factors: Array
) -> Array:
    paths = modes.shape[1]
    out: Array = aligned(len(rows), paths)
    work = aligned(len(rows), LANES)
    for first in range(0, paths, LANES):
        for p in range(len(rows)):
            store(work, p * LANES, spread(0.0))
        for j in range(len(slots)):
            value = load(modes, j * paths + first)
            for side in range(2):
                real, imaginary = _get(work, slots[j, side])
                real = real + spread(factors[j, 2 * side]) * value
                imaginary = imaginary + spread(factors[j, 2 * side + 1]) * value
                _put(work, slots[j, side], (real, imaginary))
        _backward(work, twiddles)
        for p in range(len(rows)):
            store(out, rows[p] * paths + first, spread(signs[p]) * load(work, p * LANES))
    return out
