"""Whether the cells of a mesh fill a domain once, and meet in whole facets.

If every inner facet has one cell on each side, the mesh can only go wrong at its boundary. So it is
enough to look just outside each boundary facet, and to find no cell there.
"""

from collections.abc import Iterator
from itertools import chain, combinations

import numpy as np
import scipy
from numpy.typing import NDArray

from spde_core.arrays import Array, Indices
from spde_core.notes import Note
from spde_core.spaces.meshes.files import MeshError
from spde_core.spaces.meshes.mesh import Mesh, barycentric, place_in_words

_FLATTEST = 1e-10
_DISTANCE_OUTSIDE, _SAME_VERTEX = 1e-4, 1e-2
"""Both are shares of a facet's shortest edge, and allow for coordinates that a file rounded."""
_TOWARDS_A_VERTEX = 0.85
_PAIRS_AT_ONCE = 2**20
_JOIN = "the parts with Gmsh's Coherence or BooleanFragments"


def conformity_notes(mesh: Mesh) -> list[Note]:
    """Refuse a mesh that does not conform, and return what its user should know of one that does.

    Each note completes a sentence that starts with the mesh's name.
    """
    _require_volumes(mesh)
    _require_one_cell_on_each_side(mesh)
    _require_one_piece(mesh)
    if len(lips := _lips_of_cracks(mesh)):
        text = (
            f"has a crack near {_place(mesh, mesh.boundary_corners[lips[0]])}, where "
            f"{len(lips):,} facets lie on each other with separate nodes. Both lips count as "
            "boundary, and nothing diffuses across."
        )
        return [Note("cracked-mesh", text, f"If that is not meant, join {_JOIN}.")]
    return list(_pinches(mesh))


def _place(mesh: Mesh, vertices: Indices) -> str:
    return place_in_words(mesh.points[vertices].mean(axis=0), mesh.points[vertices])


def _require_volumes(mesh: Mesh) -> None:
    if (is_flat := mesh.jacobians <= _FLATTEST * mesh.diameters**mesh.dimension).any():
        measure = "area" if mesh.dimension == 2 else "volume"
        place = _place(mesh, mesh.cells[is_flat.argmax()])
        raise MeshError(
            f"has a degenerate cell, with no {measure}, near {place}. Mesh it again.",
            code="degenerate-cell",
        )


def _require_one_cell_on_each_side(mesh: Mesh) -> None:
    """Refuse folded cells. A cell's orientation tells on which side of each facet it lies."""
    facets, of_cells = mesh.skfem.facets.T, mesh.skfem.t2f
    orientations = np.sign(np.linalg.det(mesh.edges))
    sides = np.empty(of_cells.shape)
    for place, local in enumerate(mesh.skfem.refdom.facets):
        (opposite,) = set(range(mesh.dimension + 1)) - set(local)
        swaps = opposite + sum(
            mesh.cells[:, first] > mesh.cells[:, second]
            for first, second in combinations(sorted(local), 2)
        )
        sides[place] = orientations * (1 - 2 * (swaps % 2))
    for side in (-1, 1):
        if (counts := np.bincount(of_cells[sides == side], minlength=1)).max() > 1:
            raise MeshError(
                f"has cells that fold over each other near {_place(mesh, facets[counts.argmax()])}"
                ": two lie on the same side of a facet. Check its geometry, and mesh it again.",
                code="folded-cells",
            )


def _pieces(count: int, firsts: Indices, seconds: Indices) -> Indices:
    """Label the connected components of a graph that has these pairs as its edges."""
    graph = scipy.sparse.coo_array((np.ones(len(firsts)), (firsts, seconds)), (count, count))
    return np.asarray(scipy.sparse.csgraph.connected_components(graph, directed=False)[1])


def _require_one_piece(mesh: Mesh) -> None:
    firsts = np.repeat(mesh.cells[:, 0], mesh.dimension)
    pieces = _pieces(len(mesh.points), firsts, mesh.cells[:, 1:].ravel())[mesh.cells[:, 0]]
    if pieces.any():
        place = _place(mesh, mesh.cells[pieces == np.bincount(pieces).argmin()][0])
        raise MeshError(
            f"falls into {pieces.max() + 1} pieces that share no point, and the smallest has a "
            f"cell at {place}. If they touch, join them with Gmsh's Coherence or BooleanFragments. "
            "Otherwise study each by itself.",
            code="disconnected",
        )


def _pinches(mesh: Mesh) -> Iterator[Note]:
    neighbours = mesh.skfem.f2t
    pieces = _pieces(len(mesh.cells), *neighbours[:, neighbours[1] >= 0])
    if pieces.any():
        shared = np.intersect1d(mesh.cells[pieces == 0], mesh.cells[pieces > 0])[0]
        yield Note(
            "pinched-mesh",
            f"has parts that share no facet, and only touch at "
            f"{place_in_words(mesh.points[shared], mesh.points)}. What diffuses through there "
            "depends on the cells, and vanishes as they are refined.",
        )


def _lips_of_cracks(mesh: Mesh) -> Indices:
    """Return the boundary facets that lie on another one, and refuse any other contact."""
    points = mesh.in_cell_units(mesh.points)
    corners = points[mesh.boundary_corners]
    pairs = combinations(corners.swapaxes(0, 1), 2)
    shortest = np.min([np.linalg.norm(a - b, axis=1) for a, b in pairs], axis=0)
    normals = _outer_normals(corners, points[mesh.cells[mesh.skfem.f2t[0, mesh.boundary]]])
    centres = corners.mean(axis=1, keepdims=True)
    test_points = np.hstack([centres, centres + _TOWARDS_A_VERTEX * (corners - centres)])
    test_points += (_DISTANCE_OUTSIDE * shortest[:, None] * normals)[:, None]
    is_outer = np.isin(mesh.cells, mesh.boundary_corners).any(axis=1)
    is_covered = _are_covered(test_points.reshape(-1, mesh.dimension), points[mesh.cells[is_outer]])
    touching = np.flatnonzero(is_covered.reshape(len(test_points), -1).any(axis=1))
    if not len(touching):
        return touching
    nearest = scipy.spatial.cKDTree(centres[:, 0]).query(centres[touching, 0], 2)[1]
    partners = np.where(nearest[:, 0] == touching, nearest[:, 1], nearest[:, 0])
    gaps = np.linalg.norm(corners[touching, :, None] - corners[partners, None], axis=3)
    is_lip = gaps.min(axis=2).max(axis=1) <= _SAME_VERTEX * shortest[touching]
    is_lip &= (normals[touching] * normals[partners]).sum(axis=1) < 0
    if not is_lip.all():
        raise MeshError(
            f"does not conform near {_place(mesh, mesh.boundary_corners[touching[~is_lip][0]])}: "
            "cells touch or overlap there without sharing a whole facet, as at a hanging node. "
            f"Join {_JOIN}, and mesh it again. The lips of a crack need their nodes at the same "
            "places.",
            code="not-conforming",
        )
    return touching


def _outer_normals(facets: Array, cells: Array) -> Array:
    """Return the unit normals, from the corners (facet, vertex, axis) of facets and their cells."""
    along = facets[:, 1:] - facets[:, :1]
    if facets.shape[2] == 2:
        normals = along[:, 0, ::-1] * [1, -1]
    else:
        normals = np.cross(along[:, 0], along[:, 1])
    outwards = np.sign((normals * (facets[:, 0] - cells.mean(axis=1))).sum(axis=1))
    return np.asarray(normals * (outwards / np.linalg.norm(normals, axis=1))[:, None])


def _are_covered(test_points: Array, cells: Array) -> NDArray[np.bool_]:
    """Tell which points lie in any of the cells, whose coordinates are (cell, vertex, axis)."""
    is_covered = np.zeros(len(test_points), dtype=bool)
    is_in_box = (cells.min(axis=(0, 1)) <= test_points) & (test_points <= cells.max(axis=(0, 1)))
    if not len(candidates := np.flatnonzero(is_in_box.all(axis=1))):
        return is_covered
    tree = scipy.spatial.cKDTree(test_points[candidates])
    centres = (cells.min(axis=1) + cells.max(axis=1)) / 2
    radii = np.linalg.norm(cells - centres[:, None], axis=2).max(axis=1)
    inverses = np.linalg.inv((cells[:, 1:] - cells[:, :1]).swapaxes(1, 2))
    counts = tree.query_ball_point(centres, radii, return_length=True)
    ends = np.flatnonzero(np.diff(counts.cumsum() // _PAIRS_AT_ONCE)) + 1
    for chunk in np.split(np.arange(len(cells)), ends):
        near = tree.query_ball_point(centres[chunk], radii[chunk], return_sorted=False)
        tried = candidates[np.fromiter(chain.from_iterable(near), dtype=np.intp)]
        owners = np.repeat(chunk, counts[chunk])
        local = np.einsum("nij,nj->in", inverses[owners], test_points[tried] - cells[owners, 0])
        is_covered[tried[barycentric(local).min(axis=0) >= -1e-12]] = True
    return is_covered
