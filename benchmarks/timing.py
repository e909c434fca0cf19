"""What the benchmarks share: the clock, the tables and the test problem."""

import os
import platform
import re
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from spde_core import Discretisation, Equation
from spde_core.observers.regularity import Regularity
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import seeded_steps

_Name = TypeVar("_Name")
NONLINEAR = "(1 - u) / (1 + u**2)"


def best_times(
    runs: Mapping[_Name, Callable[[], object]],
    rounds: int = 20,
    clock: Callable[[], float] = time.perf_counter,
) -> dict[_Name, float]:
    """The least seconds of each run. They take turns in a changing order, so that a slow moment
    or a cold cache hits all alike."""
    best = dict.fromkeys(runs, float("inf"))
    order = np.random.default_rng(0)
    for _ in range(rounds + 1):
        for name in map(list(runs).__getitem__, order.permutation(len(runs))):
            start = clock()
            runs[name]()
            best[name] = min(best[name], clock() - start)
    return best


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def on_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):  # macOS cannot pin a process
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    threadpool_limits(1)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    name = found[1] if found else platform.processor()
    return f"{name}, Python {platform.python_version()}, NumPy {np.__version__}"


def heat(
    J: int,
    n: int,
    schedule: str = "uniform",
    noise: str = NONLINEAR,
    nodes: int | None = None,
    integrator: str = "implicit-euler",
) -> Problem:
    equation = Equation(diffusivity=0.1, covariance="l**-2", noise=noise, initial="4*x*(1 - x)")
    scheme = Discretisation.from_schedule(
        equation, schedule, J=J, L=J, n=n, quadrature=nodes, integrator=integrator
    )
    return Problem(equation, scheme)


def one_batch(problem: Problem, iotas: Sequence[float] = ()) -> Callable[[], object]:
    """A run of one batch, draws included; with values of ι, the regularity terms too."""
    paths = problem.conventions.batch_paths
    regularity = Regularity(problem, np.array(iotas)) if iotas else None

    def run() -> object:
        stepping, _ = seeded_steps(problem, seed := np.random.SeedSequence(1), paths, bool(iotas))
        return (
            regularity.measure(stepping, paths, seed) if regularity else deque(stepping, maxlen=1)
        )

    return run
