"""`plain.MidpointTransform` by a complex FFT of half the length, for eight columns.

Makhoul's reordering puts the N midpoints at the angles θ_p = π(4p + 1)/(2N) around the circle.
Their values, paired as z_k = v_2k + i·v_2k+1, have the transform Z, and each coefficient is then a
fixed combination of Z_j and Z_−j. Synthesis is the transpose of analysis. The values stay in
that order between the two.
"""

from functools import cache
from typing import Any

import numpy as np
from numba import boolean, float64, intp

from spde_core.arrays import Array, Indices
from spde_core.kernels.lanes import (
    LANES,
    PART,
    entry_part,
    inner,
    load_part,
    routine,
    spread_part,
    store,
)

_PAIR = 2 * LANES
_CACHED = 256
"""So many complex values of eight columns fit the fastest cache."""
Tables = tuple[Indices, Array, Array]


@cache
def routines() -> tuple[Any, Any]:
    """The synthesis and the analysis. They take seconds to compile, which small cases save."""
    flat, table = float64[::1], float64[:, :, ::1]
    tables = (boolean, intp[::1], table, table)
    return (
        routine(_synthesise, float64[:, ::1], intp, *tables, flat),
        routine(_analyse, flat, flat, flat, *tables, flat, intp, intp),
    )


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
    """The transpose: the rows of each Z's terms, and their two factors. Four Z go together, in the
    order (four, term, Z among the four, factor)."""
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
    rows, weights = (own.reshape(-1, 4, *own.shape[1:]).swapaxes(1, 2) for own in (rows, weights))
    return rows.ravel(), twiddles, np.ascontiguousarray(weights).reshape(len(weights), -1, 8)


@inner
def _get(work: Array, at: int) -> Any:
    return load_part(work, at), load_part(work, at + LANES)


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
    cos, sin = entry_part(twiddles, 2 * index), entry_part(twiddles, 2 * index + 1)
    return z[0] * cos - z[1] * sin, z[0] * sin + z[1] * cos


@inner
def _turned_back(z: Any, twiddles: Array, index: int) -> Any:
    cos, sin = entry_part(twiddles, 2 * index), entry_part(twiddles, 2 * index + 1)
    return z[0] * cos + z[1] * sin, z[1] * cos - z[0] * sin


@inner
def _times(z: Any, factor: Array, at: int) -> Any:
    return z[0] * load_part(factor, at), z[1] * load_part(factor, at + LANES)


@inner
def _get_four(work: Array, at: int, gap: int) -> Any:
    return _get(work, at), _get(work, at + gap), _get(work, at + 2 * gap), _get(work, at + 3 * gap)


@inner
def _four_times(values: Array, factor: Array, at: int, gap: int, times: bool) -> Any:
    z = _get_four(values, at, gap)
    if times:
        a, b = _times(z[0], factor, at), _times(z[1], factor, at + gap)
        z = a, b, _times(z[2], factor, at + 2 * gap), _times(z[3], factor, at + 3 * gap)
    return z


@inner
def _put_four(work: Array, at: int, gap: int, z: Any) -> None:
    _put(work, at, z[0])
    _put(work, at + gap, z[1])
    _put(work, at + 2 * gap, z[2])
    _put(work, at + 3 * gap, z[3])


@inner
def _four_forward(z: Any, twiddles: Array, turn: int, flip: bool) -> Any:
    """Two binary digits of the transform. With `flip` the last two values are negated first."""
    even, odd = _butterfly(z[0], z[2])
    even_2, odd_2 = _butterfly(z[1], z[3])
    if flip:
        even, odd, even_2, odd_2 = odd, even, odd_2, even_2
    a, b = _butterfly(even, even_2)
    c, d = _quarter_turn_butterfly(odd, odd_2)
    if turn:
        b, c = _turned(b, twiddles, 2 * turn), _turned(c, twiddles, turn)
        d = _turned(d, twiddles, 3 * turn)
    return a, b, c, d


@inner
def _four_backward(z: Any, twiddles: Array, turn: int, flip: bool) -> Any:
    """The transpose of `_four_forward`."""
    a, b, c, d = z
    if turn:
        b, c = _turned_back(b, twiddles, 2 * turn), _turned_back(c, twiddles, turn)
        d = _turned_back(d, twiddles, 3 * turn)
    even, even_2 = _butterfly(a, b)
    odd, odd_2 = _butterfly(c, d)
    first, third = _butterfly(even, odd)
    fourth, second = _quarter_turn_butterfly(even_2, odd_2)
    if flip:
        third, fourth = (-third[0], -third[1]), (-fourth[0], -fourth[1])
    return first, second, third, fourth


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
    """The first pass multiplies by the factor, if there is one, and takes the `flip`. Where a
    single binary digit would be left, the last pass takes it too."""
    gap, stride = span // 4 * _PAIR, twiddles.shape[1] // span
    flip, times = flip and stride == 1, factor.size > 0 and stride == 1
    for start in range(begin, end, 4 * gap):
        if span == 8:
            for part in range(0, LANES, PART):
                at = start + part
                y = _four_forward(_four_times(source, factor, at, gap, times), twiddles, 0, flip)
                z = _four_times(source, factor, at + _PAIR, gap, times)
                z = _four_forward(z, twiddles, stride, flip)
                _put_four(work, at, _PAIR, _butterfly(y[0], z[0]) + _butterfly(y[1], z[1]))
                last = _butterfly(y[2], z[2]) + _butterfly(y[3], z[3])
                _put_four(work, at + 4 * _PAIR, _PAIR, last)
            continue
        for k in range(span // 4):
            for part in range(0, LANES, PART):
                at = start + k * _PAIR + part
                z = _four_times(source, factor, at, gap, times)
                _put_four(work, at, gap, _four_forward(z, twiddles, k * stride, flip))


@inner
def _backward(work: Array, begin: int, end: int, span: int, twiddles: Array, flip: bool) -> None:
    gap, stride = span // 4 * _PAIR, twiddles.shape[1] // span
    for start in range(begin, end, 4 * gap):
        for k in range(span // 4):
            for part in range(0, LANES, PART):
                at = start + k * _PAIR + part
                z = _four_backward(_get_four(work, at, gap), twiddles, k * stride, flip)
                _put_four(work, at, gap, z)


@inner
def _cached_span(size: int) -> int:
    while size > _CACHED:
        size //= 4
    return size


def _analyse(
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
    for j in range(slots.size // 2):
        own_slot, opposite_slot = slots[2 * j], slots[2 * j + 1]
        a, b = entry_part(factors, 4 * j), entry_part(factors, 4 * j + 1)
        c, d = entry_part(factors, 4 * j + 2), entry_part(factors, 4 * j + 3)
        for part in range(0, LANES, PART):
            own, opposite = _get(work, own_slot + part), _get(work, opposite_slot + part)
            total = (a * own[0] + b * own[1]) + (c * opposite[0] + d * opposite[1])
            store(out, j * columns + column + part, total)


@inner
def _plus_term(z: Any, source: Array, column: int, rows: Indices, factors: Array, term: int) -> Any:
    value = load_part(source, rows[np.uintp(term)] * source.shape[1] + column)
    real, imaginary = entry_part(factors, 2 * term), entry_part(factors, 2 * term + 1)
    return z[0] + real * value, z[1] + imaginary * value


@inner
def _combined(source: Array, column: int, rows: Indices, factors: Array, slot: int) -> Any:
    """Four values of Z, from that slot on."""
    a = b = c = d = spread_part(0.0), spread_part(0.0)
    for term in range(slot * factors.shape[1], (slot + 4) * factors.shape[1], 4):
        a = _plus_term(a, source, column, rows, factors, term)
        b = _plus_term(b, source, column, rows, factors, term + 1)
        c = _plus_term(c, source, column, rows, factors, term + 2)
        d = _plus_term(d, source, column, rows, factors, term + 3)
    return a, b, c, d


def _synthesise(
    source: Array,
    column: int,
    sine: bool,
    rows: Indices,
    twiddles: Array,
    factors: Array,
    values: Array,
) -> None:
    """The first pass takes two or three binary digits, before Z has left the registers."""
    size = twiddles.shape[1]
    piece = least = _cached_span(size)
    while least > 8:
        least //= 4
    flip, held = sine and least == size, _get_four(values, 0, _PAIR)
    for first in range(0, size, piece):
        last = first + piece
        for part in range(0, LANES, PART):
            for slot in range(first, last, 4):
                z, at = _combined(source, column + part, rows, factors, slot), slot * _PAIR + part
                if least == 4:
                    _put_four(values, at, _PAIR, _four_backward(z, twiddles, 0, flip))
                    continue
                z = _butterfly(z[0], z[1]) + _butterfly(z[2], z[3])
                if slot % 8:
                    sums = held[0], held[2], z[0], z[2]
                    differences = held[1], held[3], z[1], z[3]
                    sums = _four_backward(sums, twiddles, 0, flip)
                    differences = _four_backward(differences, twiddles, size // 8, flip)
                    _put_four(values, at - 4 * _PAIR, 2 * _PAIR, sums)
                    _put_four(values, at - 3 * _PAIR, 2 * _PAIR, differences)
                held = z  # the first four of eight wait for the others
        span = 4 * least
        while span <= size and last % span == 0:
            begin = (last - max(span, piece)) * _PAIR
            _backward(values, begin, last * _PAIR, span, twiddles, sine and span == size)
            span *= 4
