"""A wave, Schrödinger and Navier–Stokes against SciPy scripts. `make bench` runs it.

Each script takes the same exponential Euler step as we do, on a batch (path, ...) of the size that
suits it best. It must give our field from the same increments.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from benchmarks.timing import best_times, on_one_core, one_batch, print_table
from spde_core import Discretisation, Equation, field, simulate
from spde_core.arrays import Array
from spde_core.scheme.problem import Problem

STEPS, END, MODES, SIDE = 32, 0.125, 1024, 64
DT, COVARIANCE = END / STEPS, "(1 + k)**-6"
Draw = Callable[..., Array]
"""From a shape to the Brownian increments of the next step."""


def wave(draw: Draw, paths: int, nodes: int) -> Array:
    k = np.arange(1, MODES + 1)
    cos, sin, deviations = np.cos(np.pi * k * DT), np.sin(np.pi * k * DT), (1.0 + k) ** -3
    forth, back = sin / (np.pi * k), -sin * np.pi * k
    u, v = np.zeros((2, paths, MODES))
    u[:, 0] = 0.5
    for _ in range(STEPS):
        # The transform has the factor 2, where the modes have √2.
        values = fft.dst(u * 0.5**0.5, 3, nodes)
        wiener = fft.dst(draw(paths, MODES) * (deviations * 0.5**0.5), 3, nodes)
        force = np.cos(values) * wiener - DT * np.sin(values)
        v += fft.dst(force, 2, overwrite_x=True)[:, :MODES] * (0.5**0.5 / nodes)
        u, v = cos * u + forth * v, back * u + cos * v
    return u @ np.sin(np.pi * k / 4) * 2**0.5


def schroedinger(draw: Draw, paths: int, nodes: int) -> Array:
    k, half = fft.fftfreq(nodes, 1 / nodes), MODES // 2
    flow = np.exp(-1j * (2 * np.pi * k) ** 2 * DT / 100) * (abs(k) < half)
    deviations = (1.0 + np.arange(half)) ** -3 * np.where(np.arange(half), 0.5**0.5, 1)
    c, spectrum = np.zeros((paths, nodes), complex), np.zeros((paths, half), complex)
    c[:, :2] = 1, 0.5
    for _ in range(STEPS):
        beta = draw(paths, MODES)
        spectrum.real, spectrum.imag[:, 1:] = beta[:, 0::2], -beta[:, 1:-1:2]
        wiener = fft.irfft(spectrum * deviations, nodes, norm="forward")
        u = fft.ifft(c, norm="forward")
        u *= 1 + 1j * (DT * (u.real**2 + u.imag**2) - wiener)
        c = fft.fft(u, norm="forward", overwrite_x=True) * flow
    return c @ np.exp(2j * np.pi * k / 4)


def navier_stokes(draw: Draw, paths: int, nodes: int) -> Array:
    """Its noise has our law, but its own order of the draws."""
    half = SIDE // 2
    kx, ky = fft.fftfreq(nodes, 1 / nodes)[:, None], np.arange(half)
    squares, kept = 4 * np.pi**2 * (kx**2 + ky**2), np.flatnonzero(abs(kx) < half)
    flow, inverse = np.exp(-1e-3 * DT * squares) * (abs(kx) < half), -1 / np.maximum(squares, 1)
    slopes = 2j * np.pi * np.array(np.broadcast_arrays(kx, ky))
    operators = np.concatenate([slopes, slopes * inverse])[:, None]
    deviations = (1 + np.hypot(kx[kept], ky)) ** -3 / 2**0.5
    c = np.zeros((paths, nodes, half), complex)
    c[:, 1, 0], c[:, -1, 0], c[:, 1, 2] = -0.5j, 0.5j, 0.5
    for _ in range(STEPS):
        by_line = fft.ifft(operators * c, axis=2, norm="forward", overwrite_x=True)
        u_x, u_y, psi_x, psi_y = fft.irfft(by_line, nodes, norm="forward")
        by_line = fft.rfft(psi_y * u_x - psi_x * u_y, norm="forward")[..., :half]
        c += DT * fft.fft(by_line, axis=1, norm="forward")
        c[:, kept] += deviations * draw(paths, len(kept), 2 * half).view(complex)
        c *= flow
    return (c * np.exp(2j * np.pi * (kx + ky) / 4) * np.where(ky, 2, 1)).sum(axis=(1, 2)).real


WAVE = {"fields": ["u", "v"], "linear": {"u": "v", "v": "u_xx"}, "initial": {"u": [0.5]}}
WAVE |= {"drift": {"v": "-sin(u)"}, "noise": {"v": "cos(u)"}}
SCHROEDINGER = {"boundary": "periodic", "linear": "i*u_xx/100", "drift": "i*abs(u)**2*u"}
SCHROEDINGER |= {"noise": "-i*u", "initial": "1 + exp(2*pi*i*x)/2"}
VORTICITY = {"domain": "square", "boundary": "periodic", "diffusivity": 1e-3}
VORTICITY |= {"drift": "dy(inverse_laplacian(u))*u_x - dx(inverse_laplacian(u))*u_y"}
VORTICITY |= {"initial": "sin(2*pi*x) + cos(2*pi*(x + 2*y))"}
CASES: list[tuple[str, Any, dict[str, Any], Any, list[int]]] = [
    ("Sine-Gordon wave", wave, WAVE, MODES, [2 * MODES]),
    ("Cubic Schrödinger", schroedinger, SCHROEDINGER, MODES, [2 * MODES]),
    ("Navier-Stokes", navier_stokes, VORTICITY, (SIDE, SIDE), [2 * SIDE, 3 * SIDE // 2]),
]


def require_agreement(script: Any, problem: Problem, nodes: int) -> None:
    """At x = y = 1/4."""
    has_our_draws = script is not navier_stokes
    increments = np.random.default_rng(1).normal(
        0, DT**0.5 * has_our_draws, (problem.scheme.L, 1, STEPS)
    )
    run = simulate(problem.equation, problem.scheme.asked, increments=list(increments), terms=False)
    ours = field(problem.equation, run.isel(path=0, time=-1), 5).isel(x=1)
    ours = ours.isel({"field": 0, "y": 1}, missing_dims="ignore").item()
    by_step = iter(increments.T)
    theirs = script(lambda *shape: next(by_step) if has_our_draws else np.zeros(shape), 1, nodes)
    np.testing.assert_allclose(theirs, ours, atol=1e-6)


def rows() -> Iterator[list[object]]:
    generator = np.random.Generator(np.random.SFC64(1))

    def draw(*shape: int) -> Array:
        return generator.standard_normal(shape) * DT**0.5

    for name, script, keys, J, node_counts in CASES:
        equation = Equation(**keys, covariance=COVARIANCE, end_time=END)
        problem = Problem(equation, Discretisation(J, STEPS, integrator="exponential-euler"))
        for nodes in node_counts:
            require_agreement(script, problem, nodes)
            runs = {paths: partial(script, draw, paths, nodes) for paths in (1, 4, 16, 64)}
            times = best_times(runs | {0: one_batch(problem)}, rounds=4)
            own, best = (
                times[0] / problem.conventions.batch_paths,
                min(times[paths] / paths for paths in runs),
            )
            figures = (f"{1e6 * seconds / STEPS:,.1f}" for seconds in (own, best))
            yield [name, str(problem.scheme.solution_size), nodes, *figures, best / own]


def main() -> None:
    print_table(
        "Microseconds per path and step, draws included, for other equations",
        ["Equation", "J = L", "the script's nodes per side", "ours", "the script", "lead"],
        rows(),
    )


if __name__ == "__main__":
    on_one_core()
    main()
