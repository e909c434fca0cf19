"""How well the matrices of a mesh integrate the coefficients of A and the data of the boundary."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.formulas.expression import Expression
from spde_core.formulas.regions import without_regions
from spde_core.formulas.simplification import simplified
from spde_core.formulas.trees import Tree, evaluate, names_in, substituted
from spde_core.spaces.conditions import Condition
from spde_core.spaces.elements.assembly import FACET_DEGREE, Assembly
from spde_core.spaces.forms import Form, named_by_axis
from spde_core.spaces.meshes.cell_rules import CellRule, cell_rule, vertex_rule
from spde_core.spaces.meshes.cut_cells import Pieces, cut
from spde_core.spaces.quadrature.fine_features import cutting_planes, has_thin_slice
from spde_core.spaces.quadrature.landmarks import Landmarks
from spde_core.spaces.quadrature.region import Region
from spde_core.spaces.quadrature.survey import Survey
from spde_core.spaces.rule_errors import NOTABLE_ERROR, largest_by_key

_EVEN_TIMES, _MARKED_TIMES = 3, 12


def coefficient_errors(assembly: Assembly, region: Region) -> dict[str, float]:
    """Return by key the relative error that jumps and layers within the cells or facets leave."""
    return largest_by_key(_errors(assembly, region))


def error_of_form(form: Form, assembly: Assembly, region: Region) -> float:
    """Return the relative error that a form's jumps and layers within the cells leave."""
    mesh, errors = assembly.mesh.simplices, [0.0]
    for tree, order in {(term.coefficient, term.order) for term in form.terms}:
        if not names_in(tree):
            continue
        with np.errstate(all="ignore"):
            is_singular = ~np.isfinite(evaluate(tree, named_by_axis(mesh.points.T)))
        # The functions vanish at a point with a value, which makes up for a singularity there.
        is_cancelled = is_singular & assembly.is_fixed[: len(mesh.points)] & (order < 2)
        if not len(counted := mesh.cells[~is_cancelled[mesh.cells].any(axis=1)]):
            continue
        cells = _CutSimplices(tree, region, mesh.points[counted])
        rule = assembly.rule_for(form.of_order(order))
        if order == 2 and form.is_diffusion and form.isotropic(mesh.dimension) is not None:
            # A layer resists a flux by 1/κ, so a thin layer of a small diffusivity counts too.
            errors.append(cells.error(rule, -1))
        # Taking a lumped term at the vertices is part of that scheme, unless they miss a layer.
        may_miss_a_layer = cells.has_a_thin_feature and not is_cancelled.any()
        if order == 2 or not assembly.is_lumped or may_miss_a_layer:
            errors.append(cells.error(rule))
    return max(errors)


def _errors(assembly: Assembly, region: Region) -> Iterator[tuple[str, float]]:
    if diffusion := assembly.conditions.diffusivity:
        yield diffusion.key, error_of_form(diffusion, assembly, region)
    for condition, facets in assembly.facets_by_condition:
        for formula in (*condition.data, condition.robin):
            if formula and "t" not in formula.names:
                yield from _errors_on_facets(assembly, region, condition, facets, formula)


def errors_of_data_in_time(assembly: Assembly, region: Region, end_time: float) -> dict[str, float]:
    """Return the like of `coefficient_errors` for the values and fluxes in t.

    They are taken at a few even times, and within each pulse or window that their formulas show.
    """
    errors = list[tuple[str, float]]()
    for condition, facets in assembly.facets_by_condition:
        for formula in (condition.data[component] for component in condition.components_in_time):
            if assembly.mesh.simplices.dimension == 1 or formula.names <= {"t"}:
                continue
            landmarks = Landmarks(without_regions(formula.tree), region.with_time(end_time))
            for time in landmarks.crossings("t", _EVEN_TIMES, _MARKED_TIMES).tolist():
                snapshot = formula.with_tree(simplified(substituted(formula.tree, {"t": time})))
                errors += _errors_on_facets(assembly, region, condition, facets, snapshot)
    return largest_by_key(errors)


def _errors_on_facets(
    assembly: Assembly, region: Region, condition: Condition, facets: Indices, formula: Expression
) -> Iterator[tuple[str, float]]:
    mesh = assembly.mesh.simplices
    if mesh.dimension == 1 or not formula.names:
        return
    faces = _CutSimplices(formula.tree, region, mesh.points[mesh.skfem.facets[:, facets].T])
    if not condition.is_fixed:
        yield "boundary", faces.error(cell_rule(mesh.dimension - 1, FACET_DEGREE))
    elif faces.has_a_thin_feature:
        # Values are taken at the points. As with differences, any other error of that is part of
        # the scheme.
        error = faces.error(vertex_rule(mesh.dimension - 1))
        if error > NOTABLE_ERROR:
            yield "boundary", error


class _CutSimplices:
    """Simplices with the `corners` (simplex, vertex, axis), cut along a formula's features."""

    def __init__(self, tree: Tree, region: Region, corners: Array) -> None:
        self._tree, self._region, self._corners = tree, region, corners
        self._spacing = float(np.ptp(corners, axis=1).max())
        survey = Survey(partial(evaluate, tree), tree, region, eigenfunctions=0)
        self._planes = cutting_planes([survey], region, self._spacing)
        self._pieces = cut(corners, self._planes)

    @property
    def has_a_thin_feature(self) -> bool:
        return has_thin_slice(self._planes, self._region, 2 * self._spacing)

    def error(self, rule: CellRule, power: int = 1) -> float:
        """Compare a rule on the whole simplices with one on the pieces, for formula**power."""
        pieces = self._pieces
        if not len(pieces.owners):
            return 0.0
        whole = self._integrals(Pieces(self._corners, np.arange(len(self._corners))), rule, power)
        better = whole.copy()
        better[pieces.owners] = self._integrals(pieces, pieces.rule(), power)[pieces.owners]
        return float(abs(whole - better).sum() / (abs(better).sum() or 1))

    def _integrals(self, pieces: Pieces, rule: CellRule, power: int) -> Array:
        points, weights, owners = pieces.nodes(rule)
        with np.errstate(all="ignore"):
            values = evaluate(self._tree, named_by_axis(points.T)) ** power
        sums = np.bincount(owners, weights * np.nan_to_num(values, posinf=0), len(self._corners))
        return np.asarray(sums, dtype=float)
