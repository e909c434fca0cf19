"""Sums of waves at N evenly spaced angles, for eight columns, by a complex FFT of half the length.

The values, paired as z_k = v_2k + i·v_2k+1, have the transform Z, and each coefficient is then a
fixed combination of Z_j and Z_−j. Synthesis is the transpose of analysis. Makhoul's reordering
puts the N midpoints of half the circle at such angles, for sines or cosines alone.

The pass that is next to the values is left to `pointwise`, unless a routine is asked to be `whole`.
All others work within a quarter of the *spectrum*, the array that holds the passes' results.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeVar

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels.compiled import butterflies
from spde_core.kernels.compiled.butterflies import Complex, Twiddles
from spde_core.kernels.compiled.codegen.llvm_functions import (
    INDEX,
    INDICES,
    NUMBERS,
    PART,
    Index,
    LlvmFunction,
    Pointer,
)
from spde_core.kernels.compiled.codegen.llvm_vectors import WIDTH, Vector
from spde_core.kernels.nufft import Waves

_CACHED = 128
"""So many complex values of eight columns fit the fastest cache."""
_ARGUMENTS = NUMBERS, INDEX, INDEX, INDICES, NUMBERS, NUMBERS, NUMBERS
"""The coefficients, their first column and their width, the three tables, and the spectrum."""
_Index = TypeVar("_Index", int, Index, Indices)
_Butterfly = Callable[[Sequence[Complex], Twiddles], list[Complex]]
Tables = tuple[Indices, Array, Array]


def offset(index: _Index) -> _Index:
    """Return where a complex value lies in its quarter. Gaps spread rows over the cache sets."""
    return (index + index // 16) * (2 * WIDTH)


def node_order(nodes: int) -> Indices:
    return np.concatenate([np.arange(0, nodes, 2), np.arange(nodes - 1, 0, -2)])


def value_offsets(nodes: int) -> Indices:
    """Return where a whole routine has each value in the spectrum."""
    quarters, places = np.divmod(np.arange(nodes) // 2, nodes // 8)
    return np.asarray(quarters * offset(nodes // 8) + offset(places) + np.arange(nodes) % 2 * WIDTH)


def tables(nodes: int, first: float, functions: Waves, weights: Array) -> tuple[Tables, Tables]:
    """Return the tables of the synthesis and of the analysis, for angles that start at `first`.

    The latter say where Z_j and Z_−j lie for each wave, and have its weight.
    """
    half, quarter, waves = nodes // 2, nodes // 8, functions.numbers
    phase = functions.amplitudes.conj() / 2 * np.exp(-1j * first * waves)
    turn = 1j * np.exp(-2j * np.pi * waves / nodes)
    direct, opposite = phase * (1 - turn), phase * (1 + turn)
    factors = np.column_stack([direct.real, -direct.imag, opposite.real, opposite.imag]).reshape(
        -1, 2, 2
    )
    bit_reversed = np.arange(half).reshape((2,) * (half.bit_length() - 1)).T.ravel()
    slots = np.column_stack([bit_reversed[waves % half], bit_reversed[-waves % half]]).ravel()
    offsets = slots // quarter * offset(quarter) + offset(slots % quarter)
    rows, terms = _transposed(slots, factors, half)
    weighted = weights[:, None, None] * factors
    return (rows, _twiddles(quarter), terms), (offsets, _twiddles(quarter), weighted)


def _transposed(slots: Indices, factors: Array, size: int) -> tuple[Indices, Array]:
    """Return the rows of each Z's terms, and their factors as (Z, term, real or imaginary)."""
    factors, used = factors.copy(), np.ones(len(slots), dtype=bool)
    # Where Z_j is Z_−j, one term does for both. Every Z pays for the most terms that any has.
    same = slots[::2] == slots[1::2]
    factors[same, 0] += factors[same, 1]
    used[1::2] = ~same
    used &= factors.any(axis=2).ravel()
    order = np.flatnonzero(used)[np.argsort(slots[used], kind="stable")]
    places = slots[order]
    terms = np.arange(len(places)) - np.searchsorted(places, places)
    rows = np.zeros((size, terms.max(initial=0) + 1), dtype=np.intp)
    weights = np.zeros((*rows.shape, 2))
    rows[places, terms], weights[places, terms] = order // 2, factors.reshape(-1, 2)[order]
    return rows.ravel(), weights


@cache
def _twiddles(quarter: int) -> Array:
    """Return the twiddles. Row gap + k serves butterfly k of the pass that has that gap."""
    turns = np.concatenate([[0], *(np.arange(2**n) / 2**n for n in range(quarter.bit_length()))])
    return np.exp(-0.5j * np.pi * np.outer(turns, [2, 1, 3])).view(float).reshape(-1, 3, 2)


def twiddles_of(table: Pointer, gap: Index | int, k: Index) -> Twiddles:
    return butterflies.twiddles_at(table + (k + gap) * 6)


@cache
def synthesis(quarter: int, terms: int, whole: bool) -> int:
    """Compile the synthesis, and return its address."""
    code = LlvmFunction(*_ARGUMENTS)
    coefficients, column, columns, rows, twiddles, factors, spectrum = code.arguments

    def combined(slot: Index, part: int, width: int) -> Complex:
        slot_rows, slot_factors = rows + slot * terms, factors + slot * (2 * terms)
        starts = [column + (slot_rows + term).whole() * columns for term in range(terms)]
        values = [(coefficients + start + part).load(width) for start in starts]
        return Complex(_dot(values, slot_factors, 2), _dot(values, slot_factors + 1, 2))

    def passes(piece: Pointer, first: Index, size: int) -> None:
        radix, gaps = _radix_and_gaps(size)
        if size > _CACHED:
            with code.loop(4) as index:
                passes(piece + index * offset(size // 4), first + index * (size // 4), size // 4)
        else:
            width = PART if radix == 8 else WIDTH
            with code.loop(size, radix) as slot:
                for part in range(0, WIDTH, width):
                    z = [combined(first + slot + k, part, width) for k in range(radix)]
                    for k, value in enumerate(butterflies.backward(z)):
                        value.store(piece + offset(slot) + (offset(k) + part))
        for gap in gaps:
            _pass(code, piece, size, gap, twiddles, butterflies.twiddled_backward)

    with code.loop(4) as index:
        passes(spectrum + index * offset(quarter), index * quarter, quarter)
    if whole:
        _outer_pass(code, spectrum, quarter, twiddles, butterflies.twiddled_backward)
    return code.compiled()


@cache
def analysis(quarter: int, whole: bool) -> int:
    """Compile the analysis. Its arguments are those of `synthesis`, and the number of modes."""
    code = LlvmFunction(*_ARGUMENTS, INDEX)
    coefficients, column, columns, offsets, twiddles, factors, spectrum, modes = code.arguments

    def passes(piece: Pointer, size: int) -> None:
        radix, gaps = _radix_and_gaps(size)
        for gap in reversed(gaps):
            _pass(code, piece, size, gap, twiddles, butterflies.twiddled_forward)
        if size > _CACHED:
            with code.loop(4) as index:
                passes(piece + index * offset(size // 4), size // 4)
        else:
            with code.loop(size, radix) as slot:
                _in_place(piece + offset(slot), _spaced(radix, 1), butterflies.forward)

    if whole:
        _outer_pass(code, spectrum, quarter, twiddles, butterflies.twiddled_forward)
    with code.loop(4) as index:
        passes(spectrum + index * offset(quarter), quarter)
    with code.loop(modes) as j:
        both = [spectrum + (offsets + j * 2 + side).whole() for side in (0, 1)]
        values = [(z + half).load(WIDTH) for z in both for half in (0, WIDTH)]
        (coefficients + column + j * columns).store(_dot(values, factors + j * 4, 1))
    return code.compiled()


def _radix_and_gaps(size: int) -> tuple[int, list[int]]:
    """Return the radix of the pass that is next to Z, and the gaps of the other passes.

    The former has no twiddles, and takes up to eight values. The others take four, which are a gap
    apart. A piece beyond the cache leaves all passes but one to its quarters.
    """
    if size > _CACHED:
        return 0, [size // 4]
    gaps: list[int] = []
    while size > 8:
        size //= 4
        gaps.insert(0, size)
    return size, gaps


def _outer_pass(
    code: LlvmFunction, spectrum: Pointer, quarter: int, table: Pointer, butterfly: _Butterfly
) -> None:
    with code.loop(quarter) as k:
        twiddles = twiddles_of(table, quarter, k)
        _in_place(
            spectrum + offset(k),
            [index * offset(quarter) for index in range(4)],
            lambda z: butterfly(z, twiddles),
        )


def _pass(
    code: LlvmFunction, piece: Pointer, size: int, gap: int, table: Pointer, butterfly: _Butterfly
) -> None:
    with code.loop(offset(size), offset(4 * gap)) as start, code.loop(gap) as k:
        twiddles = twiddles_of(table, gap, k)
        _in_place(piece + start + offset(k), _spaced(4, gap), lambda z: butterfly(z, twiddles))


def _spaced(count: int, gap: int) -> list[int]:
    return [offset(index * gap) for index in range(count)]


def _in_place(
    first: Pointer, offsets: Sequence[int], butterfly: Callable[[Sequence[Complex]], list[Complex]]
) -> None:
    for part in range(0, WIDTH, PART):
        places = [first + (part + distance) for distance in offsets]
        for place, value in zip(places, butterfly(list(map(Complex.at, places))), strict=True):
            value.store(place)


def _dot(values: Sequence[Vector], factors: Pointer, step: int) -> Vector:
    total = values[0] * factors.spread(values[0].width)
    for index, value in enumerate(values[1:], 1):
        total = value.times_plus((factors + index * step).spread(value.width), total)
    return total
