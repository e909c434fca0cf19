"""Exponential steps on large meshes, against implicit ones and against SciPy's `expm_multiply`.

`make bench-exponentials` runs it. All times are CPU times for one batch. SciPy gets the operator
M⁻¹S with our compiled solver for M, and its exact trace. Its work grows in proportion to the step,
so it is timed over a short one and scaled up.
"""

import time
import tracemalloc
from collections.abc import Callable, Iterator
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
KEYS |= {"noise": "cos(u)", "drift": "u - u**3", "initial": "sin(pi*x)*sin(pi*y)"}
OPERATORS = {"Δu": "laplacian(u)"}
SHORT_REACH = 200
"""The largest λ·Δτ of the step over which SciPy is timed."""


def problem_of(linear: str, J: int, integrator: str) -> Problem:
    scheme = Discretisation(J, STEPS, L=LEVELS, spatial="elements", integrator=integrator)
    return Problem(Equation(linear=linear, **KEYS), scheme)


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
    """Return what a first batch allocates at most, beyond the mesh and the quadrature."""
    tracemalloc.start()
    one_batch(problem)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def rows() -> Iterator[list[object]]:
    for name, formula in OPERATORS.items():
        for J in (101, 317):
            implicit = problem_of(formula, J, "implicit-euler")
            one_batch(implicit)()
            implicit, etd = (problem_of(formula, J, kind) for kind in ("implicit-euler", "etd"))
            memory = [peak_megabytes(problem) for problem in (implicit, etd)]
            state = np.random.default_rng(1).standard_normal((etd.spaces.rows, 8))
            runs = {
                "implicit": one_batch(implicit),
                "etd": one_batch(etd),
                "solve": partial(flow, implicit, lambda z: 1 / (1 + z), DT, state),
                "exponential": partial(flow, etd, exponential, DT, state),
            }
            times = best_times(runs, rounds=2, clock=time.process_time)
            linear: Any = etd.linear
            yield [
                name,
                f"{etd.spaces.rows:,}",
                linear._series.solves(linear.factor(exponential, DT).stages),
                1e3 * times["etd"] / STEPS / etd.conventions.batch_paths,
                times["etd"] / times["implicit"],
                times["exponential"] / times["solve"],
                f"{seconds_of_scipy(etd, state) / times['exponential']:,.0f}",
                "{:,.0f} and {:,.0f}".format(*memory),
            ]


def main() -> None:
    header = ["A", "unknowns", "solves", "ms per path and step of etd", "in implicit steps"]
    header += ["e^{−z} alone, in solves", "lead over SciPy", "MiB, implicit and etd"]
    print_table(f"Exponential steps of the length {DT:g} on the square", header, rows())


if __name__ == "__main__":
    on_one_core()
    main()
