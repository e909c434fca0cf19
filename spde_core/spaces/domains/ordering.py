"""The modes of a box in order of eigenvalue, and in dictionary order among equal eigenvalues."""

import math
from functools import lru_cache, reduce

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array, Indices
from spde_core.spaces.domains.sides import Side
from spde_core.spaces.sizes import Size

_EQUAL_WITHIN = 1e-14


class ModeOrder:
    """A table of each mode's functions along the sides, which grows as far as it is asked for.

    A mode's *height* is its eigenvalue above the lowest, in units of the first side's. The lowest
    itself would swamp the differences along a long side.
    """

    def __init__(self, stretches: tuple[float, ...], boundaries: tuple[str, ...]) -> None:
        self._stretches = stretches
        self._sides = [Side(boundary, 1.0) for boundary in boundaries]
        self._lowest = [int(side.wave_numbers(np.array(0))) for side in self._sides]
        self._table: NDArray[np.int32] = np.zeros((1, len(stretches)), dtype=np.int32)
        self.modes = lru_cache(maxsize=16)(self._modes)

    def indices(self, modes: Indices) -> Indices:
        """Return which function of each side these increasing modes take, as (axis, mode)."""
        count, height, wanted = int(modes[-1]) + 1, min(self._stretches), 64
        while len(table := self._table) < count:
            wanted = 2 * max(count, wanted)
            while math.prod(self._widths(height)) < wanted:
                height *= 1.1
            self._extend(height)
        return np.ascontiguousarray(table[modes].T, dtype=np.intp)

    def candidates(self, size: Size) -> int:
        """Count the products that must be ranked to find the modes of a size per side."""
        return math.prod(self._widths(self._height_of(size.last_indices)))

    def _modes(self, size: Size) -> Indices:
        """Return the numbers of the modes that a size per side stands for."""
        if self._height_of(self._table[-1]) <= (height := self._height_of(size.last_indices)):
            self._extend(height * (1 + 1e-10))
        table, is_kept = self._table, np.True_
        for column, count, skips in zip(table.T, size.sides, size.skips, strict=True):
            is_kept = is_kept & ((column < count - skips) | (column == count - 1 + skips))
        return np.flatnonzero(is_kept)

    def _extend(self, height: float) -> None:
        """Extend the table to all modes up to a height."""
        reach = height * (1 + 1e-9)
        widths = self._widths(reach)
        by_side = [self._heights(axis, np.arange(width)) for axis, width in enumerate(widths)]
        heights = reduce(np.add.outer, by_side).ravel()
        places = np.flatnonzero(heights <= reach)
        places = places[np.argsort(heights[places], kind="stable")]
        heights = heights[places]
        gaps = np.diff(heights, prepend=0)
        is_new = gaps > _EQUAL_WITHIN * heights
        if ((gaps > 0) != is_new).any():
            # Heights that differ only by rounding are equal, and so go in dictionary order.
            places = np.sort(np.cumsum(is_new) * math.prod(widths) + places) % math.prod(widths)
        places = places[: np.searchsorted(heights, height, side="right")]
        if len(places) > len(self._table):  # another thread may have got further
            self._table = np.stack(np.unravel_index(places, widths), axis=1, dtype=np.int32)

    def _heights(self, axis: int, indices: Indices) -> Array:
        squares = self._sides[axis].wave_numbers(indices) ** 2.0
        return np.asarray((squares - self._lowest[axis]) * self._stretches[axis])

    def _height_of(self, indices: Indices | NDArray[np.int32]) -> float:
        by_axis = enumerate(indices.astype(np.intp))
        return float(sum(self._heights(axis, index) for axis, index in by_axis))

    def _widths(self, height: float) -> list[int]:
        """Count the functions of each side that lie at or below a height."""
        widths = []
        for side, lowest, stretch in zip(self._sides, self._lowest, self._stretches, strict=True):
            wave_number = int(math.sqrt(height / stretch + lowest) + 1e-9)
            widths.append(side.half_waves * wave_number + 1 - lowest)
        return widths


mode_order = lru_cache(maxsize=8)(ModeOrder)
