"""Where the observers look at a state in space: its peaks, its kept values and its spectrum."""

from collections.abc import Callable
from functools import partial

import numpy as np

from spde_core.arrays import Array
from spde_core.spaces.base import Space
from spde_core.spaces.domains.base import NodeOptions
from spde_core.spaces.meshes.cell_rules import lattice_rule, rule_for_one_function
from spde_core.spaces.meshes.nodal import NodalMesh
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.sizes import Size, side_by_side

_MOST_MODES_ON_A_MESH, _MODES_AT_ONCE = 256, 8
_DIVISIONS_OF_A_CELL, _LEAST_POINTS = {1: 12, 2: 6, 3: 4}, {1: 256, 2: 64, 3: 24}
Spectrum = tuple[Array, Callable[[Array], Array]]
"""The wave numbers of some modes, and the map from a state to their coefficients."""


def nodes_for_peaks(space: Space, options: NodeOptions) -> Quadrature:
    """Return nodes of a space's `interpolants` that suffice to find a function's largest value."""
    functions = space.interpolants
    if functions.mesh is not None:
        return functions.quadrature((functions.mesh.points_in_cells,))
    points = functions.grid.points_to_show(functions.size, options)
    return functions.quadrature(functions.grid.plot_rules(points))


def nodes_between_the_points(functions: Space, options: NodeOptions) -> Quadrature:
    """Return evenly spaced nodes of some `interpolants`, to find the peak of an error.

    An error has finer features than the space has, and on a mesh it peaks within the cells.
    """
    dimension = functions.domain.dimension
    if mesh := functions.mesh:
        rule = lattice_rule(dimension, _DIVISIONS_OF_A_CELL[dimension] * mesh.degree)
        return functions.quadrature((mesh.simplices.nodes(rule),))
    points, least = functions.grid.points_to_show(functions.size, options), _LEAST_POINTS[dimension]
    growth = 4 if dimension == 1 else 2
    finer = side_by_side(lambda count: max(growth * (count - 1), least) + 1, points)
    return functions.quadrature(functions.grid.plot_rules(finer))


def nodes_to_show(space: Space, options: NodeOptions) -> Quadrature:
    """Return the nodes of a space's `interpolants` at which a function's values are kept."""
    if space.mesh is None and (grid_points := space.integration.sample_points):
        return space.interpolants.quadrature(grid_points)
    return nodes_for_peaks(space, options)


def spectrum(functions: Space, options: NodeOptions) -> Spectrum:
    """Return the means to expand a state of some `interpolants` in the domain's modes."""
    if functions.mesh is not None:
        return _spectrum_on_a_mesh(functions, functions.mesh)
    size, modes = functions.size, functions.modes
    wave_numbers = functions.domain.wave_numbers(size)
    if functions.eigenmodes:
        return wave_numbers, functions.orthonormal
    nodes = functions.quadrature(functions.grid.rules(size, size, options))
    basis = functions.grid.basis(nodes.rules, modes)
    return wave_numbers, lambda state: basis.analyse(nodes.solution.synthesise(state))


def _spectrum_on_a_mesh(functions: Space, mesh: NodalMesh) -> Spectrum:
    """Take the first modes of the bounding box, as far as they fill whole wave numbers."""
    count = max(8, min(functions.rows, _MOST_MODES_ON_A_MESH, 2**23 // functions.rows))
    wave_numbers = functions.domain.wave_numbers(Size(4 * count))
    whole = wave_numbers.round()
    # On a thin domain, the first whole wave number alone has more modes than that count.
    modes = np.flatnonzero(whole < max(whole[count:].min(), whole.min() + 1, 2))
    rule = rule_for_one_function(mesh.dimension, len(mesh.cells), mesh.degree)
    nodes = functions.quadrature((mesh.simplices.nodes(rule),))
    chunks = np.split(modes, range(_MODES_AT_ONCE, len(modes), _MODES_AT_ONCE))
    loads = np.hstack([nodes.solution.analyse(nodes.matrix(chunk)) for chunk in chunks])
    return wave_numbers[modes], partial(np.dot, loads.T)
