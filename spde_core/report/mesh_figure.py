"""A mesh of triangles or tetrahedra, and a function on it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.tri import Triangulation

from spde_core.arrays import Array
from spde_core.scheme.problem import Problem
from spde_core.spaces.meshes.nodal import NodalMesh
from spde_core.studies.drawing import Plot, StyledFigure, colour, colours_for, flat_triangles
from spde_core.studies.space_sizes import size_columns

_MOST_CLEAR_CELLS, _MOST_VECTOR_CELLS = 2_500, 20_000


def draw_on_triangles(axes: Any, mesh: NodalMesh, u: Array, label: str) -> None:
    """Draw values at a flat mesh's nodes in colours, with the mesh's outline."""
    triangles = Triangulation(mesh.points[:, 0], mesh.points[:, 1], flat_triangles(mesh.cells))
    look = {"shading": "gouraud", "rasterized": True} | colours_for(u)
    axes.figure.colorbar(axes.tripcolor(triangles, u, **look), label=label)
    outline = mesh.points[mesh.boundary].T
    axes.plot(*outline, color="0.25", lw=0.6, rasterized=len(mesh.boundary) > 2000)
    axes.margins(0.01)


def mesh_plots(problems: Sequence[Problem]) -> Iterator[Plot]:
    """Yield a figure of the finest mesh whose cells can be told apart, or of the coarsest."""
    meshes = [
        (candidate, mesh)
        for candidate in sorted(problems, key=lambda candidate: candidate.space.rows)
        if candidate.space.domain.dimension > 1 and (mesh := candidate.space.mesh)
    ]
    if not meshes:
        return
    clear = [(problem, mesh) for problem, mesh in meshes if len(mesh.cells) <= _MOST_CLEAR_CELLS]
    problem, mesh = clear[-1] if clear else meshes[0]
    figure, is_flat = StyledFigure(figsize=(5, 4.4)), mesh.points.shape[1] == 2
    width = min(0.6, 15 / math.sqrt(len(mesh.cells if is_flat else mesh.boundary)))
    if is_flat:
        axes: Any = figure.add_subplot(xlabel="x", ylabel="y", aspect="equal")
        height_per_width = np.clip(np.ptp(mesh.points[:, 1]) / np.ptp(mesh.points[:, 0]), 0.25, 1.2)
        figure.set_size_inches(5, 0.6 + 4.2 * height_per_width)
        is_many = len(mesh.cells) > _MOST_VECTOR_CELLS
        axes.triplot(
            *mesh.points.T, mesh.cells[:, :3], color=colour(0), lw=width, rasterized=is_many
        )
    else:
        axes = figure.add_subplot(projection="3d", xlabel="x", ylabel="y", zlabel="z")
        look = {"color": "0.92", "edgecolor": colour(0), "lw": width, "shade": False}
        axes.plot_trisurf(*mesh.points.T, triangles=mesh.boundary, rasterized=True, **look)
        axes.set_box_aspect(np.ptp(mesh.points, axis=0), zoom=0.85)
        axes.locator_params(nbins=4)
    columns, size = size_columns(problem), problem.scheme.solution_size
    caption = (
        f"The {'' if is_flat else 'surface of the '}mesh for {size.in_words}. "
        f"It has {len(mesh.cells):,} cells and {columns['unknowns']:,} unknowns per field, and its "
        f"longest edge is h = {columns['h']:.3g}."
    )
    yield Plot("mesh", caption, figure)
