"""The tables that take coefficients to the nodes of one direction, and back."""

from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.kernels import fourier, tiles

NOTHING, KEPT, SAME, DENSE, MIRRORED, SINES, COSINES = range(7)
"""The kinds of a `Half`."""
MOST_TILED_ENTRIES = 2**15
"""A larger matrix falls out of the cache, and BLAS is then the faster."""
NO_TABLE, _NO_PLACES = np.empty((0, 0, 0)), np.empty(0, dtype=np.intp)


class Half(NamedTuple):
    """A synthesis or an analysis, with the tables that its `kind` needs."""

    kind: int
    modes: int
    places: Indices = _NO_PLACES
    first: Array = NO_TABLE
    second: Array = NO_TABLE


class Line(NamedTuple):
    """Lines that meet must have the same `order`."""

    order: Indices
    """Of the nodes, between the synthesis and the analysis."""
    synthesis: Half
    analysis: Half

    @classmethod
    def of_values(cls, order: Indices) -> "Line":
        """Whose coefficients are the values themselves."""
        same = Half(SAME, len(order), order)
        return cls(order, same, same)

    @classmethod
    def of_kept(cls, order: Indices) -> "Line":
        """Whose coefficients are the values that another passage kept, in its layout."""
        return cls(order, Half(KEPT, len(order)), Half(NOTHING, 0))

    def scaled(self, factors: Array) -> "Line":
        """With each coefficient multiplied by its factor before the synthesis."""
        kind, modes, places, first, second = self.synthesis
        if kind in (SINES, COSINES):
            second = second * factors[places].repeat(2).reshape(second.shape)
        else:
            assert kind in (DENSE, MIRRORED)
            even, odd = np.split(factors[places, None], [first.shape[1]])
            first, second = first * even, second * odd
        return self._replace(synthesis=Half(kind, modes, places, first, second))

    @classmethod
    def of_matrices(cls, values: Array, weighted: Array, order: Indices) -> "Line | None":
        """From (node, mode) and (mode, node). Modes that are even or odd take half the work."""
        (nodes, modes), values, weighted = values.shape, values[order], weighted[:, order]
        left, right, rounding = (
            values[: nodes // 2],
            values[nodes // 2 :],
            1e-11 * abs(values).max(),
        )
        kind, is_even = DENSE, np.ones(modes, dtype=bool)
        if nodes % 2 == 0 and _is_mirrored(abs(weighted.T)):
            even, odd = ((abs(left - sign * right) <= rounding).all(axis=0) for sign in (1, -1))
            if (even | odd).all():
                kind, is_even, values, weighted = MIRRORED, even, left, weighted[:, : nodes // 2]
        if values.size > MOST_TILED_ENTRIES:
            return None
        places, parities = np.argsort(~is_even, kind="stable"), (is_even, ~is_even)
        synthesis = Half(kind, modes, places, *(tiles.tiled(values[:, own]) for own in parities))
        # The analysis finds the number of even modes at the end of its places.
        places = np.append(places, is_even.sum())
        analysis = Half(kind, modes, places, *(tiles.tiled(weighted[own]) for own in parities))
        return cls(order, synthesis, analysis)

    @classmethod
    def of_midpoints(
        cls, nodes: int, waves: Indices, sine: bool, height: float, weight: float
    ) -> "Line":
        kind, both = SINES if sine else COSINES, fourier.tables(nodes, waves, sine, height, weight)
        return cls(fourier.node_order(nodes), *(Half(kind, len(waves), *own) for own in both))


def _is_mirrored(sizes: Array) -> bool:
    left, right = np.split(sizes, 2)
    return bool(np.allclose(left, right, rtol=0, atol=1e-11 * sizes.max()))
