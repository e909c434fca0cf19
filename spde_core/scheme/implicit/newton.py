"""Solving c = G(c) for all paths of a batch at once, by an inexact Newton method.

G has the resolvent in it, so the residual G(c) − c is already preconditioned. Every decision is
made for each path apart, since a path must not change with its neighbours.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array, Indices, Rows
from spde_core.kernels import fastest
from spde_core.kernels.path_sums import inner_products, move_paths, plus_multiples
from spde_core.scheme.implicit.krylov import Linearisation, Map, newton_direction

TOLERANCE = 1e-12
"""Relative, of the error that is left in the norm of the `weights`."""
_SLOWEST_CONTRACTION, _FASTEST_CONTRACTION = 0.4, 0.01
_NEWTON_STEPS, _MOST_STEPS_DOWNHILL, _SHORTENINGS = 200, 20_000, 40
_ROUNDING_OF_ONE = 1e-14
"""A formula such as 1 − exp(u) has this error, however small u is."""
_TINY, _RUNAWAY = 1e-100, 1e15
_DEGREES = 2.0 ** np.arange(-10, 0.1, 0.5)
_VECTOR = 8


class FixedPoint(NamedTuple):
    maps: Callable[[Rows], Map]
    """G for those paths."""
    weights: Array
    """Of the inner product, by row."""
    is_gradient: bool
    """Whether G′ is self-adjoint in it. Then c − G(c) is the gradient of an energy."""


def solution(problem: FixedPoint, guess: Array, fallback: Array) -> Array:
    """NaN for the paths that have none. `fallback` is the start if G is undefined at `guess`."""
    state = guess.copy()
    left = np.flatnonzero(~_contract(problem.maps(slice(None)), state, problem.weights))
    state[:, left] = np.nan
    # Of several solutions, going downhill finds one that is stable.
    attempts = [_direct, _gradually]
    for attempt in [_downhill, *attempts] if problem.is_gradient else [*attempts, _downhill]:
        left = left[np.isnan(state[0, left]) & np.isfinite(guess[:, left]).all(axis=0)]
        if not len(left):
            break
        state[:, left] = attempt(problem, guess, fallback, left)[:, left]
    return state


def _downhill(problem: FixedPoint, guess: Array, fallback: Array, paths: Indices) -> Array:
    return _Newton(problem, guess, fallback, descends=True).solve(paths)


def _direct(problem: FixedPoint, guess: Array, fallback: Array, paths: Indices) -> Array:
    return _Newton(problem, guess, fallback, descends=False).solve(paths)


def _gradually(problem: FixedPoint, guess: Array, fallback: Array, paths: Indices) -> Array:
    """G is turned on by degrees, and each solution starts the search for the next."""

    def weakened(share: float, own: Rows) -> Map:
        image, start = problem.maps(own), guess[:, own]
        return lambda state: np.ascontiguousarray(share * image(state) + (1 - share) * start)

    state = guess
    for share in _DEGREES:
        if len(paths := paths[np.isfinite(state[0, paths])]):
            state = _direct(problem._replace(maps=partial(weakened, share)), state, fallback, paths)
    return state


def _contract(image: Map, state: Array, weights: Array) -> NDArray[np.bool_]:
    """Newton's steps with the resolvent for the inverse Jacobian, for as long as they converge
    quickly. Says which paths they solved."""
    move = fastest(move_paths)
    going, solved = np.ones(state.shape[1], dtype=bool), np.zeros(state.shape[1], dtype=bool)
    before = None
    while going.any():
        changes, sizes = move(state, image(state), going, weights)
        rates = 1.0 if before is None else np.maximum(changes / before, _FASTEST_CONTRACTION**2)
        solved |= going & (rates * changes < TOLERANCE**2 * sizes - _TINY**2)
        going &= ~solved
        going &= (
            changes > 0 if before is None else (rates < _SLOWEST_CONTRACTION**2) & (changes > 0)
        )
        before = changes
    return solved


class _Newton:
    """With a line search. It `descends` the energy, or else the residual's norm."""

    def __init__(self, problem: FixedPoint, guess: Array, fallback: Array, descends: bool) -> None:
        self._problem, self._guess, self._fallback = problem, guess, fallback
        self._descends, self._plus = descends, fastest(plus_multiples)
        self._units = np.ones(guess.shape[1])

    def solve(self, paths: Indices) -> Array:
        """The whole batch, with NaN for the other paths and for those that do not converge."""
        paths, found = self._in_whole_vectors(paths), np.full(self._guess.shape, np.nan)
        state, image = self._start(paths), self._map(paths)
        residual = image(state) - state
        start, before = self._norms(state), np.full(len(paths), np.inf)
        runaway = _RUNAWAY * (start + self._norms(residual))
        is_settled = is_stuck = np.zeros(len(paths), dtype=bool)
        # Where the energy is not convex, its many wells are settled a few at a time.
        further = self._descends * min(16 * len(state), _MOST_STEPS_DOWNHILL)
        for _ in range(_NEWTON_STEPS + further):
            size, scale = self._norms(residual), self._norms(state) + start
            is_rounding = (size * self._units[paths] < _ROUNDING_OF_ONE) & (2 * size > before)
            done = (is_settled | is_rounding | (size <= TOLERANCE * scale)) & np.isfinite(scale)
            found[:, paths[done]] = state[:, done] * self._units[paths[done]]
            going = ~done & ~is_stuck & np.isfinite(size) & (scale <= runaway)
            if not going.any():
                break
            if not going.all():
                kept = self._in_whole_vectors(np.flatnonzero(going))
                state, residual, start, runaway, size, scale, before = (
                    own.take(kept, axis=-1)
                    for own in (state, residual, start, runaway, size, scale, before)
                )
                image = self._map(paths := paths[kept])
            # As accurate as the last step proved useful, after Eisenstat and Walker.
            share = np.where(np.isinf(before), 0.03, (size / before) ** 2)
            share = np.clip(np.maximum(share, TOLERANCE * scale / size / 2), 1e-6, 0.1)
            nudge = 1e-7 * np.maximum(scale - start, 1e-3 * np.minimum(size, 1))
            tangent = Linearisation(image, state, state + residual, nudge, self._dot)
            direction, is_solved = newton_direction(
                tangent, residual, share * size, self._problem.is_gradient, self._descends
            )
            length = self._norms(direction)
            # Where G′ is huge, rounding keeps the residual up although the state is right.
            is_settled = is_solved & (length <= TOLERANCE * scale) & (size <= 1e-6 * scale)
            state, residual, taken = self._search(image, state, residual, direction, is_settled)
            is_stuck, before = ~(taken * length > 1e-3 * TOLERANCE * scale), size
        return found

    def _search(
        self, image: Map, state: Array, residual: Array, direction: Array, exempt: NDArray[np.bool_]
    ) -> tuple[Array, Array, Array]:
        """The next state, its residual, and the share of the direction that was taken."""
        shares = np.ones(state.shape[1])
        first = self._dot(direction if self._descends else residual, residual)
        for _ in range(_SHORTENINGS):
            trial = self._plus(state, direction, shares)
            residual = image(trial) - trial
            now = self._dot(direction if self._descends else residual, residual)
            if self._descends:  # the energy falls by the integral of these, by Simpson's rule
                half = self._plus(state, direction, shares / 2)
                fall = (first + 4 * self._dot(direction, image(half) - half) + now) / 6
                is_fine = np.isfinite(fall) & (fall >= first / 10)
                cuts = np.clip(np.nan_to_num(first / (first - now), nan=0.3), 0.1, 0.7)
            else:
                is_fine, cuts = now <= (1 - 1e-4 * shares) * first, np.full(len(shares), 0.5)
            if (is_fine := is_fine | exempt).all():
                break
            shares = np.where(is_fine, shares, cuts * shares)
        return trial, residual, shares * is_fine

    def _start(self, paths: Indices) -> Array:
        """In units that keep the squares of a path that has decayed from vanishing."""
        state, image = self._guess.take(paths, axis=1), self._problem.maps(paths)
        if not (is_defined := np.isfinite(values := image(state)).all(axis=0)).all():
            state = np.where(is_defined, state, self._fallback.take(paths, axis=1))
        sizes = np.maximum(abs(state), abs(values)).max(axis=0)
        self._units[paths] = np.where((sizes < _TINY**0.5) & (sizes > 0), sizes, 1)
        return np.asarray(state / self._units[paths])

    def _map(self, paths: Indices) -> Map:
        image, units = self._problem.maps(paths), self._units[paths]
        return image if (units == 1).all() else lambda state: image(state * units) / units

    def _in_whole_vectors(self, paths: Indices) -> Indices:
        """With repeats, which go the same way, if the kernels take the batch in eights."""
        if self._guess.shape[1] % _VECTOR:
            return paths
        return np.pad(paths, (0, -len(paths) % _VECTOR), mode="edge")

    def _dot(self, first: Array, second: Array) -> Array:
        return fastest(inner_products)(first, second, self._problem.weights)

    def _norms(self, values: Array) -> Array:
        return np.sqrt(self._dot(values, values))
