"""Exponential steps on large meshes, against implicit ones and against SciPy's `expm_multiply`.

`make bench-exponentials` runs it. All times are CPU times for one batch. SciPy gets the operator
M⁻¹S with our compiled solver for M, and an estimate of its trace. Its work grows in proportion to
the step, so it is timed over a short one and scaled up.
"""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy

from benchmarks.timing import best_times, on_one_core, one_batch, print_table
from spde_core import Discretisation, Equation
from spde_core.arrays import Array
from spde_core.scheme.problem import Problem

STEPS, DT, LEVELS = 4, 1 / 64, 16
KEYS: dict[str, Any] = {"domain": "square", "covariance": "l**-3", "end_time": STEPS * DT}
KEYS |= {"initial": "sin(pi*x)*sin(pi*y)"}
NONLINEAR = {"noise": "cos(u)", "drift": "u - u**3"}
OPERATORS = {"Δu": "laplacian(u)", "Δu/10 − 4(1 + y)·u_x": "laplacian(u)/10 - 4*(1 + y)*u_x"}
SHORT_REACH = 200
"""The largest λ·Δτ of the step over which SciPy is timed."""


def problem_of(linear: str, J: int, integrator: str, **keys: Any) -> Problem:
    scheme = Discretisation(J, STEPS, L=LEVELS, spatial="elements", integrator=integrator)
    return Problem(Equation(linear=linear, **KEYS, **keys), scheme)


def exponential(z: Array) -> Array:
    return np.exp(-z)


def flow(
    problem: Problem, function: Callable[[Array], Array], length: float, state: Array
) -> Array:
    return problem.linear.apply(problem.linear.factor(function, length), state)


def seconds_of_scipy(problem: Problem, state: Array) -> float:
    """Time `expm_multiply`, and require that it agrees with us."""
    linear: Any = problem.linear
    pencil, size = linear._pencil, len(state)
    generator = pencil._by_power[0]
    length = SHORT_REACH / abs(linear.spectrum).max()

    def forwards(values: Array) -> Array:
        return -length * pencil.from_load(pencil.load(values.reshape(size, -1)))

    def backwards(values: Array) -> Array:
        return -length * (generator.T @ pencil.from_load(values.reshape(size, -1)))

    operator = scipy.sparse.linalg.LinearOperator(
        (size, size), forwards, backwards, forwards, float, backwards
    )
    trace = np.vdot(state, forwards(state)) / np.vdot(state, state) * size
    start = time.process_time()
    theirs = scipy.sparse.linalg.expm_multiply(operator, state, traceA=trace)
    seconds = time.process_time() - start
    np.testing.assert_allclose(flow(problem, exponential, length, state), theirs, atol=1e-10)
    return seconds * DT / length


def peak_megabytes(problem: Problem) -> float:
    """Return what NumPy holds at most in a first batch, with the factors but without the mesh."""
    tracemalloc.start()
    one_batch(problem)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def row(linear: str, J: int) -> list[object]:
    kinds = "implicit-euler", "etd"
    one_batch(problem_of(linear, J, kinds[0], **NONLINEAR))()  # which assembles and compiles
    implicit, etd = (problem_of(linear, J, kind, **NONLINEAR) for kind in kinds)
    memory = [peak_megabytes(problem) for problem in (implicit, etd)]
    state = np.random.default_rng(1).standard_normal((etd.spaces.rows, 8))
    runs = {"implicit": one_batch(implicit), "etd": one_batch(etd)}
    runs |= {f"additive {kind}": one_batch(problem_of(linear, J, kind)) for kind in kinds}
    runs["exponential"] = partial(flow, etd, exponential, DT, state)
    times = best_times(runs, rounds=2, clock=time.process_time)
    by_solves: Any = etd.linear
    return [
        f"{etd.spaces.rows:,}",
        by_solves._series.solves(by_solves.factor(exponential, DT).stages),
        1e3 * times["etd"] / STEPS / etd.conventions.batch_paths,
        times["etd"] / times["implicit"],
        times["additive etd"] / times["additive implicit-euler"],
        f"{seconds_of_scipy(etd, state) / times['exponential']:,.0f}",
        "{:,.0f} and {:,.0f}".format(*memory),
    ]


def main() -> None:
    header = ["A", "unknowns", "solves", "ms per path and step", "in implicit steps"]
    header += ["the same, additive", "lead over SciPy", "MiB, implicit and etd"]
    rows = ([name, *row(linear, J)] for name, linear in OPERATORS.items() for J in (101, 317))
    print_table(f"Steps of etd of the length {DT:g} on the square", header, rows)


if __name__ == "__main__":
    on_one_core()
    main()
