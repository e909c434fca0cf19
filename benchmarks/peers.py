"""The uniform scheme for g = (1 − u)/(1 + u²), written for JAX, diffrax and SciPy.

Each peer comes in several forms, and the benchmark keeps its fastest. A form is a function from
increments (step, path, level) to the final state (path, mode); None makes it draw its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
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

    def draw(self, generator: np.random.Generator, steps: int) -> Array:
        draws = generator.standard_normal((steps, self.paths, self.modes))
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


def _jax_forms(setup: Setup, integrator: Callable[..., Any]) -> list[Form]:
    start = jnp.tile(setup.initial, (setup.paths, 1))
    generator = np.random.Generator(np.random.SFC64(1))

    def forms(kick: Callable[[Any, Any], Any]) -> list[Form]:
        def step(x: Any, dw: Any) -> Any:
            return setup.resolvent * (x + kick(x, dw))

        def drawn(key: Any, index: Any) -> Any:
            return jax.random.normal(jax.random.fold_in(key, index), start.shape) / setup.steps**0.5

        given = jax.jit(lambda x, dws: integrator(step, x, lambda i: dws[i], setup.steps))
        in_graph = jax.jit(lambda x, key: integrator(step, x, partial(drawn, key), setup.steps))

        def with_numpy_draws(dws: Array | None) -> Any:
            increments = setup.draw(generator, setup.steps) if dws is None else dws
            return given(start, increments).block_until_ready()

        def with_own_draws(dws: Array | None) -> Any:
            if dws is not None:
                return with_numpy_draws(dws)
            return in_graph(start, jax.random.key(1)).block_until_ready()

        return [with_numpy_draws, with_own_draws]

    return [*forms(_dense_kick(setup)), *forms(_mirrored_kick(setup))]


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
    J, generator = setup.modes, np.random.Generator(np.random.SFC64(1))

    def run(dws: Array | None) -> Array:
        x = np.tile(setup.initial, (setup.paths, 1))
        padded = np.zeros((2, setup.paths, 2 * J))
        for index in range(setup.steps):
            dw = setup.draw(generator, 1)[0] if dws is None else dws[index]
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


PEERS: dict[str, Callable[[Setup], list[Form]]] = {
    "JAX": partial(_jax_forms, integrator=_scan),
    "diffrax": partial(_jax_forms, integrator=_diffeqsolve),
    "SciPy DST": _scipy_forms,
}
