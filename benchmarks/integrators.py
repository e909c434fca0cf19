"""The integrators against each other and the first release: `make bench-integrators`."""

import json
import os
from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.first_release import first_release
from benchmarks.timing import best_times, hardware, heat, one_batch, print_table
from spde_core import Discretisation, Equation, exact_error

OTHERS = ("exponential-euler", "etd", "crank-nicolson", "explicit-euler", "averaged")
STEPS = 64


def stepping() -> Iterator[list[object]]:
    with first_release() as released, np.errstate(all="ignore"):
        for J, schedule, iotas in product((16, 256), ("uniform", "optimal"), ([], [0.0])):
            runs = {
                name: one_batch(heat(J, STEPS, schedule, integrator=name), iotas)
                for name in ("implicit-euler", *OTHERS)
            }
            runs["released"] = partial(released, json.dumps([J, STEPS, schedule, iotas]))
            times = best_times(runs, rounds=40)
            ours = times["implicit-euler"]
            row = [J, schedule, "yes" if iotas else "no", ours / times["released"]]
            yield [*row, *(times[name] / ours for name in OTHERS)]


def exact_errors() -> Iterator[list[object]]:
    equation, runs, schemes = Equation(covariance=1), {}, {}
    for L, n in ((512, 64), (4096, 256)):
        schemes[L] = Discretisation.from_schedule(
            equation, "terminal", J=L, L=L, n=n, grid="terminal"
        )
        runs[str(L)] = partial(exact_error, equation, schemes[L])
    times = best_times(runs, rounds=1)
    for L, scheme in schemes.items():
        yield [L, scheme.grid_steps, times[str(L)], times[str(L)] / times["512"]]


def main() -> None:
    if hasattr(os, "sched_setaffinity"):  # macOS cannot pin a process
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    threadpool_limits(1)
    print(hardware())
    print_table(
        "Implicit Euler over the first release, and the others over implicit Euler",
        ["J = L", "schedule", "with the terms", "implicit-euler", *OTHERS],
        stepping(),
    )
    print_table(
        "Exact errors on terminal grids",
        ["levels", "increments", "seconds", "ratio"],
        exact_errors(),
    )


if __name__ == "__main__":
    main()
