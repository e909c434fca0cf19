"""A sparse matrix, factorised once, that solves for all paths of a batch."""

from typing import Any

import numpy as np
import scipy

from spde_core.arrays import Array


def factorised(matrix: Any, is_definite: bool) -> Any:
    """Factorise a matrix. A positive definite one needs no pivots, and so stays far sparser."""
    if not is_definite:
        return scipy.sparse.linalg.splu(matrix.tocsc())
    return scipy.sparse.linalg.splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )


class SparseSolver:
    def __init__(self, matrix: Any, is_definite: bool) -> None:
        self._factors = factorised(matrix, is_definite)
        self.entries: int = self._factors.nnz

    def __call__(self, right: Array) -> Array:
        return np.ascontiguousarray(self._factors.solve(right))
