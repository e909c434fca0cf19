"""The rule in each cell: the cheapest that follows the noise's modes and the user's functions."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from spde_core import limits
from spde_core.arrays import Array, Indices
from spde_core.spaces.domains.base import SpatialDomain
from spde_core.spaces.elements.lagrange import Lagrange
from spde_core.spaces.meshes.cell_rules import CellRule, cell_rule, vertex_rule
from spde_core.spaces.meshes.mesh import Mesh
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import Rules, enough_nodes
from spde_core.spaces.rule_choice import ACCURACY, Demands

_WITHIN, _FINEST_MODE_WITHIN = ACCURACY / 3, 0.02
_CELLS_TRIED, _NODES_TRIED = 256, 2**14
_NODES_FOR_FUNCTIONS, _NODES_FOR_MODES = 2**14, 2**24
_HIGHEST_DEGREE = {1: 8191, 2: 255, 3: 63}


class CellRuleChoice:
    """It tries rules on some of the cells. A lumped mass has its own rule."""

    unresolved: ClassVar[dict[str, float]] = {}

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
        return (self._mesh.nodes(self._rule),)

    def finer_rules(self) -> Rules:
        return (self._mesh.nodes(self._of_degree(_next(self._degree))),)

    @property
    def node_count(self) -> int:
        return len(self._rule.weights) * len(self._mesh.cells)

    @property
    def finer_count(self) -> int:
        return self._degree + 2

    @property
    def _rule(self) -> CellRule:
        return (
            vertex_rule(self._mesh.dimension) if self._is_lumped else self._of_degree(self._degree)
        )

    def _of_degree(self, degree: int) -> CellRule:
        return cell_rule(self._mesh.dimension, degree)

    @cached_property
    def _degree(self) -> int:
        if self._demands.requested:
            return 2 * self._demands.requested - 1
        degree = least_degree(self._lagrange.degree)
        while (following := _next(degree)) <= _HIGHEST_DEGREE[self._mesh.dimension]:
            nodes = len(self._of_degree(following).weights) * len(self._mesh.cells)
            if nodes > _NODES_FOR_MODES:
                break
            modes_do, functions_do = self._tried(
                degree, _next(following), nodes <= _NODES_FOR_FUNCTIONS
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
        nodes = Quadrature(self._domain, (self._mesh.nodes(rule, cells),), 1)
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


def rules_for_one_function(mesh: Mesh, element_degree: int, finer: bool = False) -> Rules:
    """For what is integrated once, and so can have many nodes."""
    per_direction = (2**17 / len(mesh.cells)) ** (1 / mesh.dimension)
    degree = max(
        least_degree(element_degree), 2 * min(int(per_direction), 512 // 4**mesh.dimension * 2) - 1
    )
    return (mesh.nodes(cell_rule(mesh.dimension, _next(degree) if finer else degree)),)
