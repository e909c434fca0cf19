"""`plain.MidpointTransform` by a complex FFT of half the length, for eight columns.

Makhoul's reordering puts the N midpoints at the angles θ_p = π(4p + 1)/(2N) around the circle.
Their values, paired as z_k = v_2k + i·v_2k+1, have the transform Z, and each coefficient is then a
fixed combination of Z_j and Z_−j. Synthesis is the transpose of analysis.
"""

from typing import Any

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels.lanes import LANES, entry, inner, load, spread, store

_PAIR = 2 * LANES


def tables(nodes: int, waves: Indices, sine: bool, height: float) -> tuple[Indices, Array, Array]:
    """Where Z_j and Z_−j lie for each wave, the twiddle factors, and those of the combination."""
    half = nodes // 2
    twiddles = np.exp(-2j * np.pi * np.arange(half) / half).view(float).reshape(1, half, 2)
    phase = (1j if sine else 1) * height / 2 * np.exp(-0.5j * np.pi * waves / nodes)
    turn = 1j * np.exp(-2j * np.pi * waves / nodes)
    own, opposite = phase * (1 - turn), phase * (1 + turn)
    factors = np.column_stack([own.real, -own.imag, opposite.real, opposite.imag])
    bit_reversed = np.arange(half).reshape((2,) * (half.bit_length() - 1)).T.ravel()
    slots = _PAIR * np.column_stack([bit_reversed[waves % half], bit_reversed[-waves % half]])
    return slots.ravel(), twiddles, factors[None]


@inner
def _get(work: Array, at: int) -> Any:
    return load(work, at), load(work, at + LANES)


@inner
def _put(work: Array, at: int, z: Any) -> None:
    store(work, at, z[0])
    store(work, at + LANES, z[1])


@inner
def _butterfly(a: Any, b: Any) -> Any:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inner
def _quarter_turn_butterfly(a: Any, b: Any) -> Any:
    """a − ib and a + ib."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])


@inner
def _turned(z: Any, twiddles: Array, index: int) -> Any:
    cos, sin = entry(twiddles, 2 * index), entry(twiddles, 2 * index + 1)
    return z[0] * cos - z[1] * sin, z[0] * sin + z[1] * cos


@inner
def _turned_back(z: Any, twiddles: Array, index: int) -> Any:
    cos, sin = entry(twiddles, 2 * index), entry(twiddles, 2 * index + 1)
    return z[0] * cos + z[1] * sin, z[1] * cos - z[0] * sin


@inner
def _pairs(work: Array, size: int) -> None:
    for at in range(0, size * _PAIR, 2 * _PAIR):
        total, difference = _butterfly(_get(work, at), _get(work, at + _PAIR))
        _put(work, at, total)
        _put(work, at + _PAIR, difference)


@inner
def _forward(work: Array, twiddles: Array) -> None:
    """In place, two binary digits per pass. The result is in bit-reversed order."""
    size = span = twiddles.shape[1]
    while span >= 4:
        gap, stride = span // 4 * _PAIR, size // span
        for start in range(0, size * _PAIR, 4 * gap):
            for k in range(span // 4):
                at, turn = start + k * _PAIR, k * stride
                even, odd = _butterfly(_get(work, at), _get(work, at + 2 * gap))
                even_2, odd_2 = _butterfly(_get(work, at + gap), _get(work, at + 3 * gap))
                a, b = _butterfly(even, even_2)
                c, d = _quarter_turn_butterfly(odd, odd_2)
                _put(work, at, a)
                _put(work, at + gap, _turned(b, twiddles, 2 * turn))
                _put(work, at + 2 * gap, _turned(c, twiddles, turn))
                _put(work, at + 3 * gap, _turned(d, twiddles, 3 * turn))
        span //= 4
    if span == 2:
        _pairs(work, size)


@inner
def _backward(work: Array, twiddles: Array) -> None:
    """The transpose of `_forward`."""
    size = span = twiddles.shape[1]
    while span >= 4:
        span //= 4
    if span == 2:
        _pairs(work, size)
    while span < size:
        span *= 4
        gap, stride = span // 4 * _PAIR, size // span
        for start in range(0, size * _PAIR, 4 * gap):
            for k in range(span // 4):
                at, turn = start + k * _PAIR, k * stride
                b = _turned_back(_get(work, at + gap), twiddles, 2 * turn)
                c = _turned_back(_get(work, at + 2 * gap), twiddles, turn)
                d = _turned_back(_get(work, at + 3 * gap), twiddles, 3 * turn)
                even, even_2 = _butterfly(_get(work, at), b)
                odd, odd_2 = _butterfly(c, d)
                first, third = _butterfly(even, odd)
                fourth, second = _quarter_turn_butterfly(even_2, odd_2)
                _put(work, at, first)
                _put(work, at + gap, second)
                _put(work, at + 2 * gap, third)
                _put(work, at + 3 * gap, fourth)


@inner
def analyse(
    values: Array,
    sine: bool,
    slots: Indices,
    twiddles: Array,
    factors: Array,
    work: Array,
    out: Array,
    column: int,
    columns: int,
) -> None:
    size, sign = values.size, spread(-1.0 if sine else 1.0)
    for at in range(0, size // 2, LANES):
        store(work, at, load(values, 2 * at))
        store(work, size - LANES - at, sign * load(values, 2 * at + LANES))
    _forward(work, twiddles)
    for j in range(slots.size // 2):
        own, opposite = _get(work, slots[2 * j]), _get(work, slots[2 * j + 1])
        total = entry(factors, 4 * j) * own[0] + entry(factors, 4 * j + 1) * own[1]
        rest = entry(factors, 4 * j + 2) * opposite[0] + entry(factors, 4 * j + 3) * opposite[1]
        store(out, j * columns + column, total + rest)


@inner
def synthesise(
    source: Array,
    column: int,
    sine: bool,
    slots: Indices,
    twiddles: Array,
    factors: Array,
    work: Array,
    values: Array,
) -> None:
    size, sign = values.size, spread(-1.0 if sine else 1.0)
    for at in range(0, size, LANES):
        store(work, at, spread(0.0))
    for index in range(slots.size):
        value, (real, imaginary) = (
            load(source, index // 2 * source.shape[1] + column),
            _get(work, slots[index]),
        )
        real = real + entry(factors, 2 * index) * value
        _put(work, slots[index], (real, imaginary + entry(factors, 2 * index + 1) * value))
    _backward(work, twiddles)
    for at in range(0, size // 2, LANES):
        store(values, 2 * at, load(work, at))
        store(values, 2 * at + LANES, sign * load(work, size - LANES - at))
