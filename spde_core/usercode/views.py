"""Arrays that share memory, as a work array does with its inner part. A plain copy parts them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.typing import NDArray


class View(NamedTuple):
    """Where an array lies in a block of bytes, which others share."""

    block: NDArray[np.uint8]
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype[Any]

    def array(self) -> NDArray[Any]:
        return np.ndarray(self.shape, self.dtype, self.block, self.offset, self.strides)


def shared_views(values: Iterable[object]) -> dict[int, View]:
    """Copy the memory that arrays among these values share, and return their views by their ids."""
    arrays = {
        id(value): value
        for value in values
        if type(value) is np.ndarray and value.size and not value.dtype.hasobject
    }
    groups: list[list[NDArray[Any]]] = []
    end = 0
    for array in sorted(arrays.values(), key=byte_bounds):
        low, high = byte_bounds(array)
        if low >= end:
            groups.append([])
        groups[-1].append(array)
        end = max(end, high)
    views = {}
    for group in (group for group in groups if len(group) > 1):
        start = byte_bounds(group[0])[0]
        size = max(byte_bounds(array)[1] for array in group) - start
        block = np.zeros(size, dtype=np.uint8)
        for array in group:
            offset = array.__array_interface__["data"][0] - start
            views[id(array)] = view = View(block, offset, array.shape, array.strides, array.dtype)
            view.array()[...] = array
    return views
