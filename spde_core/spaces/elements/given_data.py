"""How well the matrices of a mesh integrate the diffusivity and the data of the boundary."""

from collections.abc import Iterator

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.formulas.expression import Expression
from spde_core.spaces.elements.assembly import FACET_DEGREE, Assembly
from spde_core.spaces.meshes.cell_rules import CellRule, cell_rule, vertex_rule
from spde_core.spaces.meshes.cut_cells import Pieces, cut
from spde_core.spaces.meshes.domain import MeshedDomain
from spde_core.spaces.quadrature.fine_features import cutting_planes, has_thin_slice
from spde_core.spaces.quadrature.survey import Survey
from spde_core.spaces.sampling import NOTABLE_ERROR


def errors_of_given_data(assembly: Assembly) -> dict[str, float]:
    """Return by key the relative error that jumps and layers within the cells or facets leave."""
    domain, mesh = assembly.domain, assembly.lagrange.mesh
    errors: dict[str, float] = {}
    for key, formula, vertices, rule in _integrals(assembly):
        if formula.names:
            corners = mesh.points[vertices]
            planes = _planes(formula, domain, corners)
            error = _error(formula, domain, corners, planes, rule, resists=key == "diffusivity")
            errors[key] = max(errors.get(key, 0.0), error)
    for condition, facets in assembly.conditions if mesh.dimension > 1 else ():
        for formula in condition.data if condition.is_fixed else ():
            corners = mesh.points[mesh.skfem.facets[:, facets].T]
            if error := _error_of_values(formula, domain, corners):
                errors["boundary"] = max(errors.get("boundary", 0.0), error)
    return errors


def _integrals(assembly: Assembly) -> Iterator[tuple[str, Expression, Indices, CellRule]]:
    domain, mesh = assembly.domain, assembly.lagrange.mesh
    if domain.diffusivity:
        yield "diffusivity", domain.diffusivity, mesh.cells, assembly.diffusion_rule
    for condition, facets in assembly.conditions if domain.dimension > 1 else ():
        formulas = [] if condition.is_fixed else [*condition.data, condition.robin]
        rule = cell_rule(domain.dimension - 1, FACET_DEGREE)
        for formula in filter(None, formulas):
            yield "boundary", formula, mesh.skfem.facets[:, facets].T, rule


def _error_of_values(formula: Expression, domain: MeshedDomain, corners: Array) -> float:
    """Values are taken at the nodes, so as for differences only a thin feature counts."""
    if not formula.names:
        return 0.0
    planes, spacing = _planes(formula, domain, corners), float(np.ptp(corners, axis=1).max())
    if not has_thin_slice(planes, domain.region, 2 * spacing):
        return 0.0
    rule = vertex_rule(domain.dimension - 1)
    error = _error(formula, domain, corners, planes, rule, resists=False)
    return error if error > NOTABLE_ERROR else 0.0


def _planes(formula: Expression, domain: MeshedDomain, corners: Array) -> list[Array]:
    survey = Survey(formula, formula.tree, domain.region, eigenfunctions=0)
    return cutting_planes([survey], domain.region, float(np.ptp(corners, axis=1).max()))


def _error(
    formula: Expression,
    domain: MeshedDomain,
    corners: Array,
    planes: list[Array],
    rule: CellRule,
    resists: bool,
) -> float:
    """Compare the rule on whole simplices with one on their pieces between the planes.

    A diffusivity `resists` a flux by its inverse, so a thin layer of a small one counts too.
    """
    pieces = cut(corners, planes)
    if not len(pieces.owners):
        return 0.0

    def integrals(simplices: Pieces, its_rule: CellRule, power: int) -> Array:
        points, weights, owners = simplices.nodes(its_rule)
        values = formula(dict(zip(domain.axes, points.T, strict=True))) ** power
        sums = np.bincount(owners, weights * np.nan_to_num(values, posinf=0), len(corners))
        return np.asarray(sums, dtype=float)

    errors = []
    for power in (1, -1) if resists else (1,):
        ours = integrals(Pieces(corners, np.arange(len(corners))), rule, power)
        better = ours.copy()
        better[pieces.owners] = integrals(pieces, pieces.rule(), power)[pieces.owners]
        errors.append(abs(ours - better).sum() / (abs(better).sum() or 1))
    return float(max(errors))
