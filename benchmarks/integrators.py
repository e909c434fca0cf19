"""The integrators against each other: `make bench-integrators`."""

import time
from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

from benchmarks.timing import best_times, hardware, heat, on_one_core, one_batch, print_table
from spde_core import Discretisation, Equation, Integrator, exact_error
from spde_core.scheme.integrators import DEFAULT
from spde_core.scheme.problem import Problem

OTHERS = ("exponential-euler", "etd", "crank-nicolson", "explicit-euler", "averaged")
STAGED = ("drift-implicit", "bdf2", "midpoint", "heun", "milstein")
STEPS = 64


class ByChange(Integrator):
    def step(self, step):
        return (step.coefficients + step.change) / (1 + step.dt * step.eigenvalues)


class ByApply(Integrator):
    def step(self, step):
        return step.apply(lambda z: 1 / (1 + z), step.coefficients + step.change)


class AtNodes(Integrator):
    def step(self, step):
        moved = step.project(step.u + step.dt * step.f + step.g * step.dW)
        return moved / (1 + step.dt * step.eigenvalues)


def users_classes() -> Iterator[list[object]]:
    """Implicit Euler in a user's three spellings, in CPU time over ours."""
    forces = {"Allen–Cahn": {"noise": "cos(u)/10", "drift": "u - u**3"}, "additive": {"noise": 1}}
    for name, J in product(forces, (16, 64, 256, 1024, (64, 64))):
        is_square = isinstance(J, tuple)
        equation = Equation(
            domain="square" if is_square else "interval",
            boundary="periodic" if is_square else "dirichlet",
            diffusivity=0.001,
            covariance="l**-2",
            initial="sin(2*pi*x)",
            end_time=0.005 * STEPS,
            **forces[name],
        )
        spellings = ByChange(), ByApply(), AtNodes()
        runs = {
            integrator: one_batch(
                Problem(equation, Discretisation(J, STEPS, integrator=integrator))
            )
            for integrator in (DEFAULT, *spellings)
        }
        times = best_times(runs, 15, clock=time.thread_time)
        ratios = (times[spelling] / times[DEFAULT] for spelling in spellings)
        yield [name, "64 by 64" if is_square else J, 1e6 * times[DEFAULT] / STEPS, *ratios]


def stepping() -> Iterator[list[object]]:
    for J, schedule, iotas in product((16, 256), ("uniform", "optimal"), ([], [0.0])):
        problems = {name: heat(J, STEPS, schedule, integrator=name) for name in (DEFAULT, *OTHERS)}
        with np.errstate(all="ignore"):
            times = best_times({name: one_batch(own, iotas) for name, own in problems.items()}, 40)
        ratios = (times[name] / times[DEFAULT] for name in OTHERS)
        yield [J, schedule, "yes" if iotas else "no", *ratios]


def implicit_steps() -> Iterator[list[object]]:
    """Allen–Cahn with the noise cos(u)/10, from a state with interfaces."""
    cases = [("dirichlet", 64), ("dirichlet", 1024), ("periodic", 256), ("periodic", (64, 64))]
    for rate, (boundary, J) in product((1, 100), cases):
        is_square = isinstance(J, tuple)
        equation = Equation(
            domain="square" if is_square else "interval",
            boundary=boundary,
            diffusivity=0.001 * rate,
            covariance="l**-2",
            noise="cos(u)/10",
            drift=f"{rate}*(u - u**3)",
            initial="sin(2*pi*x)" + "*cos(2*pi*y)" * is_square,
            end_time=0.005 * STEPS,
        )
        names = (DEFAULT, *STAGED)
        problems = {
            own: Problem(equation, Discretisation(J, STEPS, integrator=own)) for own in names
        }
        with np.errstate(all="ignore"):
            times = best_times(
                {name: one_batch(own) for name, own in problems.items()}, 5, time.thread_time
            )
        size = "64 by 64" if is_square else J
        yield [rate, boundary, size, *(times[name] / times[DEFAULT] for name in STAGED)]


def exact_errors() -> Iterator[list[object]]:
    equation, runs, schemes = Equation(covariance=1), {}, {}
    for L, n in ((512, 64), (4096, 256)):
        schemes[L] = Discretisation.from_schedule(
            equation, "terminal", J=L, L=L, n=n, grid="terminal"
        )
        runs[str(L)] = partial(exact_error, equation, schemes[L])
    times = best_times(runs, rounds=1)
    for L, scheme in schemes.items():
        yield [
            L,
            Problem(equation, scheme).scheme.grid_steps,
            times[str(L)],
            times[str(L)] / times["512"],
        ]


def main() -> None:
    on_one_core()
    print(hardware())
    print_table(
        "Implicit Euler as a user's class, over ours",
        ["equation", "J = L", "our step of a batch, in µs", "change", "apply", "at the nodes"],
        users_classes(),
    )
    print_table(
        "A step of Allen-Cahn with the drift a·(u − u³) and Δτ = 0.005, over implicit Euler's",
        ["a", "boundary", "J = L", *STAGED],
        implicit_steps(),
    )
    print_table(
        "The other linear integrators over implicit Euler",
        ["J = L", "schedule", "with the terms", *OTHERS],
        stepping(),
    )
    print_table(
        "Exact errors on terminal grids",
        ["levels", "increments", "seconds", "ratio"],
        exact_errors(),
    )


if __name__ == "__main__":
    main()
