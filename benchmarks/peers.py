"""The uniform scheme for g = (1 − u)/(1 + u²), written for JAX, diffrax, SciPy and Numba.

Each peer comes in several forms, and the benchmark keeps its fastest. A form is a function from
increments (step, path, level) to the final state (path, mode). With None it draws its own.
diffrax only wraps the step of the JAX forms in its own loop.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy.fft import dst

from spde_core.arrays import Array

jax.config.update("jax_enable_x64", True)
Form = Callable[[Array | None], Any]


@dataclass(frozen=True)
class Setup:
    """J = L modes on 2J midpoints."""

    resolvent: Array
    deviations: Array
    initial: Array
    steps: int
    paths: int

    @property
    def modes(self) -> int:
        return len(self.initial)

    @property
    def sines(self) -> Array:
        x = (np.arange(2 * self.modes) + 0.5) / (2 * self.modes)
        return np.sqrt(2) * np.sin(np.pi * np.outer(np.arange(1, self.modes + 1), x))

    @cached_property
    def _drawing(self) -> tuple[np.random.Generator, Array]:
        """NumPy's fastest generator, and an array for it to fill again and again."""
        return np.random.Generator(np.random.SFC64(1)), np.empty(
            (self.steps, self.paths, self.modes)
        )

    def draw(self, steps: int) -> Array:
        generator, memory = self._drawing
        draws = generator.standard_normal(out=memory[:steps])
        draws *= self.steps**-0.5
        return draws


def g(u: Any) -> Any:
    return (1 - u) / (1 + u * u)


def _dense_kick(setup: Setup) -> Callable[[Any, Any], Any]:
    sines = setup.sines
    noise, back = setup.deviations[:, None] * sines, sines.T / (2 * setup.modes)
    return lambda x, dw: (g(x @ sines) * (dw @ noise)) @ back


def _mirrored_kick(setup: Setup) -> Callable[[Any, Any], Any]:
    """With the even and the odd modes apart, which halves the arithmetic."""
    left = setup.sines[:, : setup.modes]
    even, odd = left[0::2].copy(), left[1::2].copy()

    def halves(c: Any) -> tuple[Any, Any]:
        a, b = c[:, 0::2] @ even, c[:, 1::2] @ odd
        return a + b, a - b

    def kick(x: Any, dw: Any) -> Any:
        a, b = (g(u) * w for u, w in zip(halves(x), halves(dw * setup.deviations), strict=True))
        parts = jnp.stack([(a + b) @ even.T, (a - b) @ odd.T], axis=-1)
        return parts.reshape(x.shape) / (2 * setup.modes)

    return kick


def _fft_kick(setup: Setup) -> Callable[[Any, Any], Any]:
    """The sine transforms by a real FFT on the 2J nodes, in Makhoul's order."""
    J, nodes = setup.modes, 2 * setup.modes
    phases = 1j * np.exp(-0.5j * np.pi * np.arange(1, J + 1) / nodes)
    # The last wave is the FFT's highest, which counts once and has no imaginary part.
    to_values = np.conj(phases) * np.append(np.ones(J - 1), 2) * nodes / np.sqrt(2)
    signs = np.repeat([1.0, -1.0], J)

    def values(c: Any) -> Any:
        return jnp.fft.irfft(jnp.pad(c * to_values, ((0, 0), (1, 0))), nodes)

    def kick(x: Any, dw: Any) -> Any:
        product = g(signs * values(x)) * values(dw * setup.deviations)
        return (jnp.fft.rfft(product)[:, 1:] * phases).real * np.sqrt(2) / nodes

    return kick


def _jax_forms(setup: Setup, integrator: Callable[..., Any]) -> list[Form]:
    start = jnp.tile(setup.initial, (setup.paths, 1))

    def forms(kick: Callable[[Any, Any], Any]) -> list[Form]:
        def step(x: Any, dw: Any) -> Any:
            return setup.resolvent * (x + kick(x, dw))

        def drawn(key: Any, index: Any) -> Any:
            return jax.random.normal(jax.random.fold_in(key, index), start.shape) / setup.steps**0.5

        given = jax.jit(lambda x, dws: integrator(step, x, lambda i: dws[i], setup.steps))
        in_graph = jax.jit(lambda x, key: integrator(step, x, partial(drawn, key), setup.steps))

        def with_numpy_draws(dws: Array | None) -> Any:
            increments = setup.draw(setup.steps) if dws is None else dws
            return given(start, increments).block_until_ready()

        def with_own_draws(dws: Array | None) -> Any:
            if dws is not None:
                return with_numpy_draws(dws)
            return in_graph(start, jax.random.key(1)).block_until_ready()

        return [with_numpy_draws, with_own_draws]

    kicks = [_fft_kick, *[_dense_kick, _mirrored_kick] * (setup.modes <= 256)]
    return [form for kick in kicks for form in forms(kick(setup))]


def _scan(step: Any, start: Any, increment: Any, steps: int) -> Any:
    return jax.lax.scan(lambda x, i: (step(x, increment(i)), None), start, jnp.arange(steps))[0]


def _diffeqsolve(step: Any, start: Any, increment: Any, steps: int) -> Any:
    class SchemeStep(diffrax.Euler):
        def step(self, terms, t0, t1, y0, args, solver_state, made_jump):  # type: ignore
            y1 = step(y0, increment(jnp.round(t0).astype(int)))
            return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    term = diffrax.ODETerm(lambda t, y, args: y)
    return diffrax.diffeqsolve(term, SchemeStep(), 0, steps, 1, start, max_steps=steps).ys[0]


def _scipy_forms(setup: Setup) -> list[Form]:
    J = setup.modes

    def run(dws: Array | None) -> Array:
        x = np.tile(setup.initial, (setup.paths, 1))
        padded = np.zeros((2, setup.paths, 2 * J))
        for index in range(setup.steps):
            dw = setup.draw(1)[0] if dws is None else dws[index]
            np.multiply(x, 0.5**0.5, out=padded[0, :, :J])
            np.multiply(dw, setup.deviations / (4 * J), out=padded[1, :, :J])
            u, w = dst(padded, type=3)
            w *= 1 - u
            u *= u
            u += 1
            w /= u
            x += dst(w, type=2, overwrite_x=True)[:, :J]
            x *= setup.resolvent
        return x

    return [run]


@numba.njit(fastmath=True, error_model="numpy")
def _step_by_loops(x: Array, dw: Array, sines: Array, noise: Array, resolvent: Array) -> None:
    """Arrays are (mode, path), so that the innermost loops run over the paths."""
    (modes, nodes), paths = sines.shape, x.shape[1]
    kick, u, w = np.zeros_like(x), np.empty(paths), np.empty(paths)
    for node in range(nodes):
        u[:], w[:] = 0, 0
        for j in range(modes):
            for path in range(paths):
                u[path] += sines[j, node] * x[j, path]
                w[path] += noise[j, node] * dw[j, path]
        for path in range(paths):
            w[path] *= (1 - u[path]) / (1 + u[path] ** 2) / nodes
        for j in range(modes):
            for path in range(paths):
                kick[j, path] += sines[j, node] * w[path]
    for j in range(modes):
        for path in range(paths):
            x[j, path] = resolvent[j] * (x[j, path] + kick[j, path])


@numba.njit(fastmath=True, error_model="numpy")
def _step_by_blas(x: Array, dw: Array, sines: Array, noise: Array, resolvent: Array) -> None:
    """Arrays are (path, mode)."""
    u, w = x @ sines, dw @ noise
    for path in range(len(x)):
        for node in range(u.shape[1]):
            w[path, node] *= (1 - u[path, node]) / (1 + u[path, node] ** 2) / u.shape[1]
    kick = w @ sines.T
    for path in range(len(x)):
        for j in range(len(resolvent)):
            x[path, j] = resolvent[j] * (x[path, j] + kick[path, j])


def _numba_forms(setup: Setup) -> list[Form]:
    tables = setup.sines, setup.deviations[:, None] * setup.sines, setup.resolvent

    def by_blas(dws: Array | None) -> Array:
        x = np.tile(setup.initial, (setup.paths, 1))
        for index in range(setup.steps):
            _step_by_blas(x, setup.draw(1)[0] if dws is None else dws[index], *tables)
        return x

    def by_loops(dws: Array | None) -> Array:
        x = np.tile(setup.initial[:, None], setup.paths)
        for index in range(setup.steps):
            dw = setup.draw(1).reshape(x.shape) if dws is None else dws[index].T.copy()
            _step_by_loops(x, dw, *tables)
        return x.T

    return [by_blas, *[by_loops] * (setup.modes <= 64)]


PEERS: dict[str, Callable[[Setup], list[Form]]] = {
    "JAX": partial(_jax_forms, integrator=_scan),
    "diffrax": partial(_jax_forms, integrator=_diffeqsolve),
    "SciPy DST": _scipy_forms,
    "Numba": _numba_forms,
}
