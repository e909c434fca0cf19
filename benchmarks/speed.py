"""The stepper against its peers and the machine's floor, on one core: `make bench`."""

import math
import os
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np

from benchmarks import boxes, elements, systems
from benchmarks.timing import (
    NONLINEAR,
    best_times,
    hardware,
    heat,
    on_one_core,
    one_batch,
    print_table,
)
from benchmarks.uneven_peer import uneven_peer
from spde_core import kernels
from spde_core.arrays import Array, as_rows
from spde_core.kernels import fastest
from spde_core.kernels.normal_draws import normal_source
from spde_core.scheme.brownian import Increments
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import steps
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import Midpoints, mirrored_midpoints
from spde_core.spaces.sizes import Size

SIZES = (16, 64, 256, 1024)
STEPS = 64
FUNCTIONS = ("sin(u)", "cos(u)", "exp(-u)", "tanh(u)")
Row = list[object]
Key = tuple[str, bool]
"""A contestant, and whether it draws its increments."""


def microseconds(seconds: float, problem: Problem) -> float:
    return 1e6 * seconds / (problem.conventions.batch_paths * STEPS)


def draws(count: int) -> Callable[[], None]:
    """Our generator, filling a buffer that stays in the cache."""
    fill, buffer = fastest(normal_source)(np.random.SeedSequence(1)), np.empty(8192)

    def run() -> None:
        for _ in range(count // len(buffer)):
            fill(buffer, 1.0)

    return run


def machine_rates() -> tuple[float, float, float]:
    """Seconds for one of our draws, one of NumPy's, and one GEMM flop."""
    matrix, generator = np.ones((1024, 1024)), np.random.Generator(np.random.SFC64(1))
    buffer = np.empty(8192)
    times = best_times(
        {
            "ours": draws(2**20),
            "numpy": lambda: [generator.standard_normal(out=buffer) for _ in range(128)],
            "gemm": lambda: matrix @ matrix,
        }
    )
    return times["ours"] / 2**20, times["numpy"] / 2**20, times["gemm"] / (2 * 1024**3)


def on_midpoints(J: int, schedule: str = "uniform") -> Problem:
    """On the peers' 2J nodes. The transforms are those of `quadrature=2*J`."""
    problem = heat(J, STEPS, schedule, nodes=2 * J)
    if not isinstance(problem.nodes.quadrature.rules[0], Midpoints):
        problem.nodes.quadrature = Quadrature(
            problem.equation.domain.spatial, (mirrored_midpoints(2 * J, 1.0),), Size(J)
        )
    return problem


def final_state(problem: Problem, increments: Array) -> Array:
    """From increments (step, level, path), to (mode, path)."""
    stepping = steps(problem, given(problem, increments), increments.shape[2])
    return deque(stepping, maxlen=1)[0].state


def given(problem: Problem, increments: Array) -> Increments:
    rows = list(map(as_rows, problem.scheme.groups))
    return lambda span: increments[span.number, rows[span.group]].copy()


def some_increments(J: int, paths: int) -> Array:
    return np.random.default_rng(2).normal(0, STEPS**-0.5, (STEPS, J, paths))


def with_numpy_kernels(J: int) -> Callable[[], None]:
    kernels.select("numpy")
    run = one_batch(on_midpoints(J))
    run()
    kernels.select("numba")

    def switched() -> None:
        kernels.select("numpy")
        run()
        kernels.select("numba")

    return switched


def fastest_forms(problem: Problem) -> tuple[dict[Key, Callable[[], object]], dict[Key, int]]:
    """Each peer's fastest run and its paths, with its own draws and with given increments."""
    from benchmarks.peers import PEERS, Setup  # after the process is pinned to its core

    J, resolvent = problem.scheme.J, 1 / (1 + problem.linear.eigenvalues / STEPS)
    trials: dict[Key, dict[float, tuple[Callable[[], object], int]]] = defaultdict(dict)
    for paths, (peer, forms) in product((2**13 // J, 2**15 // J), PEERS.items()):
        setup = Setup(
            resolvent, np.sqrt(problem.noise.variances), problem.initial.mean, STEPS, paths
        )
        ours = some_increments(J, paths)
        expected, increments = final_state(problem, ours).T, ours.swapaxes(1, 2).copy()
        for form in forms(setup):
            np.testing.assert_allclose(form(increments), expected, rtol=0, atol=1e-11)
            for draws in (True, False):
                run = partial(form, None if draws else increments)
                trials[peer, draws][best_times({peer: run}, rounds=2)[peer] / paths] = (run, paths)
    best = {key: own[min(own)] for key, own in trials.items()}
    return tuple({key: pair[i] for key, pair in best.items()} for i in (0, 1))


def against_peers(draw: float, flop: float) -> Iterator[Row]:
    for J in SIZES:
        problem = on_midpoints(J)
        runs, paths = fastest_forms(problem)
        peers = list(dict.fromkeys(peer for peer, _ in runs))
        runs["ours", True], runs["plain", True] = one_batch(problem), with_numpy_kernels(J)
        runs["ours", False] = partial(
            final_state, problem, some_increments(J, problem.conventions.batch_paths)
        )
        times = best_times(runs).items()
        cost = {
            key: 1e6 * t / (paths.get(key, problem.conventions.batch_paths) * STEPS)
            for key, t in times
        }
        transform_flops = min(2 * J * J, 2.5 * 2 * J * math.log2(2 * J))
        floor = 1e6 * (J * draw + 3 * transform_flops * flop)
        leads = (
            min(cost[p, draws] for p in peers) / cost["ours", draws] for draws in (True, False)
        )
        yield [J, *(cost[name, True] for name in (*peers, "plain", "ours")), floor, *leads]


def uneven_steps() -> Iterator[Row]:
    for J in SIZES[:2]:
        problem = on_midpoints(J, "optimal")
        increments = some_increments(J, problem.conventions.batch_paths)
        peer = uneven_peer(problem, problem.conventions.batch_paths)
        runs = {
            "peer": partial(peer, None),
            "peer alone": partial(peer, given(problem, increments)),
        }
        runs |= {
            "ours": one_batch(problem),
            "ours alone": partial(final_state, problem, increments),
        }
        np.testing.assert_allclose(runs["peer alone"](), runs["ours alone"](), rtol=0, atol=1e-11)
        times = best_times(runs)
        leads = (times[f"peer{end}"] / times[f"ours{end}"] for end in ("", " alone"))
        yield [
            J,
            *(1e6 * times[name] / problem.conventions.batch_paths for name in ("peer", "ours")),
            *leads,
        ]


def other_functions() -> Iterator[Row]:
    for J in SIZES:
        noises = (NONLINEAR, *FUNCTIONS)
        times = best_times({g: one_batch(heat(J, STEPS, noise=g)) for g in noises})
        yield [J, *(times[g] / times[NONLINEAR] for g in FUNCTIONS)]


def with_terms() -> Iterator[Row]:
    for J in SIZES:
        problem, default = heat(J, STEPS, nodes=2 * J), heat(J, STEPS)
        times = best_times(
            {
                "alone": one_batch(problem),
                "one": one_batch(problem, [0.0]),
                "three": one_batch(problem, [0.0, 0.25, 0.5]),
                "default": one_batch(default),
            }
        )
        further = (times["three"] - times["one"]) / 2 / times["one"]
        default_cost = microseconds(times["default"], default) / microseconds(
            times["alone"], problem
        )
        yield [
            J,
            times["one"] / times["alone"],
            f"{further:.0%}",
            default.nodes.count,
            default_cost,
        ]


def schedules_and_additive_noise() -> Iterator[Row]:
    for J in SIZES:
        problems = {name: heat(J, 128, name) for name in ("uniform", "dyadic", "optimal")}
        additive = heat(J, 128, noise="1")
        runs = {name: one_batch(problem) for name, problem in problems.items()}
        runs |= {
            f"{name} terms": one_batch(problems[name], [0.0]) for name in ("uniform", "dyadic")
        }
        runs |= {
            "additive": one_batch(additive),
            "draws": draws(additive.conventions.batch_paths * J * 128),
        }
        times = best_times(runs)
        optimal = problems["optimal"]
        work = (optimal.timeline.steps + optimal.scheme.grid_steps) / (2 * 128)
        yield [
            J,
            times["dyadic"] / times["uniform"],
            times["dyadic terms"] / times["uniform terms"],
            times["optimal"] / times["uniform"] / work,
            times["additive"] / times["draws"],
        ]


def main() -> None:
    on_one_core()
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    draw, numpy_draw, flop = machine_rates()
    leads = ("lead", "lead without draws")
    print(hardware())
    print(f"A draw: {1e9 * draw:.1f} ns, and {1e9 * numpy_draw:.1f} ns in NumPy.")
    print(f"GEMM: {1e-9 / flop:.0f} GFlop/s.")
    print_table(
        "Microseconds per path and step, draws included, on 2J nodes",
        [
            "J = L",
            "JAX",
            "diffrax",
            "SciPy DST",
            "Numba",
            "ours, NumPy only",
            "ours",
            "floor",
            *leads,
        ],
        against_peers(draw, flop),
    )
    print_table(
        f"Microseconds per path with the optimal schedule, n = {STEPS}",
        ["J = L", "BLAS and Numba", "ours", *leads],
        uneven_steps(),
    )
    print_table(
        "Against the rational g, on the default nodes", ["J = L", *FUNCTIONS], other_functions()
    )
    print_table(
        "Against stepping alone on 2J nodes",
        ["J = L", "with the terms", "a further ι adds", "default nodes", "stepping on them"],
        with_terms(),
    )
    print_table(
        "Schedules at n = 128, and additive noise",
        [
            "J = L",
            "dyadic / uniform",
            "the same with the terms",
            "optimal / uniform, for each of N + grid steps",
            "additive / its draws",
        ],
        schedules_and_additive_noise(),
    )
    boxes.main()
    systems.main()
    elements.main()


if __name__ == "__main__":
    main()
