"""A function's values at evenly spaced points, for pictures and for `field`."""

import numpy as np

from spde_core.arrays import Array
from spde_core.spaces.base import Space
from spde_core.spaces.meshes.mesh import are_inside
from spde_core.spaces.quadrature.rules import Rules
from spde_core.spaces.sizes import Size


def values_on_a_grid(functions: Space, states: Array, points: Size) -> tuple[Rules, Array]:
    """Evaluate states (row, case) of some `interpolants` as (case, *axes), with NaN outside."""
    rules = functions.grid.plot_rules(points)
    if functions.mesh is None:
        values = functions.quadrature(rules).solution.synthesise(states).T
    else:
        nodes = functions.mesh.located(rules, functions.grid)
        values = np.where(are_inside(nodes), (functions.mesh.matrix(nodes) @ states).T, np.nan)
    return rules, values.reshape(-1, *(len(rule.nodes) for rule in rules))
