"""The stepper against its peers and the machine's floor, on one core: `make bench`."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import best_times, hardware, heat, one_batch, print_table
from spde_core import kernels
from spde_core.arrays import Array
from spde_core.model.domains.rules import Midpoints, midpoint
from spde_core.model.quadrature import Quadrature
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import steps

SIZES = (16, 64, 256, 1024)
STEPS = 64
Row = list[object]


def microseconds(seconds: float, problem: Problem) -> float:
    return 1e6 * seconds / (problem.batch_paths * STEPS)


def draws(count: int) -> Callable[[], None]:
    """Our generator, filling a buffer that stays in the cache."""
    fill, buffer = kernels.active().normal_source(np.random.SeedSequence(1)), np.empty(8192)

    def run() -> None:
        for _ in range(count // len(buffer)):
            fill(buffer, 1.0)

    return run


def machine_rates() -> tuple[float, float, float]:
    """Seconds for one of our draws, one of NumPy's, and one GEMM flop."""
    matrix, generator = np.ones((1024, 1024)), np.random.default_rng(1)
    times = best_times(
        {
            "ours": draws(2**20),
            "numpy": lambda: generator.standard_normal(2**20),
            "gemm": lambda: matrix @ matrix,
        }
    )
    return times["ours"] / 2**20, times["numpy"] / 2**20, times["gemm"] / (2 * 1024**3)


def on_midpoints(J: int) -> Problem:
    """On the peers' 2J nodes. The transforms are those of `quadrature=2*J`."""
    problem = heat(J, STEPS, nodes=2 * J)
    if not isinstance(problem.quadrature.rules[0], Midpoints):
        problem.quadrature = Quadrature(problem.equation.space, (midpoint(2 * J, 1.0),), J)
    return problem


def final_state(problem: Problem, increments: Array) -> Array:
    stepping = steps(problem, lambda span: increments[span.number].T.copy(), increments.shape[1])
    return deque(stepping, maxlen=1)[0].state.T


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


def against_peers(draw: float, flop: float) -> Iterator[Row]:
    from benchmarks.peers import PEERS, Setup  # after the process is pinned to its core

    for J in SIZES:
        problem = on_midpoints(J)
        runs = {"ours": one_batch(problem), "plain": with_numpy_kernels(J)}
        paths_of = dict.fromkeys(runs, problem.batch_paths)
        resolvent = 1 / (1 + problem.eigenvalues / STEPS)
        for peer, forms in PEERS.items():
            trials = {}
            for paths in (2**13 // J, 2**15 // J):
                setup = Setup(resolvent, np.sqrt(problem.variances), problem.initial, STEPS, paths)
                increments = setup.draw(np.random.default_rng(2), STEPS)
                expected = final_state(problem, increments)
                for form in forms(setup):
                    np.testing.assert_allclose(form(increments), expected, rtol=0, atol=1e-11)
                    run = partial(form, None)
                    trials[best_times({peer: run}, rounds=1)[peer] / paths] = (run, paths)
            runs[peer], paths_of[peer] = trials[min(trials)]
        cost = {name: 1e6 * t / (paths_of[name] * STEPS) for name, t in best_times(runs).items()}
        transform_flops = min(2 * J * J, 2.5 * 2 * J * math.log2(2 * J))
        floor = 1e6 * (J * draw + 3 * transform_flops * flop)
        peers = [cost[peer] for peer in PEERS]
        yield [J, *peers, cost["plain"], cost["ours"], floor, min(peers) / cost["ours"]]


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
        yield [J, times["one"] / times["alone"], f"{further:.0%}", default.nodes, default_cost]


def schedules_and_additive_noise() -> Iterator[Row]:
    for J in SIZES:
        problems = {name: heat(J, 128, name) for name in ("uniform", "dyadic", "optimal")}
        additive = heat(J, 128, noise="1")
        runs = {name: one_batch(problem) for name, problem in problems.items()}
        runs |= {
            f"{name} terms": one_batch(problems[name], [0.0]) for name in ("uniform", "dyadic")
        }
        runs |= {"additive": one_batch(additive), "draws": draws(additive.batch_paths * J * 128)}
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
    if hasattr(os, "sched_setaffinity"):  # macOS cannot pin a process
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    threadpool_limits(1)
    draw, numpy_draw, flop = machine_rates()
    print(hardware())
    print(f"A draw: {1e9 * draw:.1f} ns, and {1e9 * numpy_draw:.1f} ns in NumPy.")
    print(f"GEMM: {1e-9 / flop:.0f} GFlop/s.")
    print_table(
        "Microseconds a path and step, draws included, on 2J nodes",
        ["J = L", "JAX", "diffrax", "SciPy DST", "ours, NumPy only", "ours", "floor", "lead"],
        against_peers(draw, flop),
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


if __name__ == "__main__":
    main()
