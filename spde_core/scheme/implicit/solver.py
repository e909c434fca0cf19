"""c = right + weight·(A c + P f(t, c)) + P g(t, c) w, as the fixed point of a map with A solved."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spde_core import limits
from spde_core.arrays import Array, Rows
from spde_core.equation.equation import Equation
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.equation.fields.values import Motions, of_paths
from spde_core.equation.linear.base import Kick, LinearPart
from spde_core.scheme.forces import Forces
from spde_core.scheme.implicit.krylov import Map
from spde_core.scheme.implicit.newton import FixedPoint, solution


class Solved(NamedTuple):
    """The solution of an implicit stage."""

    state: Array
    unsolved: NDArray[np.bool_]
    """True for the paths for which no solution was found. Their states are NaN."""


class _Resolvent(NamedTuple):
    """(1 − weight·A)⁻¹ for one weight."""

    factor: Array
    times_weight: Array
    symmetrising_weights: Array | None
    """The weights of an inner product in which the map is self-adjoint, if there is one."""


class ImplicitSolver:
    """Solves the implicit stages of one run."""

    def __init__(self, equation: Equation, linear: LinearPart, forces: Forces) -> None:
        self._equation, self._linear, self._forces = equation, linear, forces
        self._row_weights = _row_weights(forces.spaces)
        self._identity = linear.factor(np.ones_like, 0.0)
        keep = lru_cache(maxsize=limits.kept_lengths(linear.factor_size))
        self._resolvent = keep(partial(_resolvent, linear, forces.spaces))

    def resolved(self, right: Array, weight: float) -> Array:
        """Return (1 − weight·A)⁻¹·right, which is the solution without f and g."""
        return self._linear.apply(self._resolvent(weight).factor, right)

    def solve(
        self,
        resolved: Array,
        weight: float,
        time: float,
        previous_state: Array,
        increments: Array | None = None,
        guess: Array | None = None,
        *,
        motions: Motions,
    ) -> Solved:
        """Solve for c, given the solution without f and g.

        Args:
            resolved: The result of `resolved`.
            weight: The factor of A and f.
            time: The time at which f and g are taken.
            previous_state: The state at the step's start, to fall back on as a first iterate.
            increments: The Brownian increments that make w, if the noise is implicit too.
            guess: The first iterate. By default it is `resolved`.
            motions: The Brownian motions that f and g name, at `time`.
        """
        equation, forces, resolvent = self._equation, self._forces, self._resolvent(weight)

        def map_for(paths: Rows) -> Map:
            constant = [Kick(slice(None), np.ascontiguousarray(resolved[:, paths]), self._identity)]
            drawn = None if increments is None else np.ascontiguousarray(increments[:, paths])
            of_these_paths = of_paths(motions, paths)

            def image(state: Array) -> Array:
                values = forces.values(time, state, of_these_paths)
                if drawn is None:
                    result, factor = forces.drift(values), resolvent.times_weight
                else:
                    result, factor = forces.change(values, weight, drawn), resolvent.factor
                self._linear.advance(result, factor, constant)
                return result

            return image

        weights, is_gradient = self._row_weights, False
        if resolvent.symmetrising_weights is not None:
            weights = weights * resolvent.symmetrising_weights
            is_noise_local = increments is None or not equation.noise.forcing.what_is_not_local
            is_gradient = forces.spaces.components == 1 and forces.drift.is_local and is_noise_local
        fixed_point = FixedPoint(
            maps=map_for,
            weights=weights,
            is_gradient=is_gradient,
            fields=forces.spaces.rows_of_fields(equation.fields.parts),
            rounding_scales=partial(
                self._rounding_scales, weight, time, motions, increments is not None
            ),
            has_callable=equation.has_code,
        )
        with np.errstate(all="ignore"):
            state = solution(fixed_point, resolved if guess is None else guess, previous_state)
        unsolved = np.isnan(state[0])
        if unsolved.any():  # a path that had failed before is no failure of the solver
            unsolved &= np.isfinite(resolved).all(axis=0)
        return Solved(state, unsolved)

    def _rounding_scales(
        self,
        weight: float,
        time: float,
        motions: Motions,
        has_noise: bool,
        state: Array,
        paths: Rows,
    ) -> Array:
        """Return the size of the terms that the map sums for each field, as (field, path)."""
        forces = self._forces
        values = forces.values(time, state, of_paths(motions, paths))
        scales = weight * forces.drift.rounding_scales(values)
        if has_noise:
            deviation = np.sqrt(weight * forces.noise.intensities(values.nodes).max())
            scales += deviation * forces.noise.functions.g.rounding_scales(values)
        return np.asarray(scales.reshape(-1, self._equation.fields.parts, values.paths).sum(axis=1))


def _resolvent(linear: LinearPart, spaces: FieldSpaces, weight: float) -> _Resolvent:
    factor = linear.factor(lambda z: 1 / (1 + z), weight)
    weights = linear.symmetrising_weights(weight)
    if weights is not None:
        squared_norms = [space.grid.squared_norms(space.modes) for space in spaces.by_component]
        weights = weights * np.concatenate(squared_norms)
    return _Resolvent(factor, weight * factor, weights)


def _row_weights(spaces: FieldSpaces) -> Array:
    """Return how much each row counts in a norm.

    The row of a lifting is 1 in any units, and so counts as much as the function that it carries.
    The rows of a part with data in t together count as the lifting of a constant.
    """
    blocks = []
    for component, space in enumerate(spaces.by_component):
        weights = np.ones(space.rows)
        weights[space.liftings.fixed_rows] = 0
        if lifting := space.liftings.of(component):
            projection = lifting.state - lifting.beyond_its_projection
            weights += lifting.state * (projection @ projection)
        if moving := space.liftings.moving:
            for rows in (part.rows for part in moving.parts if part.component == component):
                ones = np.zeros((space.rows, 1))
                ones[rows] = 1
                weights[rows] = (
                    (ones - moving.beyond_its_projection(ones)) ** 2
                ).sum() / ones.sum()
        blocks.append(weights)
    return np.concatenate(blocks)
