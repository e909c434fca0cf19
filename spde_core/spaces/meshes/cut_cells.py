"""Cells or facets cut into smaller simplices along planes, for integrands that jump within them."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.spaces.meshes.cell_rules import CellRule, cell_rule
from spde_core.spaces.meshes.mesh import CellNodes, Mesh, barycentric

_MOST_NEW_SLICES = 2**13
_DEGREE_BY_DIMENSION = {1: 9, 2: 8, 3: 5}
_ON_A_PLANE = 1e-13


class Pieces(NamedTuple):
    """The small simplices that fill those cells or facets which were cut."""

    corners: Array
    """The coordinates, as (piece, vertex, axis)."""
    owners: Indices
    """The number of the simplex that each piece is a part of."""

    @property
    def dimension(self) -> int:
        return int(self.corners.shape[1]) - 1

    @property
    def least_degree(self) -> int:
        """The degree of a rule that integrates a formula over the slices that its panels need."""
        return _DEGREE_BY_DIMENSION[self.dimension]

    def rule(self, further_degrees: int = 0) -> CellRule:
        return cell_rule(self.dimension, self.least_degree + further_degrees)

    def nodes(self, rule: CellRule) -> tuple[Array, Array, Indices]:
        """Return the points (node, axis), the weights and the owners of that rule on each piece."""
        edges = self.corners[:, 1:] - self.corners[:, :1]
        # The diagonal of R gives the volume of a sliver, and of a facet, without cancellation.
        heights = np.diagonal(np.linalg.qr(edges.swapaxes(1, 2), mode="r"), axis1=1, axis2=2)
        points = np.einsum("vn,pva->pna", barycentric(rule.nodes), self.corners)
        weights = np.outer(abs(heights.prod(axis=1)), rule.weights).ravel()
        return (
            points.reshape(len(weights), self.corners.shape[2]),
            weights,
            self.owners.repeat(len(rule.weights)),
        )


def cut(corners: Array, planes: Sequence[Array]) -> Pieces:
    """Return the pieces of those simplices (simplex, vertex, axis) that a plane passes through.

    `planes` has the coordinates for each axis. Where they are too many, the last ones are dropped.
    """
    margin = _ON_A_PLANE * abs(corners).max(initial=0)
    is_crossed = np.zeros(len(corners), dtype=bool)
    for axis, places in enumerate(planes):
        is_crossed |= _slabs(corners[:, :, axis], np.sort(places), margin)[1] > 1
    pieces = Pieces(corners[is_crossed], np.flatnonzero(is_crossed))
    for axis, places in enumerate(planes):
        while len(places):
            first, counts = _slabs(pieces.corners[:, :, axis], ordered := np.sort(places), margin)
            if counts.sum() - len(counts) <= max(_MOST_NEW_SLICES, 2 * len(counts)):
                pieces = _sliced(pieces, axis, ordered, first, counts)
                break
            places = places[: len(places) // 2]
    return pieces


def _slabs(along: Array, places: Array, margin: float) -> tuple[Indices, Indices]:
    """Return the first slab between two planes that each simplex meets, and how many it meets."""
    first = np.searchsorted(places, along.min(axis=1) + margin)
    last = np.searchsorted(places, along.max(axis=1) - margin)
    return first, np.maximum(last - first, 0) + 1


def _sliced(pieces: Pieces, axis: int, places: Array, first: Indices, counts: Indices) -> Pieces:
    """Clip a copy of each piece to each of its slabs, which makes fewer than cutting in turn."""
    copies = np.repeat(np.arange(len(counts)), counts)
    rank = np.arange(len(copies)) - (np.cumsum(counts) - counts)[copies]
    slab, ends = first[copies] + rank, np.concatenate([[-np.inf], places, [np.inf]])
    lower = np.where(rank > 0, ends[slab], -np.inf)
    upper = np.where(rank < counts[copies] - 1, ends[slab + 1], np.inf)
    corners, kept = _clipped(pieces.corners[copies], axis, lower, side=1)
    corners, still_kept = _clipped(corners, axis, upper[kept], side=-1)
    return Pieces(corners, pieces.owners[copies[kept[still_kept]]])


def _clipped(corners: Array, axis: int, places: Array, side: int) -> tuple[Array, Indices]:
    """Return simplices that fill one side of each simplex's plane, and which one each came from.

    A simplex is halved at each edge that crosses the plane. No half gets a new such edge.
    """
    origins = np.arange(len(corners))
    for first, second in combinations(range(corners.shape[1]), 2):
        before, after = (corners[:, vertex, axis] - places[origins] for vertex in (first, second))
        crossed = np.flatnonzero(np.sign(before) * np.sign(after) < 0)
        halves, share = corners[crossed], before[crossed] / (before[crossed] - after[crossed])
        crossing = halves[:, first] + share[:, None] * (halves[:, second] - halves[:, first])
        crossing[:, axis] = places[origins[crossed]]
        corners[crossed, first] = halves[:, second] = crossing
        corners, origins = np.concatenate([corners, halves]), np.append(origins, origins[crossed])
    is_kept = (side * (corners[:, :, axis] - places[origins, None]) >= 0).all(axis=1)
    return corners[is_kept], origins[is_kept]


def nodes_with_pieces(mesh: Mesh, rule: CellRule, pieces: Pieces, of_pieces: CellRule) -> CellNodes:
    """Return the nodes of one rule in the cells that are whole, and of another in the pieces."""
    whole = mesh.nodes(rule, np.setdiff1d(np.arange(len(mesh.cells)), pieces.owners))
    points, weights, owners = pieces.nodes(of_pieces)
    return mesh.within(
        np.append(whole.cells, owners),
        np.vstack([whole.nodes, points]),
        np.append(whole.weights, weights),
    )
