"""Boxes and the sphere against SciPy scripts, and how their cost grows. `make bench` runs it."""

import tracemalloc
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.scipy_scripts import BoxScript, SphereScript
from benchmarks.timing import best_times, on_one_core, one_batch, print_table
from spde_core import Discretisation, Equation
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import steps
from spde_core.spaces.sizes import Size

STEPS = 16
CASES: list[tuple[str | None, str, Any]] = [
    *(
        ("dirichlet", "spectral", 1024),
        ("periodic", "spectral", 1024),
        ("neumann", "spectral", 1024),
    ),
    *(("periodic", "spectral", (1024,)), ("dirichlet", "differences", 1023)),
    *(("periodic", "spectral", (64, 64)), ("dirichlet", "spectral", (64, 64))),
    *(("periodic", "differences", (128, 128)), ("periodic", "spectral", (128, 128))),
    *(("periodic", "differences", (256, 256)), ("dirichlet", "differences", (255, 255))),
    *(("periodic", "spectral", (100, 100)), ("periodic", "differences", (200, 200))),
    *(("periodic", "spectral", (32, 32, 32)), ("dirichlet", "spectral", (32, 32, 32))),
    *((None, "spectral", 64**2), (None, "spectral", 128**2)),
]
GROWING = [
    ((1600,), (16_384,)),
    *(((32_768,), (327_680,)), ((128, 256), (512, 640)), ((320, 320), (1024, 1024))),
    ((64, 64, 48), (128, 128, 128)),
]


def case(boundary: str | None, spatial: str, J: Any, n: int = STEPS) -> Problem:
    dimension = len(J) if isinstance(J, tuple) else 1
    place: dict[str, Any] = (
        {"boundary": boundary, "length": [1] * dimension} if boundary else {"domain": "sphere"}
    )
    equation = Equation(
        **place,
        diffusivity=0.1,
        covariance="(1 + k)**-4",
        noise="cos(u)",
        drift="u - u**3",
        initial=[0.5, 0.2],
    )
    return Problem(equation, Discretisation(J, n, spatial=spatial))


def against_the_script(boundary: str | None, spatial: str, J: Any) -> list[object]:
    problem, script = case(boundary, spatial, J), BoxScript if boundary else SphereScript
    paths = problem.conventions.batch_paths
    increments = np.random.default_rng(1).normal(0, STEPS**-0.5, (STEPS, problem.scheme.L, paths))
    ours = deque(steps(problem, lambda span: increments[span.number].copy(), paths), maxlen=1)
    # Their nodes differ, and so the paths differ by the quadrature's error.
    theirs = script(problem, 1)(increments[:, :, :1])
    np.testing.assert_allclose(theirs, ours[0].state[:, :1], rtol=0, atol=1e-5)

    sizes = {max(1, values // problem.nodes.count) for values in (2**14, 2**16, 2**18, 2**19)}
    runs: dict[object, Any] = {size: script(problem, size) for size in sizes}
    times = best_times(
        runs | {"ours": one_batch(problem), "terms": one_batch(problem, [0.0])}
        if isinstance(J, tuple)
        else runs | {"ours": one_batch(problem)},
        rounds=4,
    )
    own, best = times["ours"] / paths, min(times[size] / size for size in sizes)
    terms = times["terms"] / times["ours"] - 1 if "terms" in times else ""
    name = f"{boundary.title()}, {spatial}" if boundary else "Sphere"
    return [
        name,
        str(problem.scheme.solution_size),
        *(f"{1e6 * t / STEPS:,.1f}" for t in (own, best)),
        best / own,
        terms,
    ]


def growth() -> Iterator[list[object]]:
    for pair in GROWING:
        problems = [case("periodic", "spectral", J, 4) for J in pair]
        times = best_times({index: one_batch(own) for index, own in enumerate(problems)}, rounds=3)
        seconds = [times[index] / own.conventions.batch_paths for index, own in enumerate(problems)]
        small, large = (peak_bytes(case("periodic", "spectral", J, 4)) for J in pair)
        sizes = [Size.per_side(J) for J in pair]
        yield [
            *map(str, sizes),
            sizes[1].count / sizes[0].count,
            problems[1].nodes.count / problems[0].nodes.count,
            seconds[1] / seconds[0],
            large / small,
            f"{large / 2**20:,.0f}",
        ]


def peak_bytes(problem: Problem) -> int:
    """Of building its transforms and stepping a batch. Numba's arrays are traced too."""
    tracemalloc.start()
    one_batch(problem)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    print_table(
        "Microseconds per path and step, draws included, for g = cos u and f = u − u³",
        ["Case", "J = L", "ours", "the script", "lead", "the terms add"],
        (against_the_script(*own) for own in CASES),
    )
    print_table(
        "A periodic box with about ten times the modes",
        ["From", "To", "modes", "nodes", "time", "memory", "MB of the larger"],
        growth(),
    )


if __name__ == "__main__":
    on_one_core()
    main()
