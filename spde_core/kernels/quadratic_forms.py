"""The quadratic forms in the coefficients of g that make the integrand of RHS."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from spde_core.arrays import Array, Indices


def _differences(c: Array, levels: Indices, modes: int) -> Array:
    """Return c[|j − ℓ|] − c[j + ℓ] as (ℓ, j, path), for j = 1, …, modes."""
    j = np.arange(1, modes + 1)
    return np.asarray(c[abs(j - levels[:, None])] - c[j + levels[:, None]])


def squared_differences(c: Array, levels: Indices, q: Array, weights: Array) -> Array:
    """Sum q[ℓ]·weights[form, j] times each squared difference, as (form, path)."""
    by_mode = np.tensordot(q, _differences(c, levels, weights.shape[1]) ** 2, axes=1)
    return np.asarray((weights[:, None] @ by_mode)[:, 0])


class FormPanel(NamedTuple):
    """The entries (form, row, column) at every other row from `top` and column from `left`."""

    top: int
    left: int
    entries: Array


class PanelForm:
    """Quadratic forms cᵀKc, each a diagonal (form, row) and panels of at most `height` rows."""

    height = 32

    def __init__(self, diagonal: Array, panels: Sequence[FormPanel]) -> None:
        self.diagonal, self._panels = diagonal, panels

    def __call__(self, c: Array) -> Array:
        c = c[: self.diagonal.shape[1]]
        totals: Array = (self.diagonal[:, None] @ (c * c))[:, 0]
        for top, left, entries in self._panels:
            _, rows, columns = entries.shape
            totals += ((entries @ c[left::2][:columns]) * c[top::2][:rows]).sum(axis=1)
        return totals


class SparseForm:
    """The form cᵀKc of each path, for a SciPy matrix K whose rows stand for c[order]."""

    def __init__(self, upper: Any, order: Indices) -> None:
        self._upper, self.order = upper, order

    def __call__(self, c: Array) -> Array:
        return np.asarray((c[self.order] * (self._upper @ c[self.order])).sum(axis=0))
