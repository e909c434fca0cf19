"""The rule in each cell: the cheapest that follows the noise's modes and the user's functions."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spde_core import limits
from spde_core.arrays import Array, Indices
from spde_core.conventions import (
    CELL_TOLERANCE,
    CELL_TOLERANCE_OF_ONE_MODE,
    HIGHEST_CELL_DEGREE,
    LEAST_GAIN_OF_CUTTING,
    MOST_CELL_NODES_TRIED,
    MOST_CELLS_TRIED,
    MOST_NODES_FOR_FUNCTIONS,
    MOST_NODES_FOR_MODES,
    MOST_NODES_FOR_PIECES,
    least_degree_of_a_cell_rule,
)
from spde_core.spaces.base import Space
from spde_core.spaces.domains.base import NodeOptions, SpatialDomain
from spde_core.spaces.elements.assembly import Assembly
from spde_core.spaces.elements.coefficient_errors import coefficient_errors
from spde_core.spaces.integrands import Datum, Integrand, RuleRequest
from spde_core.spaces.integration import ChosenRule, Integration
from spde_core.spaces.meshes.cell_rules import (
    CellRule,
    cell_rule,
    next_degree,
    rule_for_one_function,
    vertex_rule,
)
from spde_core.spaces.meshes.cut_cells import Pieces, cut, nodes_with_pieces
from spde_core.spaces.meshes.mesh import CellNodes, Mesh, barycentric
from spde_core.spaces.meshes.nodal import NodalMesh
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.fine_features import cutting_planes
from spde_core.spaces.quadrature.rules import Rules, enough_nodes, node_weights
from spde_core.spaces.quadrature.survey import Survey
from spde_core.spaces.rule_errors import ACCURACY, largest_by_key
from spde_core.spaces.sizes import Size


class CellIntegration(Integration):
    """Gauss rules in the cells of a mesh, which are cut where a formula jumps within them."""

    def __init__(self, domain: SpatialDomain, size: Size, mesh: NodalMesh) -> None:
        super().__init__(domain, size)
        self._mesh = mesh

    def choose(self, request: RuleRequest) -> ChosenRule:
        return _RuleInCells(self._mesh, self._grid, self._size, request)

    def standard_count(self, L: Size, options: NodeOptions) -> int:
        rule = cell_rule(self._mesh.dimension, least_degree_of_a_cell_rule(self._mesh.degree))
        return len(self._mesh.cells) * len(rule.weights)

    def _resolving_rules(self, survey: Survey, planes: list[Array]) -> Rules:
        mesh = self._mesh.simplices
        pieces = cut(mesh.points[mesh.cells], planes)
        return (nodes_with_pieces(mesh, cell_rule(mesh.dimension, 4), pieces, pieces.rule()),)


class ElementIntegration(CellIntegration):
    """The rules of a space of elements, which also has matrices and an initial value to take."""

    def __init__(self, space: Space, assembly: Callable[[], Assembly]) -> None:
        super().__init__(space.grid, space.size, assembly().mesh)
        self._space, self._assembly = space, assembly

    def missed_features(self, integrands: Sequence[Integrand]) -> dict[str, float]:
        return coefficient_errors(self._assembly(), self._grid.region)

    def projection(self, datum: Datum, finer: bool = False) -> Array:
        """Project a function onto the space, on cut cells if whole ones miss its features."""
        mesh = self._mesh.simplices
        rule = self._rule_for_a_datum(finer)
        on_whole_cells = self._projection_by((mesh.nodes(rule),), datum)
        pieces = _cut_along([datum.survey] if datum.survey else [], mesh, self._grid)
        if not len(pieces.owners):
            return on_whole_cells
        rule_of_pieces = pieces.rule(further_degrees=6 if finer else 2)
        nodes = nodes_with_pieces(mesh, rule, pieces, rule_of_pieces)
        on_pieces = self._projection_by((nodes,), datum)
        if self._norm(on_pieces - on_whole_cells) > ACCURACY * self._norm(on_pieces):
            return on_pieces
        return on_whole_cells

    def projection_error(self, datum: Datum) -> float:
        standard, better = self.projection(datum), self.projection(datum, finer=True)
        rules = (self._mesh.simplices.nodes(self._rule_for_a_datum()),)
        norm_of_datum = math.sqrt(node_weights(rules) @ datum.values(rules)[:, 0] ** 2)
        scale = max(self._norm(better), 1e-2 * norm_of_datum)
        return self._norm(standard - better) / (scale or 1)

    def _rule_for_a_datum(self, finer: bool = False) -> CellRule:
        mesh = self._mesh
        return rule_for_one_function(mesh.dimension, len(mesh.cells), mesh.degree, finer)

    def _projection_by(self, rules: Rules, datum: Datum) -> Array:
        return self._space.quadrature(rules).solution.analyse(datum.values(rules))[:, 0]

    def _norm(self, state: Array) -> float:
        return float(np.linalg.norm(self._space.orthonormal(state[:, None])))


class LumpedIntegration(ElementIntegration):
    """All integrals take the values at the vertices, as finite differences do."""

    @cached_property
    def sample_points(self) -> Rules:
        return (self._mesh.simplices.nodes(vertex_rule(self._mesh.dimension)),)

    def choose(self, request: RuleRequest) -> ChosenRule:
        return _RuleAtVertices(self._mesh, self._grid, self._size, request)

    def missed_features(self, integrands: Sequence[Integrand]) -> dict[str, float]:
        missed = self._missed_by(self.sample_points, self._mesh.longest_edge, integrands)
        return super().missed_features(integrands) | missed

    def projection(self, datum: Datum, finer: bool = False) -> Array:
        return self._projection_by(self.sample_points, datum)


class _Cuts(NamedTuple):
    pieces: Pieces | None
    """The pieces of the cells that are cut, if any are."""
    unresolved: dict[str, float]
    """By key, the errors that are left because cutting would not help or would cost too much."""


class _RuleInCells(ChosenRule):
    """The degree is found by trying rules on some of the cells.

    Where that rule misses a jump or a thin layer of a formula, the cells are cut along it.
    """

    def __init__(self, mesh: NodalMesh, domain: SpatialDomain, J: Size, request: RuleRequest):
        self._nodal, self._mesh, self._domain = mesh, mesh.simplices, domain
        self._J, self._request = J, request
        if request.options.requested:
            self._require_usable(request.options.requested)

    def _require_usable(self, requested: int) -> None:
        enough_nodes(requested, self._nodal.degree + 1)
        limits.count("quadrature", requested, HIGHEST_CELL_DEGREE[self._mesh.dimension] // 2)

    @property
    def rules(self) -> Rules:
        return self._nodes(self._rule, finer=False)

    def finer_rules(self) -> Rules:
        return self._nodes(self._of_degree(next_degree(self._degree)), finer=True)

    @property
    def node_count(self) -> int:
        if self._cuts.pieces is None:
            return len(self._rule.weights) * len(self._mesh.cells)
        return self._count_with(self._cuts.pieces)

    @property
    def advised_count(self) -> int:
        return self._degree + 2

    @property
    def unresolved(self) -> dict[str, float]:
        return self._cuts.unresolved

    @property
    def _rule(self) -> CellRule:
        return self._of_degree(self._degree)

    def _of_degree(self, degree: int) -> CellRule:
        return cell_rule(self._mesh.dimension, degree)

    def _nodes(self, rule: CellRule, finer: bool) -> Rules:
        pieces = self._cuts.pieces
        if pieces is None:
            return (self._mesh.nodes(rule),)
        return (nodes_with_pieces(self._mesh, rule, pieces, self._rule_of(pieces, finer)),)

    # --- Cutting the cells

    def _rule_of(self, pieces: Pieces, finer: bool = False) -> CellRule:
        degree = max(self._degree_for_modes, pieces.least_degree)
        return self._of_degree(next_degree(degree) if finer else degree)

    def _count_with(self, pieces: Pieces) -> int:
        whole_cells = len(self._mesh.cells) - len(np.unique(pieces.owners))
        in_pieces = len(pieces.owners) * len(self._rule_of(pieces).weights)
        return whole_cells * len(self._rule.weights) + in_pieces

    @cached_property
    def _cuts(self) -> _Cuts:
        integrands = self._request.integrands.as_functions(self._J, self._request.L)
        surveyed = [integrand for integrand in integrands if integrand.survey]
        surveys = [integrand.survey for integrand in integrands if integrand.survey]
        pieces = _cut_along(surveys, self._mesh, self._domain)
        if not len(pieces.owners):
            return _Cuts(None, {})
        errors, error_on_pieces = self._errors_of_crossed_cells(surveyed, pieces)
        if max(errors.values()) <= CELL_TOLERANCE:
            return _Cuts(None, {})
        uncut_count = len(self._rule.weights) * len(self._mesh.cells)
        # Planes do not follow a curved jump, and cutting along them would only cost time.
        does_gain = max(errors.values()) > LEAST_GAIN_OF_CUTTING * error_on_pieces
        if does_gain and self._count_with(pieces) <= max(MOST_NODES_FOR_PIECES, 3 * uncut_count):
            return _Cuts(pieces, {})
        return _Cuts(None, errors)

    def _errors_of_crossed_cells(
        self, integrands: list[Integrand], pieces: Pieces
    ) -> tuple[dict[str, float], float]:
        """Return the relative errors on whole cells by key, and the largest one on the pieces."""
        mesh, crossed = self._mesh, np.unique(pieces.owners)

        def on_pieces(rule: CellRule) -> CellNodes:
            points, weights, cells = pieces.nodes(rule)
            return mesh.within(cells, points, weights)

        whole_nodes, cut_nodes = mesh.nodes(self._rule, crossed), on_pieces(pieces.rule())
        accurate_nodes = on_pieces(self._of_degree(next_degree(pieces.least_degree)))
        nodes_everywhere = mesh.nodes(self._of_degree(2))
        of_whole_cells, of_pieces = [], 0.0
        for integrand in integrands:
            accurate = self._vertex_loads(integrand, accurate_nodes)
            everywhere = self._vertex_loads(integrand, nodes_everywhere)
            everywhere[crossed] = accurate[crossed]
            scale = float(np.linalg.norm(everywhere)) or 1.0
            whole_error, cut_error = (
                float(np.linalg.norm(self._vertex_loads(integrand, nodes) - accurate)) / scale
                for nodes in (whole_nodes, cut_nodes)
            )
            of_whole_cells.append((integrand.key, whole_error))
            of_pieces = max(of_pieces, cut_error)
        return largest_by_key(of_whole_cells), of_pieces

    def _vertex_loads(self, integrand: Integrand, nodes: CellNodes) -> Array:
        """Integrate against the hat function of each vertex, as (cell, vertex, time)."""
        values = integrand.sampled(self._domain.points((nodes,))) * nodes.weights[:, None]
        loads = np.zeros((*self._mesh.cells.shape, values.shape[1]))
        np.add.at(loads, nodes.cells, barycentric(nodes.local).T[:, :, None] * values[:, None])
        return loads

    # --- Finding the degree

    @cached_property
    def _degree(self) -> int:
        return self._least_sufficient_degree(MOST_NODES_FOR_FUNCTIONS)

    @cached_property
    def _degree_for_modes(self) -> int:
        """The degree for pieces of cells, on which the functions are smooth already."""
        return self._least_sufficient_degree(most_nodes_for_functions=0)

    def _least_sufficient_degree(self, most_nodes_for_functions: int) -> int:
        if requested := self._request.options.requested:
            return 2 * requested - 1
        degree = least_degree_of_a_cell_rule(self._nodal.degree)
        while (higher := next_degree(degree)) <= HIGHEST_CELL_DEGREE[self._mesh.dimension]:
            nodes = len(self._of_degree(higher).weights) * len(self._mesh.cells)
            if nodes > MOST_NODES_FOR_MODES:
                break
            if self._suffices(degree, next_degree(higher), nodes <= most_nodes_for_functions):
                break
            degree = higher
        return degree

    def _suffices(self, degree: int, better_degree: int, with_functions: bool) -> bool:
        """Compare two rules on some cells, for the noise's modes and perhaps the functions."""
        mesh, better_rule = self._mesh, self._of_degree(better_degree)
        affordable = max(4, MOST_CELL_NODES_TRIED // len(better_rule.weights))
        count = min(MOST_CELLS_TRIED, affordable, len(mesh.cells))
        # At random, since evenly spaced cells of a regular mesh may all lie in one place of a wave.
        cells = np.random.default_rng(0).choice(len(mesh.cells), count, replace=False)
        cells = np.union1d(cells, mesh.diameters.argmax())
        tried, _ = self._loads(self._of_degree(degree), cells, with_functions)
        better, of_moduli = self._loads(better_rule, cells, with_functions)
        errors, loads, scales = (
            (array**2).sum(axis=0) for array in (tried - better, better, of_moduli)
        )
        variances = self._request.integrands.sampled_variances(self._request.L)
        modes, functions = slice(len(variances)), slice(len(variances), None)
        noise_is_right = variances @ errors[modes] <= CELL_TOLERANCE**2 * (variances @ loads[modes])
        mode_is_right = errors[modes] <= CELL_TOLERANCE_OF_ONE_MODE**2 * scales[modes]
        column_is_right = errors <= CELL_TOLERANCE**2 * np.maximum(loads, 1e-4 * scales)
        modes_are_right = noise_is_right and mode_is_right[variances > 0].all()
        return bool(modes_are_right and column_is_right[functions].all())

    def _loads(self, rule: CellRule, cells: Indices, with_functions: bool) -> tuple[Array, Array]:
        """Integrate the modes and functions, and their moduli, against each cell's functions.

        Both results are (shape function and cell, column). The modes' columns come first.
        """
        nodes = Quadrature(self._domain, (self._mesh.nodes(rule, cells),), Size(1))
        integrands = self._request.integrands
        columns = [integrands.sampled_modes(self._request.L, nodes)]
        if with_functions:
            columns += integrands.typical_values(nodes)
        values = np.nan_to_num(np.hstack(columns), posinf=0, neginf=0) * nodes.weights[:, None]
        tests = self._nodal.shape_functions(rule.nodes)
        shape = len(tests) * len(cells), values.shape[1]
        values = values.reshape(len(rule.weights), -1)
        return (tests @ values).reshape(shape), (abs(tests) @ abs(values)).reshape(shape)


class _RuleAtVertices(_RuleInCells):
    """The rule of a lumped mass, which no request changes."""

    def _require_usable(self, requested: int) -> None:
        return

    @property
    def _rule(self) -> CellRule:
        return vertex_rule(self._mesh.dimension)

    @cached_property
    def _cuts(self) -> _Cuts:
        return _Cuts(None, {})


def _cut_along(surveys: list[Survey], mesh: Mesh, domain: SpatialDomain) -> Pieces:
    """Cut the cells along the jumps and the thin layers of some functions."""
    planes = cutting_planes(surveys, domain.region, float(mesh.diameters.max()))
    cells = mesh.cells if any(map(len, planes)) else mesh.cells[:0]
    return cut(mesh.points[cells], planes)
