"""Edges and facets as rows of vertex numbers, sorted and matched by one integer for each row."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from spde_core.arrays import Indices

_LARGEST_KEY = 2**62
_CHILDREN = {2: [[0, 2], [2, 1]], 3: [[0, 3, 4], [1, 3, 5], [2, 4, 5], [3, 4, 5]]}
"""The pieces of a halved line or triangle, by its vertices and then the midpoints of its edges."""


def row_keys(rows: Indices) -> Indices:
    """Return integers that compare as the rows do. NumPy sorts them far faster than rows."""
    base, keys = int(rows.max(initial=0)) + 1, np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base > _LARGEST_KEY:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def distinct_rows(rows: Indices) -> tuple[Indices, Indices]:
    """Return the first place of each distinct row, in their order, and the number of every row."""
    _, firsts, numbers = np.unique(row_keys(rows), return_index=True, return_inverse=True)
    return firsts, numbers


def places_among(known: Indices, wanted: Indices) -> Indices:
    """Return the row of `known` that has the vertices of each wanted row, or −1.

    The known rows must be sorted, both within and among themselves, as scikit-fem's are.
    """
    near = np.flatnonzero(np.isin(known[:, 0], wanted.min(axis=1)))
    if not len(near):
        return np.full(len(wanted), -1)
    keys = row_keys(np.vstack([known[near], np.sort(wanted, axis=1)]))
    known_keys, wanted_keys = keys[: len(near)], keys[len(near) :]
    places = np.searchsorted(known_keys, wanted_keys).clip(max=len(near) - 1)
    return np.where(known_keys[places] == wanted_keys, near[places], -1)


def halved_facets(facets: Indices, edges: Indices, first_midpoint: int) -> Indices:
    """Return the pieces of facets, in a mesh whose new points follow the order of its edges."""
    midpoints = [
        first_midpoint + places_among(edges, facets[:, pair])
        for pair in combinations(range(facets.shape[1]), 2)
    ]
    vertices = np.column_stack([facets, *midpoints])
    return vertices[:, _CHILDREN[facets.shape[1]]].reshape(-1, facets.shape[1])


def build_entities(
    cells: Indices, local_vertices: Sequence[Sequence[int]] | None, sort: bool = True
) -> tuple[Indices, Indices] | tuple[None, None]:
    """Number the edges or facets as scikit-fem's `build_entities` does, in a tenth of its time."""
    if local_vertices is None:
        return None, None
    entities = np.hstack([cells[list(vertices)] for vertices in local_vertices])
    ordered = np.sort(entities, axis=0)
    firsts, numbers = distinct_rows(ordered.T)
    distinct = np.ascontiguousarray((ordered if sort else entities)[:, firsts])
    return distinct, numbers.reshape(len(local_vertices), -1)
