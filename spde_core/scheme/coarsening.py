"""Coarser versions of a problem, whose differences from it show the size of its errors."""

import math

import numpy as np

from spde_core.arrays import Array
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.grids import LevelGrids
from spde_core.scheme.integrators.base import Integrator
from spde_core.scheme.problem import Problem
from spde_core.spaces.sizes import Size


def with_longer_steps(problem: Problem, stride: int, through: float = math.inf) -> Problem:
    """Return the problem with one in `stride` of its time nodes.

    It keeps the last node up to the time `through`.
    """
    scheme = problem.scheme
    return with_sizes(problem, scheme.solution_size, scheme.noise_size, problem, stride, through)


def with_sizes(
    problem: Problem,
    J: Size,
    L: Size,
    in_time: Problem,
    stride: int = 1,
    through: float = math.inf,
    integrator: Integrator | None = None,
) -> Problem:
    """Return the problem with about these sizes, and with the time nodes of `in_time`.

    Of those nodes it keeps one in `stride`, and the last one up to the time `through`. A level
    that `in_time` lacks takes the grid of a neighbour. By default it has the integrator of
    `in_time` too.
    """
    equation, timeline = problem.equation, in_time.timeline
    grids = [_thinned(timeline.times[places], stride, through) for places in timeline.positions]
    # The motions that f and g name must keep their levels, and have all nodes.
    if any(name.level not in equation.noise.modes(L) for name in equation.motions):
        L = problem.scheme.noise_size
    for group, _ in in_time.motions.values():
        grids[group] = np.unique(np.concatenate(grids))
    neighbours = np.searchsorted(in_time.scheme.levels, equation.noise.modes(L))
    integrator = integrator or in_time.scheme.integrator
    if integrator.needs_equal_steps and stride > 1:
        integrator = integrator.for_unequal_steps()
    scheme = Discretisation(
        problem.space.sizes_around(equation.domain, J)[0],
        L=L,
        nodes=LevelGrids(grids, in_time.scheme.group_of_level.take(neighbours, mode="clip")),
        quadrature=problem.scheme.quadrature,
        integrator=integrator,
        spatial=problem.scheme.spatial,
    )
    return Problem(equation, scheme, problem.nodes.is_strict)


def _thinned(nodes: Array, stride: int, through: float) -> Array:
    """Keep one node in `stride`, with both ends and the last node up to the time `through`.

    The steps left over make one short step midway to that node. At the start it would hide the
    error of an initial layer, and at the end that of the stiff modes, which recall one step only.
    """
    kept = int(np.searchsorted(nodes, through, side="right")) - 1
    strides, left_over = divmod(kept, stride)
    places = np.arange(0, len(nodes), stride)
    middle = strides // 2
    places = np.concatenate([places[: middle + 1], places[middle:] + left_over, [len(nodes) - 1]])
    return nodes[np.unique(places[places < len(nodes)])]
