"""c = right + weight·(A c + P f(t, c)) + P g(t, c) w, as the fixed point of a map with A solved."""

from functools import lru_cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array, Rows
from spde_core.equation.linear.base import Kick
from spde_core.scheme.forces import Forces
from spde_core.scheme.implicit.krylov import Map
from spde_core.scheme.implicit.newton import FixedPoint, solution
from spde_core.scheme.step_factors import kept_lengths

if TYPE_CHECKING:
    from spde_core.scheme.problem import Problem


class Solved(NamedTuple):
    state: Array
    unsolved: NDArray[np.bool_]
    """The paths for which no solution was found. They are NaN."""


class _Factors(NamedTuple):
    resolvent: Array
    of_drift: Array
    norm: Array | None
    """The resolvent's inverse, if the map is self-adjoint in its product."""


def _factors(problem: "Problem", weight: float) -> _Factors:
    resolvent, space = problem.linear.factor(lambda z: 1 / (1 + z), weight), problem.space
    norm = problem.linear.symmetrising_weights(weight)
    if norm is not None:
        norm = norm * np.tile(space.grid.squared_norms(space.modes), problem.components)
    return _Factors(resolvent, weight * resolvent, norm)


def _row_weights(problem: "Problem") -> Array:
    """The row of a lifting is 1 in any units, and so counts as much as the function it carries."""
    space = problem.space
    weights = np.ones((problem.components, space.rows))
    weights[:, space.fixed_rows] = 0
    for component in range(problem.components):
        if lifting := space.lifting(component):
            projection = lifting.state - lifting.beyond_its_projection
            weights[component] += lifting.state * (projection @ projection)
    return weights.ravel()


class ImplicitSolver:
    def __init__(self, forces: Forces) -> None:
        self._forces, self._problem = forces, forces.problem
        self._weights = _row_weights(self._problem)
        self._one = self._problem.linear.factor(np.ones_like, 0.0)
        self._factors = lru_cache(maxsize=kept_lengths(self._problem.linear.factor_size))(
            partial(_factors, self._problem)
        )

    def resolved(self, right: Array, weight: float) -> Array:
        """The solution without f and g."""
        return self._problem.linear.apply(self._factors(weight).resolvent, right)

    def solve(
        self,
        resolved: Array,
        weight: float,
        time: float,
        before: Array,
        increments: Array | None = None,
        guess: Array | None = None,
    ) -> Solved:
        """`before` is the step's first state, and w has the Brownian `increments`, if any."""
        problem, factors = self._problem, self._factors(weight)

        def map_of(paths: Rows) -> Map:
            constant = [Kick(slice(None), np.ascontiguousarray(resolved[:, paths]), self._one)]
            force: Map = partial(self._forces.drift, time)
            factor = factors.of_drift
            if increments is not None:
                own = np.ascontiguousarray(increments[:, paths])
                force = partial(self._forces.change, time, weight, increments=own)
                factor = factors.resolvent

            def image(state: Array) -> Array:
                problem.linear.advance(values := force(state), factor, constant)
                return values

            return image

        is_gradient = (
            factors.norm is not None and problem.components == 1 and problem.drift.is_local
        )
        is_gradient &= increments is None or not problem.equation.noise.forcing.what_is_not_local
        equation = FixedPoint(
            map_of,
            self._weights if factors.norm is None else self._weights * factors.norm,
            is_gradient,
            len(problem.equation.fields.names),
            partial(self._rounding_scales, weight, time, increments is not None),
            problem.equation.has_code,
        )
        with np.errstate(all="ignore"):
            state = solution(equation, resolved if guess is None else guess, before)
        if (unsolved := np.isnan(state[0])).any():
            unsolved &= np.isfinite(resolved).all(axis=0)
        return Solved(state, unsolved)

    def _rounding_scales(self, weight: float, time: float, has_noise: bool, state: Array) -> Array:
        problem = self._problem
        values = problem.values(time, state, self._forces.nodes)
        scales = weight * problem.drift.rounding_scales(values)
        if has_noise:
            deviation = np.sqrt(weight * problem.intensities(values.nodes).max())
            scales += deviation * problem.for_steps.g.rounding_scales(values)
        return np.asarray(
            scales.reshape(-1, problem.equation.fields.parts, values.paths).sum(axis=1)
        )
