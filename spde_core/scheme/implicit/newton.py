"""Solving c = G(c) for all paths of a batch at once, by an inexact Newton method.

G has the resolvent in it, so the residual G(c) − c is already preconditioned. Every decision is
made for each path apart, since a path must not change with its neighbours. Each field is measured
against its own size, since it must not change with the units of the others.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array, Indices, Rows
from spde_core.kernels import fastest
from spde_core.kernels.path_sums import inner_products, move_paths, plus_multiples
from spde_core.scheme.implicit.krylov import Linearisation, Map, newton_direction

TOLERANCE = 1e-12
"""The relative error that may be left in each field, in the norm of the `weights`."""
_SLOWEST_CONTRACTION, _FASTEST_CONTRACTION = 0.4, 0.01
_NEWTON_STEPS, _MOST_STEPS_DOWNHILL, _SHORTENINGS = 200, 20_000, 40
_ROUNDING = 1e-15
"""A formula such as 1 − exp(u) has this share of its terms as an error, however small u is."""
_ROUNDING_OF_A_CALLABLE = 1e-14
_CANCELLATION = 1e4 * _ROUNDING
_LEAST_UNIT = 1e-6
"""A field below this share of its terms is mostly their rounding, and has no unit of its own."""
_ORDINARY_SIZES = 1e-3, 1e3
_TINY, _RUNAWAY = 1e-100, 1e15
_DEGREES = 2.0 ** np.arange(-10, 0.1, 0.5)
_VECTOR = 8
_Mask = NDArray[np.bool_]


class FixedPoint(NamedTuple):
    """The equation c = G(c) for a batch."""

    maps: Callable[[Rows], Map]
    """From some paths of the batch to the map G for those paths."""
    weights: Array
    """The weight of each row in the inner product."""
    is_gradient: bool
    """True if G′ is self-adjoint in that product. Then c − G(c) is the gradient of an energy."""
    fields: Sequence[slice]
    """The rows of each field."""
    rounding_scales: Callable[[Array, Rows], Array]
    """From the states of some paths to the norm (field, path) of the terms that G sums."""
    has_callable: bool
    """True if G has a user's code, which does not show its terms."""


def solution(equation: FixedPoint, guess: Array, fallback: Array) -> Array:
    """Solve c = G(c), with NaN for the paths that have no solution.

    The iteration starts from `guess`, or from `fallback` where G is undefined there.
    """
    state = guess.copy()
    left = np.flatnonzero(~_contract(equation, state))
    state[:, left], by_newton = np.nan, left
    # Of several solutions, going downhill finds one that is stable.
    attempts = [_direct, _gradually]
    for attempt in [_downhill, *attempts] if equation.is_gradient else [*attempts, _downhill]:
        left = left[np.isnan(state[0, left]) & np.isfinite(guess[:, left]).all(axis=0)]
        if not len(left):
            break
        state[:, left] = attempt(equation, guess, fallback, left)[:, left]
    if len(equation.fields) > 1 and len(solved := by_newton[np.isfinite(state[0, by_newton])]):
        # Only now are the fields' sizes known, so the last steps are taken in those units.
        state[:, solved] = _direct(equation, state, state, solved)[:, solved]
    return state


def _downhill(equation: FixedPoint, guess: Array, fallback: Array, paths: Indices) -> Array:
    return _Newton(equation, guess, fallback, descends=True).solve(paths)


def _direct(equation: FixedPoint, guess: Array, fallback: Array, paths: Indices) -> Array:
    return _Newton(equation, guess, fallback, descends=False).solve(paths)


def _gradually(equation: FixedPoint, guess: Array, fallback: Array, paths: Indices) -> Array:
    """Turn G on by degrees, and let each solution start the search for the next."""

    def weakened(share: float, some: Rows) -> Map:
        image, start = equation.maps(some), guess[:, some]
        return lambda state: np.ascontiguousarray(share * image(state) + (1 - share) * start)

    state = guess
    for share in _DEGREES:
        if len(paths := paths[np.isfinite(state[0, paths])]):
            state = _direct(
                equation._replace(maps=partial(weakened, share)), state, fallback, paths
            )
    return state


def _contract(equation: FixedPoint, state: Array) -> NDArray[np.bool_]:
    """Iterate c ← G(c) in place for as long as that converges quickly, and tell what is solved."""
    image = equation.maps(slice(None))
    going, solved = np.ones(state.shape[1], dtype=bool), np.zeros(state.shape[1], dtype=bool)
    before = None
    while going.any():
        changes, sizes = _move(equation, state, image(state), going)
        rates = 1.0 if before is None else np.maximum(changes / before, _FASTEST_CONTRACTION**2)
        solved |= going & (rates * changes < TOLERANCE**2 * sizes - _TINY**2)
        going &= ~solved
        going &= (
            changes > 0 if before is None else (rates < _SLOWEST_CONTRACTION**2) & (changes > 0)
        )
        before = changes
    return solved


def _move(equation: FixedPoint, state: Array, target: Array, chosen: NDArray[np.bool_]) -> Array:
    """Set the chosen paths to the target, and return the squared norms of the way and the target.

    The way counts as if all fields had moved by as large a share of their size as any has.
    """
    move = fastest(move_paths)
    if len(equation.fields) == 1:
        return move(state, target, chosen, equation.weights)
    moves = [
        move(state[rows], target[rows], chosen, equation.weights[rows]) for rows in equation.fields
    ]
    changes, sizes = np.swapaxes(moves, 0, 1)
    largest_share, total_size = (changes / (sizes + _TINY**2)).max(axis=0), sum(sizes)
    return np.array([largest_share * total_size, total_size])


class _Iterate(NamedTuple):
    """Where Newton's method stands for some paths. The last axis of each array is the path."""

    paths: Indices
    """The places of these paths in the batch."""
    state: Array
    residual: Array
    first_norm: Array
    runaway_norm: Array
    """A state past this norm has left for good."""
    previous_size: Array
    """The norm of the residual before the last step."""
    is_settled: NDArray[np.bool_]
    """True where the last step was too short to matter, although its linear solve succeeded."""
    is_stuck: NDArray[np.bool_]
    """True where the line search has found no way forward."""


class _Newton:
    """Newton's method, whose line search `descends` the energy or else the residual's norm."""

    def __init__(self, equation: FixedPoint, guess: Array, fallback: Array, descends: bool) -> None:
        self._equation, self._guess, self._fallback = equation, guess, fallback
        self._descends, self._plus = descends, fastest(plus_multiples)
        self._units = np.ones((len(equation.fields), guess.shape[1]))
        self._known_rounding = np.zeros(guess.shape[1])
        """For each path, the rounding of G if far larger terms cancel in it, and otherwise 0. The
        step of a finite difference for G′ must rise above that."""

    def solve(self, paths: Indices) -> Array:
        """Return the whole batch, with NaN for the other paths and for those that fail."""
        solutions = np.full(self._guess.shape, np.nan)
        now = self._first_iterate(self._in_whole_vectors(paths))
        image = self._map(now.paths)
        # Where the energy is not convex, its many wells are settled a few at a time.
        further_steps = min(16 * len(now.state), _MOST_STEPS_DOWNHILL) if self._descends else 0
        for _ in range(_NEWTON_STEPS + further_steps):
            size, scale = self._norms(now.residual), self._norms(now.state) + now.first_norm
            is_done, is_stuck = self._verdicts(now, size, scale)
            finished = now.paths[is_done]
            solutions[:, finished] = now.state[:, is_done] * self._row_units(finished)
            goes_on = ~is_done & ~is_stuck & np.isfinite(size) & (scale <= now.runaway_norm)
            if not goes_on.any():
                break
            if not goes_on.all():
                kept = self._in_whole_vectors(np.flatnonzero(goes_on))
                now = _Iterate._make(np.take(array, kept, axis=-1) for array in now)
                size, scale, image = size[kept], scale[kept], self._map(now.paths)
            now = self._next_iterate(now, image, size, scale)
        return solutions

    def _first_iterate(self, paths: Indices) -> _Iterate:
        state = self._start(paths)
        residual, first_norm = self._map(paths)(state) - state, self._norms(state)
        nowhere = np.zeros(len(paths), dtype=bool)
        return _Iterate(
            paths=paths,
            state=state,
            residual=residual,
            first_norm=first_norm,
            runaway_norm=_RUNAWAY * (first_norm + self._norms(residual)),
            previous_size=np.full(len(paths), np.inf),
            is_settled=nowhere,
            is_stuck=nowhere,
        )

    def _verdicts(self, now: _Iterate, size: Array, scale: Array) -> tuple[_Mask, _Mask]:
        """Tell which paths are solved and which are stuck, from the norms of residual and state."""
        is_done, is_stuck = now.is_settled | (size <= TOLERANCE * scale), now.is_stuck
        stalls = ~is_done & (2 * size > now.previous_size)
        # Estimating the rounding is slow, so only the paths that stall or cancel get it.
        cancelled_before = self._known_rounding[now.paths] > 0
        if (is_due := stalls | cancelled_before).any():
            rounding = np.where(is_due, self._rounding(now.state, now.paths), 0)
            is_done |= stalls & (size < rounding)
            cancels = rounding > _CANCELLATION * (scale + size)
            # A path that is newly seen to cancel gets another try, with wider differences.
            is_stuck = is_stuck & (cancelled_before | ~cancels)
            self._known_rounding[now.paths] = np.where(cancels, rounding, 0)
        if self._equation.has_callable:
            absolute = size * self._units[:, now.paths].max(axis=0)
            is_done |= stalls & is_stuck & (absolute < _ROUNDING_OF_A_CALLABLE)
        return is_done & np.isfinite(scale), is_stuck

    def _next_iterate(self, now: _Iterate, image: Map, size: Array, scale: Array) -> _Iterate:
        """Take one step of Newton's method, with a line search."""
        # The solve is as accurate as the last step proved useful, after Eisenstat and Walker.
        forcing = np.where(np.isinf(now.previous_size), 0.03, (size / now.previous_size) ** 2)
        forcing = np.clip(np.maximum(forcing, TOLERANCE * scale / size / 2), 1e-6, 0.1)
        spacing = 1e-7 * np.maximum(scale - now.first_norm, 1e-3 * np.minimum(size, 1))
        spacing = np.maximum(spacing, 1e3 * self._known_rounding[now.paths])
        tangent = Linearisation(image, now.state, now.state + now.residual, spacing, self._dot)
        direction, is_solved = newton_direction(
            tangent, now.residual, forcing * size, self._equation.is_gradient, self._descends
        )
        length = self._norms(direction)
        # Where G′ is huge, rounding keeps the residual up although the state is right.
        is_settled = is_solved & (length <= TOLERANCE * scale) & (size <= 1e-6 * scale)
        state, residual, taken = self._search(image, now.state, now.residual, direction, is_settled)
        return now._replace(
            state=state,
            residual=residual,
            previous_size=size,
            is_settled=is_settled,
            is_stuck=~(taken * length > 1e-3 * TOLERANCE * scale),
        )

    def _search(
        self, image: Map, state: Array, residual: Array, direction: Array, exempt: NDArray[np.bool_]
    ) -> tuple[Array, Array, Array]:
        """Return the next state, its residual, and the share of the direction that was taken."""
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
        state, image = self._guess.take(paths, axis=1), self._equation.maps(paths)
        if not (is_defined := np.isfinite(values := image(state)).all(axis=0)).all():
            state = np.where(is_defined, state, self._fallback.take(paths, axis=1))
        sizes = self._largest(state)
        if len(self._equation.fields) > 1:
            sizes = np.maximum(sizes, _LEAST_UNIT * self._scales(state, paths))
        sizes = np.where(sizes > 0, sizes, self._largest(values))
        is_scaled = np.isfinite(sizes) & (sizes > 0)
        if len(self._equation.fields) == 1:  # scaling takes time, and would gain nothing here
            is_scaled &= (sizes < _ORDINARY_SIZES[0]) | (sizes > _ORDINARY_SIZES[1])
        self._units[:, paths] = np.where(is_scaled, sizes, 1)
        return np.asarray(state / self._row_units(paths))

    def _largest(self, state: Array) -> Array:
        """Return each field's largest weighted row, since a tiny path's squares would vanish."""
        weighted = abs(state) * np.sqrt(self._equation.weights)[:, None]
        return np.array([weighted[rows].max(axis=0) for rows in self._equation.fields])

    def _scales(self, state: Array, paths: Indices) -> Array:
        return np.nan_to_num(self._equation.rounding_scales(state, paths), posinf=0)

    def _rounding(self, state: Array, paths: Indices) -> Array:
        """Return the residual of each path that may be all rounding, in its units."""
        scales = self._scales(state * self._row_units(paths), paths)
        return np.asarray(_ROUNDING * (scales / self._units[:, paths]).sum(axis=0))

    def _row_units(self, paths: Indices) -> Array:
        units, fields = self._units[:, paths], self._equation.fields
        if len(fields) == 1:
            return units
        return units.repeat([rows.stop - rows.start for rows in fields], axis=0)

    def _map(self, paths: Indices) -> Map:
        image, units = self._equation.maps(paths), self._row_units(paths)
        return image if (units == 1).all() else lambda state: image(state * units) / units

    def _in_whole_vectors(self, paths: Indices) -> Indices:
        """Repeat the last path up to a multiple of eight, if the kernels take the batch so."""
        if self._guess.shape[1] % _VECTOR:
            return paths
        return np.pad(paths, (0, -len(paths) % _VECTOR), mode="edge")

    def _dot(self, first: Array, second: Array) -> Array:
        return fastest(inner_products)(first, second, self._equation.weights)

    def _norms(self, values: Array) -> Array:
        return np.sqrt(self._dot(values, values))
