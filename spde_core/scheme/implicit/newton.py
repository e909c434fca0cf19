"""Solving c = G(c) for all paths of a batch at once, by an inexact Newton method.

G has the resolvent in it, so the residual G(c) − c is already preconditioned. Every decision is
made for each path apart, since a path must not change with its neighbours. Each field is measured
against its own size, since it must not change with the units of the others.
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
"""Relative, of the error that is left in each field, in the norm of the `weights`."""
_SLOWEST_CONTRACTION, _FASTEST_CONTRACTION = 0.4, 0.01
_NEWTON_STEPS, _MOST_STEPS_DOWNHILL, _SHORTENINGS = 200, 20_000, 40
_ROUNDING = 1e-15
"""A formula such as 1 − exp(u) has this share of its terms as an error, however small u is."""
_ROUNDING_OF_A_CALLABLE = 1e-14
_CANCELLATION = 1e4 * _ROUNDING
_LEAST_UNIT = 1e-6
"""As a share of a field's terms. A smaller field is mostly their rounding, and has no own unit."""
_ORDINARY_SIZES = 1e-3, 1e3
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
    fields: int
    """How many there are. Each has as many rows, and they lie one after the other."""
    rounding_scales: Callable[[Array], Array]
    """From states to the norm of the terms that G sums for each field, as (field, path)."""
    has_callable: bool
    """Whether G has a user's code, which does not show its terms."""


def solution(problem: FixedPoint, guess: Array, fallback: Array) -> Array:
    """NaN for the paths that have none. `fallback` is the start if G is undefined at `guess`."""
    state = guess.copy()
    left = np.flatnonzero(~_contract(problem, state))
    state[:, left], by_newton = np.nan, left
    # Of several solutions, going downhill finds one that is stable.
    attempts = [_direct, _gradually]
    for attempt in [_downhill, *attempts] if problem.is_gradient else [*attempts, _downhill]:
        left = left[np.isnan(state[0, left]) & np.isfinite(guess[:, left]).all(axis=0)]
        if not len(left):
            break
        state[:, left] = attempt(problem, guess, fallback, left)[:, left]
    if problem.fields > 1 and len(found := by_newton[np.isfinite(state[0, by_newton])]):
        # Only now are the fields' sizes known, so the last steps are taken in those units.
        state[:, found] = _direct(problem, state, state, found)[:, found]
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


def _contract(problem: FixedPoint, state: Array) -> NDArray[np.bool_]:
    """Newton's steps with the resolvent for the inverse Jacobian, for as long as they converge
    quickly. Says which paths they solved."""
    image = problem.maps(slice(None))
    going, solved = np.ones(state.shape[1], dtype=bool), np.zeros(state.shape[1], dtype=bool)
    before = None
    while going.any():
        changes, sizes = _move(problem, state, image(state), going)
        rates = 1.0 if before is None else np.maximum(changes / before, _FASTEST_CONTRACTION**2)
        solved |= going & (rates * changes < TOLERANCE**2 * sizes - _TINY**2)
        going &= ~solved
        going &= (
            changes > 0 if before is None else (rates < _SLOWEST_CONTRACTION**2) & (changes > 0)
        )
        before = changes
    return solved


def _move(problem: FixedPoint, state: Array, target: Array, chosen: NDArray[np.bool_]) -> Array:
    """Set the chosen paths to the target, and return the squared norms of the way and the target.

    The way counts as if all fields had moved by as large a share of their size as any has.
    """
    move = fastest(move_paths)
    if problem.fields == 1:
        return move(state, target, chosen, problem.weights)
    by_field = (np.split(rows, problem.fields) for rows in (state, target, problem.weights))
    moves = [move(rows, to, chosen, weights) for rows, to, weights in zip(*by_field, strict=True)]
    changes, sizes = np.swapaxes(moves, 0, 1)
    largest_share, total_size = (changes / (sizes + _TINY**2)).max(axis=0), sum(sizes)
    return np.array([largest_share * total_size, total_size])


class _Newton:
    """With a line search. It `descends` the energy, or else the residual's norm."""

    def __init__(self, problem: FixedPoint, guess: Array, fallback: Array, descends: bool) -> None:
        self._problem, self._guess, self._fallback = problem, guess, fallback
        self._descends, self._plus = descends, fastest(plus_multiples)
        self._units = np.ones((problem.fields, guess.shape[1]))
        self._known_rounding = np.zeros(guess.shape[1])
        """For each path, the rounding of G if far larger terms cancel in it, and otherwise 0. The
        step of a finite difference for G′ must rise above that."""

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
            done = is_settled | (size <= TOLERANCE * scale)
            stalls = ~done & (2 * size > before)
            # Estimating the rounding is slow, so only the paths that stall or cancel get it.
            cancelled_before = self._known_rounding[paths] > 0
            if (is_due := stalls | cancelled_before).any():
                rounding = np.where(is_due, self._rounding(state, paths), 0)
                done |= stalls & (size < rounding)
                cancels = rounding > _CANCELLATION * (scale + size)
                # A path that is newly seen to cancel gets another try, with wider differences.
                is_stuck = is_stuck & (cancelled_before | ~cancels)
                self._known_rounding[paths] = np.where(cancels, rounding, 0)
            if self._problem.has_callable:
                absolute = size * self._units[:, paths].max(axis=0)
                done |= stalls & is_stuck & (absolute < _ROUNDING_OF_A_CALLABLE)
            done &= np.isfinite(scale)
            found[:, paths[done]] = state[:, done] * self._row_units(paths[done])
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
            nudge = np.maximum(nudge, 1e3 * self._known_rounding[paths])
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
        """Choose a unit for each field and path, and return the first iterate in those units."""
        state, image = self._guess.take(paths, axis=1), self._problem.maps(paths)
        if not (is_defined := np.isfinite(values := image(state)).all(axis=0)).all():
            state = np.where(is_defined, state, self._fallback.take(paths, axis=1))
        sizes = self._largest(state)
        if self._problem.fields > 1:
            sizes = np.maximum(sizes, _LEAST_UNIT * self._scales(state))
        sizes = np.where(sizes > 0, sizes, self._largest(values))
        is_scaled = np.isfinite(sizes) & (sizes > 0)
        if self._problem.fields == 1:  # scaling takes time, and would gain nothing here
            is_scaled &= (sizes < _ORDINARY_SIZES[0]) | (sizes > _ORDINARY_SIZES[1])
        self._units[:, paths] = np.where(is_scaled, sizes, 1)
        return np.asarray(state / self._row_units(paths))

    def _largest(self, state: Array) -> Array:
        """Return each field's largest weighted row, since a tiny path's squares would vanish."""
        weighted = abs(state) * np.sqrt(self._problem.weights)[:, None]
        return np.asarray(weighted.reshape(self._problem.fields, -1, state.shape[1]).max(axis=1))

    def _scales(self, state: Array) -> Array:
        return np.nan_to_num(self._problem.rounding_scales(state), posinf=0)

    def _rounding(self, state: Array, paths: Indices) -> Array:
        """Return the residual of each path that may be all rounding, in its units."""
        scales = self._scales(state * self._row_units(paths))
        return np.asarray(_ROUNDING * (scales / self._units[:, paths]).sum(axis=0))

    def _row_units(self, paths: Indices) -> Array:
        units, fields = self._units[:, paths], self._problem.fields
        return units if fields == 1 else units.repeat(len(self._guess) // fields, axis=0)

    def _map(self, paths: Indices) -> Map:
        image, units = self._problem.maps(paths), self._row_units(paths)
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
