"""The sizes of a space as studies speak of them: in tables, and on an estimate's levels."""

import math
from typing import Any

from spde_core.scheme.problem import Problem
from spde_core.spaces.costs import unknowns
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.meshes.domain import shape_of
from spde_core.spaces.registry import SPACES, takes_a_mesh
from spde_core.spaces.sizes import Size


def size_columns(problem: Problem) -> dict[str, Any]:
    """Return the measures of a mesh or a grid that the tables give beside J."""
    space, columns = problem.space, dict[str, Any]()
    if space.mesh is not None:
        if space.domain.is_refined:
            columns["refinements"] = problem.scheme.solution_size.refinements
        columns |= {"h": space.mesh.longest_edge, "unknowns": unknowns(space)}
    elif grid := space.integration.sample_points:
        columns["cells"] = len(grid[0].nodes) + cells_beyond_the_points(space.domain)
    return columns


def side_of_level(spatial: str, domain: Domain, modes_per_direction: int, level: int) -> int:
    """Return the default J along one direction, if level 0 of an estimate needs so many modes."""
    least_cells = max(4, modes_per_direction)
    if takes_a_mesh(spatial):
        cells_of_first_mesh = max(shape_of(domain).cells_per_side(Size(1)))
        wanted = Size(math.ceil(least_cells / cells_of_first_mesh))
        return SPACES[spatial].sizes_around(domain, wanted)[1].count << level
    if spatial == "differences":
        return (least_cells << level) - cells_beyond_the_points(domain)
    modes = max(4 if domain.dimension == 1 else 2, modes_per_direction) << level
    return modes + 1 if domain.periodic_axes else modes  # each sine gets its cosine


def cells_beyond_the_points(domain: Domain, axis: str = "x") -> int:
    """Return by how many an axis has more cells than points, which Dirichlet ends are not."""
    return 1 if axis in domain.axes_with("dirichlet") else 0
