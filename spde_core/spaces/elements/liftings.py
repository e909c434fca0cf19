"""The functions that carry the values and fluxes of a boundary.

A function is Σ c_j·ψ_j + s. The ψ_j vanish where the boundary has a value. The *lifting* s has the
boundary's values and fluxes and is steady, so the c_j see homogeneous conditions.
"""

import numpy as np

from spde_core.arrays import Array
from spde_core.spaces.conditions import checked_in_space
from spde_core.spaces.elements.assembly import (
    FACET_DEGREE,
    Assembly,
    at_nodes_of,
    factorised_stiffness,
    named_by_axis,
)


def liftings_of(assembly: Assembly) -> tuple[Array, Array]:
    """Return the liftings as (point, component with data), and the constant Δs of each.

    That source is 0 unless K is nearly singular. A steady state then balances the fluxes only at a
    huge height, if at all.
    """
    pairs = [
        _lifting(assembly, component) for component in assembly.conditions.components_with_data
    ]
    return np.hstack([values for values, _ in pairs]), np.array([source for _, source in pairs])


def _lifting(assembly: Assembly, component: int) -> tuple[Array, float]:
    values, fluxes = _boundary_data(assembly, component)
    kappa = assembly.robin_divisor(component)
    loads = assembly.spread.T @ (fluxes - assembly.whole_stiffness(kappa) @ values)
    if assembly.is_singular:
        free, source = assembly.solve_stiffness(loads), fluxes.sum() / assembly.mass.sum()
    elif assembly.is_nearly_singular:
        # The source is the one that makes the first value 0, so that holding it has no effect.
        solve = factorised_stiffness(assembly.stiffness_for(kappa), holds_first_value=True)
        of_loads, of_source = solve(loads), solve(assembly.mass @ np.ones_like(loads))
        source = of_loads[0, 0] / of_source[0, 0]
        free = of_loads - source * of_source
    elif kappa == assembly.kappas[0]:
        free, source = assembly.solve_stiffness(loads), 0.0
    else:
        solve = factorised_stiffness(assembly.stiffness_for(kappa), holds_first_value=False)
        free, source = solve(loads), 0.0
    return values + assembly.spread @ free, float(source)


def _boundary_data(assembly: Assembly, component: int) -> tuple[Array, Array]:
    """Return the fixed values and the loads of flux/κ, as columns by point."""
    import skfem

    values, loads = np.zeros((2, assembly.mesh.count, 1))
    form = skfem.LinearForm(lambda v, w: w.flux * v)
    for condition, facets in assembly.facets_by_condition:
        key = f"boundary.{condition.part}"
        if condition.is_fixed:
            rows = assembly.mesh.on_facets(facets)
            values[rows, 0] = 0  # at a corner, this overrides an earlier part
            if condition.data:
                formula, points = (
                    condition.data[component],
                    named_by_axis(assembly.mesh.points[rows].T),
                )
                values[rows, 0] = checked_in_space(f"{key}.value", formula, points)
        elif condition.data:
            basis = assembly.mesh.facet_basis(facets, FACET_DEGREE)
            flux = at_nodes_of(basis, f"{key}.flux", condition.data[component])
            flux = flux / assembly.conditions.flux_factor(component)
            loads[:, 0] += form.assemble(basis, flux=flux)
    return values, loads
