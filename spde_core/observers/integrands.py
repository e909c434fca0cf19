"""The formulas that an observer integrates over the domain, as a space is asked for their rule."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.formulas.trees import INTEGRAL, Tree, evaluate
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.integrands import Integrand, Integrands
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.region import Grid, Points
from spde_core.spaces.quadrature.survey import Survey, unmasked
from spde_core.spaces.sizes import Size

SOME_VALUE = 0.7
"""Stands for u, its norm or an integral, where only the dependence on x matters."""


class FormulaIntegrands(Integrands):
    """Some formulas in the coordinates and u, which the user gave under one key."""

    def __init__(self, key: str, domain: Domain, trees: Sequence[Tree] = ()) -> None:
        self.trees = trees
        bare = [tree for tree in map(unmasked, trees) if tree is not None]
        self.surveyed = [_integrand(key, domain, tree) for tree in (*trees, *bare)]

    def as_functions(self, J: Size, L: Size) -> list[Integrand]:
        return self.surveyed

    def typical_values(self, nodes: Quadrature) -> list[Array]:
        u = np.full((nodes.count, 1), SOME_VALUE)
        return [_at_nodes(tree, nodes.points, 0.0, u) + 0 * u for tree in self.trees]


def _integrand(key: str, domain: Domain, tree: Tree) -> Integrand:
    survey = Survey(partial(_sampled, tree), tree, domain.spatial.region, eigenfunctions=0)
    return Integrand(key, partial(_at_nodes, tree), survey)


def _sampled(tree: Tree, grid: Grid) -> Any:
    with np.errstate(all="ignore"):
        return evaluate(tree, {**grid, "norm": SOME_VALUE, INTEGRAL: lambda _: SOME_VALUE})


def _at_nodes(tree: Tree, points: Points, time: float, u: Array) -> Array:
    return np.asarray(_sampled(tree, {**points, "u": u}))
