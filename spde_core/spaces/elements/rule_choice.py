"""The rule in each cell: the cheapest that follows the noise's modes and the user's functions."""

from functools import cached_property

import numpy as np

from spde_core import limits
from spde_core.arrays import Array, Indices
from spde_core.spaces.domains.base import SpatialDomain
from spde_core.spaces.elements.lagrange import Lagrange
from spde_core.spaces.meshes.cell_rules import CellRule, cell_rule, vertex_rule
from spde_core.spaces.meshes.cut_cells import Pieces, cut, nodes_with_pieces
from spde_core.spaces.meshes.mesh import CellNodes, Mesh, barycentric
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.fine_features import cutting_planes
from spde_core.spaces.quadrature.rules import Rules, enough_nodes
from spde_core.spaces.quadrature.survey import Survey
from spde_core.spaces.rule_choice import ACCURACY, Demands, Integrand
from spde_core.spaces.sizes import Size

_WITHIN, _FINEST_MODE_WITHIN = ACCURACY / 3, 0.02
_CELLS_TRIED, _NODES_TRIED = 256, 2**14
_NODES_FOR_FUNCTIONS, _NODES_FOR_MODES = 2**14, 2**24
_NODES_FOR_PIECES, _GAIN = 2**19, 10
_HIGHEST_DEGREE = {1: 8191, 2: 255, 3: 63}


class CellRuleChoice:
    """It tries rules on some of the cells. A lumped mass has its own rule.

    Where the chosen rule misses a jump or a thin layer of a formula, the cells are cut along it.
    """

    def __init__(
        self, lagrange: Lagrange, domain: SpatialDomain, demands: Demands, is_lumped: bool
    ):
        self._lagrange, self._domain, self._demands = lagrange, domain, demands
        self._mesh, self._is_lumped = lagrange.mesh, is_lumped
        if demands.requested and not is_lumped:
            enough_nodes(demands.requested, lagrange.degree + 1)
            limits.count("quadrature", demands.requested, _HIGHEST_DEGREE[domain.dimension] // 2)

    @property
    def rules(self) -> Rules:
        return self._nodes(self._rule)

    def finer_rules(self) -> Rules:
        return self._nodes(self._of_degree(_next(self._degree)), finer=True)

    @property
    def node_count(self) -> int:
        if (pieces := self._cut_cells[0]) is None:
            return len(self._rule.weights) * len(self._mesh.cells)
        return self._count_with(pieces)

    @property
    def unresolved(self) -> dict[str, float]:
        return self._cut_cells[1]

    @property
    def finer_count(self) -> int:
        return self._degree + 2

    @property
    def _rule(self) -> CellRule:
        return (
            vertex_rule(self._mesh.dimension) if self._is_lumped else self._of_degree(self._degree)
        )

    def _nodes(self, rule: CellRule, finer: bool = False) -> Rules:
        if self._is_lumped or (pieces := self._cut_cells[0]) is None:
            return (self._mesh.nodes(rule),)
        return (nodes_with_pieces(self._mesh, rule, pieces, self._of_pieces(pieces, finer)),)

    def _of_pieces(self, pieces: Pieces, finer: bool = False) -> CellRule:
        degree = max(self._degree_for_modes, pieces.least_degree)
        return self._of_degree(_next(degree) if finer else degree)

    def _count_with(self, pieces: Pieces) -> int:
        whole = len(self._mesh.cells) - len(np.unique(pieces.owners))
        in_pieces = len(pieces.owners) * len(self._of_pieces(pieces).weights)
        return whole * len(self._rule.weights) + in_pieces

    @cached_property
    def _cut_cells(self) -> tuple[Pieces | None, dict[str, float]]:
        """The pieces of the cells that are cut, or else the errors that whole cells leave."""
        integrands = [] if self._is_lumped else self._demands.integrands()
        integrands = [integrand for integrand in integrands if integrand.survey]
        pieces = cut_for([f.survey for f in integrands if f.survey], self._mesh, self._domain)
        if not len(pieces.owners):
            return None, {}
        mesh, crossed = self._mesh, np.unique(pieces.owners)
        coarse = [pieces.rule(), self._of_degree(_next(pieces.least_degree))]
        on_pieces = [pieces.nodes(rule) for rule in coarse]
        nodes = [mesh.within(cells, points, weights) for points, weights, cells in on_pieces]
        nodes += [mesh.nodes(self._rule, crossed), mesh.nodes(self._of_degree(2))]
        of_whole, of_pieces = dict[str, float](), 0.0
        for integrand in integrands:
            cut_loads, better, standard, everywhere = (
                self._vertex_loads(integrand, n) for n in nodes
            )
            everywhere[crossed] = better[crossed]
            size = float(np.linalg.norm(everywhere)) or 1.0
            error = float(np.linalg.norm(standard - better)) / size
            of_whole[integrand.key] = max(of_whole.get(integrand.key, 0.0), error)
            of_pieces = max(of_pieces, float(np.linalg.norm(cut_loads - better)) / size)
        if max(of_whole.values()) <= _WITHIN:
            return None, {}
        affordable = max(_NODES_FOR_PIECES, 3 * len(self._rule.weights) * len(mesh.cells))
        # Planes do not follow a curved jump, and cutting along them would only cost time.
        if max(of_whole.values()) > _GAIN * of_pieces and self._count_with(pieces) <= affordable:
            return pieces, {}
        return None, of_whole

    def _vertex_loads(self, integrand: Integrand, nodes: CellNodes) -> Array:
        """Integrate against the hat function of each vertex, as (cell, vertex, time)."""
        values = integrand.sampled(self._domain.points((nodes,))) * nodes.weights[:, None]
        loads = np.zeros((*self._mesh.cells.shape, values.shape[1]))
        np.add.at(loads, nodes.cells, barycentric(nodes.local).T[:, :, None] * values[:, None])
        return loads

    def _of_degree(self, degree: int) -> CellRule:
        return cell_rule(self._mesh.dimension, degree)

    @cached_property
    def _degree(self) -> int:
        return self._least_that_does(_NODES_FOR_FUNCTIONS)

    @cached_property
    def _degree_for_modes(self) -> int:
        """That of the pieces, on which the functions are smooth already."""
        return self._least_that_does(nodes_for_functions=0)

    def _least_that_does(self, nodes_for_functions: int) -> int:
        if self._demands.requested:
            return 2 * self._demands.requested - 1
        degree = least_degree(self._lagrange.degree)
        while (following := _next(degree)) <= _HIGHEST_DEGREE[self._mesh.dimension]:
            nodes = len(self._of_degree(following).weights) * len(self._mesh.cells)
            if nodes > _NODES_FOR_MODES:
                break
            modes_do, functions_do = self._tried(
                degree, _next(following), nodes <= nodes_for_functions
            )
            if modes_do and functions_do:
                break
            degree = following
        return degree

    def _tried(self, degree: int, better: int, with_functions: bool) -> tuple[bool, bool]:
        mesh, finer = self._mesh, self._of_degree(better)
        count = min(_CELLS_TRIED, max(4, _NODES_TRIED // len(finer.weights)), len(mesh.cells))
        # At random, since evenly spaced cells of a regular mesh may all lie in one place of a wave.
        cells = np.random.default_rng(0).choice(len(mesh.cells), count, replace=False)
        cells = np.union1d(cells, mesh.diameters.argmax())
        ours, theirs = (
            self._loads(rule, cells, with_functions) for rule in (self._of_degree(degree), finer)
        )
        errors, loads, sizes = ((own**2).sum(axis=0) for own in (ours[0] - theirs[0], *theirs))
        shares = self._demands.mode_shares()
        modes, functions = slice(len(shares)), slice(len(shares), None)
        modes_do = shares @ errors[modes] <= _WITHIN**2 * (shares @ loads[modes])
        modes_do &= (errors[modes] <= _FINEST_MODE_WITHIN**2 * sizes[modes])[shares > 0].all()
        functions_do = (errors <= _WITHIN**2 * np.maximum(loads, 1e-4 * sizes))[functions].all()
        return bool(modes_do), bool(functions_do)

    def _loads(self, rule: CellRule, cells: Indices, with_functions: bool) -> tuple[Array, Array]:
        """Of each sampled function, and of its modulus, as (cell and local function, column)."""
        nodes = Quadrature(self._domain, (self._mesh.nodes(rule, cells),), Size(1))
        columns = (
            self._demands.modes(nodes),
            *(self._demands.functions(nodes) if with_functions else ()),
        )
        values = np.nan_to_num(np.hstack(columns), posinf=0, neginf=0) * nodes.weights[:, None]
        local = self._lagrange.local_functions(rule.nodes)[0].T
        values, shape = (
            values.reshape(local.shape[1], -1),
            (len(local) * len(cells), values.shape[1]),
        )
        return (local @ values).reshape(shape), (abs(local) @ abs(values)).reshape(shape)


def least_degree(element_degree: int) -> int:
    """With degree 1 it integrates a cubic drift exactly."""
    return 2 * element_degree + 2


def _next(degree: int) -> int:
    return degree + 2 * max(1, degree // 8)


def cut_for(surveys: list[Survey], mesh: Mesh, domain: SpatialDomain) -> Pieces:
    """Cut the cells along the jumps and the thin layers of these functions."""
    planes = cutting_planes(surveys, domain.region, float(mesh.diameters.max()))
    crossable = mesh.cells if any(map(len, planes)) else mesh.cells[:0]
    return cut(mesh.points[crossable], planes)


def rule_for_one_function(mesh: Mesh, element_degree: int, finer: bool = False) -> CellRule:
    """For what is integrated once, and so can have many nodes."""
    per_direction = (2**17 / len(mesh.cells)) ** (1 / mesh.dimension)
    degree = max(
        least_degree(element_degree), 2 * min(int(per_direction), 512 // 4**mesh.dimension * 2) - 1
    )
    return cell_rule(mesh.dimension, _next(degree) if finer else degree)
