"""The quickest SciPy scripts that we could write for du = (Au + u − u³) dt + cos u dW.

They sum the drift and the noise at the nodes, transform one axis at a time so that no zeros of the
padding are transformed, work in place, and draw from NumPy's fastest generator.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.fft
import scipy.fftpack
import scipy.special

from spde_core.arrays import Array
from spde_core.scheme.problem import Problem
from spde_core.spaces.domains.box import Box
from spde_core.spaces.domains.sides import Side


class Script:
    """Implicit Euler on a state of any shape. `places` and `scales` relate it to our modes."""

    shape: tuple[int, ...]
    places: Any
    scales: Array
    round_trips: Array | float = 1.0
    to_nodes: Callable[[Array], Array]
    to_modes: Callable[[Array], Array]

    def __init__(self, problem: Problem, paths: int) -> None:
        self._steps, self._paths = problem.timeline.steps, paths
        self._dt = problem.equation.end_time / self._steps
        self._resolvent = self._laid_out(1 / (1 + self._dt * problem.linear.eigenvalues[:, None]))
        self._gain = self._resolvent / self.round_trips
        self._deviations = self._laid_out((np.sqrt(problem.noise.variances) / self.scales)[:, None])
        self._initial = self._laid_out(np.outer(problem.initial.mean / self.scales, np.ones(paths)))

    def __call__(self, increments: Array | None = None) -> Array:
        """From increments (step, level, path) to our coefficients (mode, path). Or it draws."""
        generator, state = np.random.Generator(np.random.SFC64(1)), self._initial.copy()
        draws, deviations = np.empty_like(state), self._deviations * math.sqrt(self._dt)
        for step in range(self._steps):
            if increments is None:
                generator.standard_normal(out=draws)
                draws *= deviations
            else:
                draws = self._laid_out(increments[step]) * self._deviations
            u, change = self.to_nodes(state), self.to_nodes(draws)
            change *= (work := np.cos(u))
            np.multiply(u, u, out=work)
            np.subtract(1, work, out=work)
            work *= u
            work *= self._dt
            change += work
            state *= self._resolvent
            state += self._gain * self.to_modes(change)
        return state if increments is None else self._ours(state) * self.scales[:, None]

    def _laid_out(self, by_mode: Array) -> Array:
        values = np.zeros((by_mode.shape[1], *self.shape))
        values[:, *self.places] = by_mode.T
        return values

    def _ours(self, state: Array) -> Array:
        return np.asarray(state[:, *self.places].T)


class BoxScript(Script):
    """The state is (path, *sides). Spectral runs have twice as many nodes as modes."""

    def __init__(self, problem: Problem, paths: int) -> None:
        box, is_grid = problem.equation.domain, bool(problem.space.integration.sample_points)
        assert isinstance(box, Box)
        indices = box.side_indices(problem.space.modes)
        self._axes = [
            _Axis(side, len(set(own)), is_grid)
            for side, own in zip(box.sides, indices, strict=True)
        ]
        self.shape = tuple(axis.slots for axis in self._axes)
        pairs = list(zip(self._axes, indices, strict=True))
        self.places = [axis.places[own] for axis, own in pairs]
        self.scales = np.prod([axis.scales[own] for axis, own in pairs], axis=0)
        self.round_trips = reduce(np.multiply.outer, [axis.round_trips for axis in self._axes])
        super().__init__(problem, paths)

    def to_nodes(self, values: Array) -> Array:  # type: ignore[override]
        for index, axis in enumerate(self._axes, start=1):
            values = axis.backward(values, axis=index, overwrite_x=index > 1)
        return values

    def to_modes(self, values: Array) -> Array:  # type: ignore[override]
        for index, axis in reversed(list(enumerate(self._axes, start=1))):
            values = axis.forward(values, axis=index, overwrite_x=True)
            values = values[(slice(None),) * index + (slice(axis.slots),)]
        return values


class _Axis:
    """SciPy's real transforms of one side. Where each of our functions lies is found by trying."""

    def __init__(self, side: Side, modes: int, is_grid: bool) -> None:
        nodes, is_periodic = modes if is_grid else 2 * modes, side.boundary == "periodic"
        x = (np.arange(nodes) + 0.5 * (not is_periodic)) / nodes
        self.slots = min(nodes, modes + is_periodic)
        self.backward: Any
        self.forward: Any
        if is_periodic:
            self.backward, self.forward = partial(scipy.fftpack.irfft, n=nodes), scipy.fftpack.rfft
        elif is_grid and side.boundary == "dirichlet":
            self.backward = self.forward = partial(scipy.fft.dst, type=1)
            x = np.arange(1, nodes + 1) / (nodes + 1)
        else:
            transform = scipy.fft.dst if side.boundary == "dirichlet" else scipy.fft.dct
            self.backward, self.forward = (
                partial(transform, type=3, n=nodes),
                partial(transform, type=2),
            )
        functions = self.backward(np.eye(self.slots))
        self.round_trips = self.forward(functions).diagonal()
        ours = side.values(np.arange(modes + 1), x * side.length)
        overlaps = functions @ ours / np.maximum((ours**2).sum(axis=0), 1e-9)
        self.places = abs(overlaps).argmax(axis=0)
        self.scales = overlaps[self.places, np.arange(modes + 1)]


class SphereScript(Script):
    """The state is (order and degree, path, cosine or sine), at our own latitudes."""

    def __init__(self, problem: Problem, paths: int) -> None:
        top, (around, down) = math.isqrt(problem.space.rows) - 1, problem.nodes.quadrature.rules
        self._longitudes = scipy.fft.next_fast_len(len(around.nodes), real=True)
        legendre = scipy.special.sph_legendre_p_all(top, top, down.nodes)[0]
        heights = [(-1) ** m * math.sqrt(2 if m else 1) for m in range(top + 1)]
        self._tables = [heights[m] * legendre[m:, m] for m in range(top + 1)]
        weights = down.weights * 2 * np.pi / self._longitudes
        self._weighted = [table * weights for table in self._tables]
        self._tables = [table.T * (0.5 if m else 1) for m, table in enumerate(self._tables)]
        self._starts = np.cumsum([0, *range(top + 1, 0, -1)])
        degrees = np.sqrt(problem.space.modes).astype(int)
        orders = problem.space.modes - degrees * (degrees + 1)
        self.places = self._starts[abs(orders)] + degrees - abs(orders), (orders < 0).astype(int)
        self.scales = np.where(orders < 0, -1.0, 1.0)
        super().__init__(problem, paths)

    def to_nodes(self, state: Array) -> Array:  # type: ignore[override]
        shape = (self._longitudes // 2 + 1, len(self._tables[0]), 2 * self._paths)
        spectrum, flat = np.zeros(shape), state.reshape(len(state), -1)
        for m, table in enumerate(self._tables):
            np.matmul(table, flat[self._starts[m] : self._starts[m + 1]], out=spectrum[m])
        return np.asarray(
            scipy.fft.irfft(spectrum.view(complex), self._longitudes, axis=0, norm="forward")
        )

    def to_modes(self, values: Array) -> Array:  # type: ignore[override]
        spectrum, flat = (
            scipy.fft.rfft(values, axis=0).view(float),
            np.empty((self._starts[-1], 2 * self._paths)),
        )
        for m, table in enumerate(self._weighted):
            np.matmul(table, spectrum[m], out=flat[self._starts[m] : self._starts[m + 1]])
        return flat.reshape(len(flat), -1, 2)

    def _laid_out(self, by_mode: Array) -> Array:
        values = np.zeros((self._starts[-1], by_mode.shape[1], 2))
        values[self.places[0], :, self.places[1]] = by_mode
        return values

    def _ours(self, state: Array) -> Array:
        return np.asarray(state[self.places[0], :, self.places[1]])
