"""Array types. States and fields are (mode or node, path), so a batch is one BLAS operand."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Rows = slice | Indices


def as_rows(indices: Indices) -> Rows:
    """A slice where the increasing indices are consecutive, since a slice does not copy."""
    if len(indices) == 0:
        return slice(0, 0)
    first, last = int(indices[0]), int(indices[-1])
    return slice(first, last + 1) if last - first + 1 == len(indices) else indices
