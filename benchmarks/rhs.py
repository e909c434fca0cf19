"""What each shortcut for the integrand of RHS gains over its definition: `make bench-rhs`."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.timing import best_times, hardware, on_one_core, print_table
from spde_core import Discretisation, Equation
from spde_core.equation.noise.energies import Energies, by_definition, by_shortcut
from spde_core.equation.noise.operator import Frozen
from spde_core.scheme.problem import Problem

CASES = {
    "interval": ({}, (64, 256)),
    "periodic interval": ({"boundary": "periodic"}, (65, 257)),
    "square": ({"domain": "square"}, (64, 256)),
    "cube": ({"domain": "cube"}, (64, 256)),
    "sphere": ({"domain": "sphere"}, (64, 256)),
}


def integrand(energies: Energies, frozen: Frozen) -> np.ndarray:
    return next(energies(frozen, [0]))


def gains() -> Iterator[list[object]]:
    for name, (keys, sizes) in CASES.items():
        for J in sizes:
            equation = Equation(covariance="(1 + k)**-3", noise="cos(u)", **keys)
            problem = Problem(equation, Discretisation(J, 1))
            noise, weights = problem.noise, problem.linear.norm_weights(np.array([0.25]))
            shape = problem.nodes.count, problem.conventions.batch_paths
            frozen = Frozen(g=[np.random.default_rng(1).normal(size=shape)])
            ways = {"definition": by_definition(noise, weights)}
            for shortcut in noise.energy_shortcuts:
                ways[shortcut.name] = by_shortcut(noise, weights, shortcut)
            runs = {way: partial(integrand, energies, frozen) for way, energies in ways.items()}
            for run in runs.values():
                np.testing.assert_allclose(run(), runs["definition"](), rtol=1e-9)
            times = best_times(runs, rounds=5)
            first, general = noise.energy_shortcuts[0].name, noise.energy_shortcuts[-1].name
            yield [name, J, first, *(times["definition"] / times[way] for way in (first, general))]


def main() -> None:
    on_one_core()
    print(hardware())
    print_table(
        "How many times faster than the definition one step's integrand of RHS is",
        ["domain", "J = L", "the shortcut that is used", "its gain", "that of quadratic forms"],
        gains(),
    )


if __name__ == "__main__":
    main()
