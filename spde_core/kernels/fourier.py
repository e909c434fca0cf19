"""`plain.MidpointTransform` by a complex FFT of half the length, for eight columns.

Makhoul's reordering puts the N midpoints at the angles θ_p = π(4p + 1)/(2N) around the circle.
Their values, paired as z_k = v_2k + i·v_2k+1, have the transform Z, and each coefficient is then a
fixed combination of Z_j and Z_−j. Synthesis is the transpose of analysis. The values stay in
that order between the two.
"""

from typing import Any

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels.lanes import LANES, entry, inner, load, spread, store

_PAIR = 2 * LANES
_CACHED = 256
"""So many complex values of eight columns fit the fastest cache."""
Tables = tuple[Indices, Array, Array]


def node_order(nodes: int) -> Indices:
    return np.concatenate([np.arange(0, nodes, 2), np.arange(nodes - 1, 0, -2)])


def analysis_tables(nodes: int, waves: Indices, sine: bool, height: float) -> Tables:
    """Where Z_j and Z_−j lie for each wave, the twiddle factors, and those of the combination."""
    half = nodes // 2
    twiddles = np.exp(-2j * np.pi * np.arange(half) / half).view(float).reshape(1, half, 2)
    phase = (1j if sine else 1) * height / 2 * np.exp(-0.5j * np.pi * waves / nodes)
    turn = 1j * np.exp(-2j * np.pi * waves / nodes)
    own, opposite = phase * (1 - turn), phase * (1 + turn)
    factors = np.column_stack([own.real, -own.imag, opposite.real, opposite.imag])
    bit_reversed = np.arange(half).reshape((2,) * (half.bit_length() - 1)).T.ravel()
    slots = _PAIR * np.column_stack([bit_reversed[waves % half], bit_reversed[-waves % half]])
    return slots.ravel(), twiddles, factors.reshape(-1, 2, 2)


def synthesis_tables(slots: Indices, twiddles: Array, factors: Array) -> Tables:
    """The transpose: for each Z the rows of its terms, and their factors as (Z, term, part)."""
    factors, used = factors.copy(), np.ones(len(slots), dtype=bool)
    # Where Z_j is Z_−j, one term does for both. Every Z pays for the most terms that any has.
    same = slots[::2] == slots[1::2]
    factors[same, 0] += factors[same, 1]
    used[1::2] = ~same
    order = np.flatnonzero(used)[np.argsort(slots[used], kind="stable")]
    places = slots[order] // _PAIR
    terms = np.arange(len(places)) - np.searchsorted(places, places)
    rows = np.zeros((twiddles.shape[1], terms.max() + 1), dtype=np.intp)
    weights = np.zeros((*rows.shape, 2))
    rows[places, terms], weights[places, terms] = order // 2, factors.reshape(-1, 2)[order]
    return rows.ravel(), twiddles, weights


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
def _pairs(work: Array, begin: int, end: int) -> None:
    for at in range(begin, end, 2 * _PAIR):
        total, difference = _butterfly(_get(work, at), _get(work, at + _PAIR))
        _put(work, at, total)
        _put(work, at + _PAIR, difference)


@inner
def _times(z: Any, factor: Array, at: int) -> Any:
    return z[0] * load(factor, at), z[1] * load(factor, at + LANES)


@inner
def _forward(
    source: Array,
    factor: Array,
    work: Array,
    begin: int,
    end: int,
    span: int,
    twiddles: Array,
    flip: bool,
) -> None:
    """Two binary digits of the transform. The first pass multiplies by the factor, if there is one,
    and with `flip` it negates the second half."""
    gap, stride = span // 4 * _PAIR, twiddles.shape[1] // span
    flip, has_factor = flip and stride == 1, factor.size > 0 and stride == 1
    for start in range(begin, end, 4 * gap):
        for k in range(span // 4):
            at, turn = start + k * _PAIR, k * stride
            a, b = _get(source, at), _get(source, at + gap)
            c, d = _get(source, at + 2 * gap), _get(source, at + 3 * gap)
            if has_factor:
                a, b = _times(a, factor, at), _times(b, factor, at + gap)
                c, d = _times(c, factor, at + 2 * gap), _times(d, factor, at + 3 * gap)
            even, odd = _butterfly(a, c)
            even_2, odd_2 = _butterfly(b, d)
            if flip:
                even, odd, even_2, odd_2 = odd, even, odd_2, even_2
            a, b = _butterfly(even, even_2)
            c, d = _quarter_turn_butterfly(odd, odd_2)
            if span > 4:
                b, c = _turned(b, twiddles, 2 * turn), _turned(c, twiddles, turn)
                d = _turned(d, twiddles, 3 * turn)
            _put(work, at, a)
            _put(work, at + gap, b)
            _put(work, at + 2 * gap, c)
            _put(work, at + 3 * gap, d)


@inner
def _backward(work: Array, begin: int, end: int, span: int, twiddles: Array, flip: bool) -> None:
    """The transpose of `_forward`."""
    gap, stride = span // 4 * _PAIR, twiddles.shape[1] // span
    for start in range(begin, end, 4 * gap):
        for k in range(span // 4):
            at, turn = start + k * _PAIR, k * stride
            b, c, d = _get(work, at + gap), _get(work, at + 2 * gap), _get(work, at + 3 * gap)
            if span > 4:
                b, c = _turned_back(b, twiddles, 2 * turn), _turned_back(c, twiddles, turn)
                d = _turned_back(d, twiddles, 3 * turn)
            even, even_2 = _butterfly(_get(work, at), b)
            odd, odd_2 = _butterfly(c, d)
            first, third = _butterfly(even, odd)
            fourth, second = _quarter_turn_butterfly(even_2, odd_2)
            if flip:
                third, fourth = (-third[0], -third[1]), (-fourth[0], -fourth[1])
            _put(work, at, first)
            _put(work, at + gap, second)
            _put(work, at + 2 * gap, third)
            _put(work, at + 3 * gap, fourth)


@inner
def _cached_span(size: int) -> int:
    while size > _CACHED:
        size //= 4
    return size


@inner
def analyse(
    values: Array,
    factor: Array,
    work: Array,
    sine: bool,
    slots: Indices,
    twiddles: Array,
    factors: Array,
    out: Array,
    column: int,
    columns: int,
) -> None:
    """Each piece that fits the cache has all of its passes before the next piece has any."""
    size = twiddles.shape[1]
    piece = _cached_span(size)
    for first in range(0, size, piece):
        span = size
        while span >= 4:
            if first % span == 0:
                end = (first + max(span, piece)) * _PAIR
                source = values if span == size else work
                _forward(source, factor, work, first * _PAIR, end, span, twiddles, sine)
            span //= 4
        if span == 2:
            _pairs(work, first * _PAIR, (first + piece) * _PAIR)
    for j in range(slots.size // 2):
        own, opposite = _get(work, slots[2 * j]), _get(work, slots[2 * j + 1])
        total = entry(factors, 4 * j) * own[0] + entry(factors, 4 * j + 1) * own[1]
        rest = entry(factors, 4 * j + 2) * opposite[0] + entry(factors, 4 * j + 3) * opposite[1]
        store(out, j * columns + column, total + rest)


@inner
def _combined(source: Array, column: int, rows: Indices, factors: Array, slot: int) -> Any:
    real = imaginary = spread(0.0)
    for term in range(slot * factors.shape[1], (slot + 1) * factors.shape[1]):
        value = load(source, rows[np.uintp(term)] * source.shape[1] + column)
        real = real + entry(factors, 2 * term) * value
        imaginary = imaginary + entry(factors, 2 * term + 1) * value
    return real, imaginary


@inner
def synthesise(
    source: Array,
    column: int,
    sine: bool,
    rows: Indices,
    twiddles: Array,
    factors: Array,
    values: Array,
) -> None:
    size = twiddles.shape[1]
    piece = least = _cached_span(size)
    while least >= 4:
        least //= 4
    for first in range(0, size, piece):
        last = first + piece
        for slot in range(first, last, 2):
            a = _combined(source, column, rows, factors, slot)
            b = _combined(source, column, rows, factors, slot + 1)
            if least == 2:
                a, b = _butterfly(a, b)
            _put(values, slot * _PAIR, a)
            _put(values, (slot + 1) * _PAIR, b)
        span = 4 * least
        while span <= size and last % span == 0:
            begin = (last - max(span, piece)) * _PAIR
            _backward(values, begin, last * _PAIR, span, twiddles, sine and span == size)
            span *= 4
