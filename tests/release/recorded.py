"""Seeded runs over every domain and kind of noise, through public names alone.

tests/data/release-0.1.0.json has what commit 329c9ff gave. Never make that file again. For a later
release, run `python -m tests.release.recorded FILE` with that release installed.
"""

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np

from spde_core import Discretisation, Equation, exact_error, exact_regularity, simulate

DOMAINS = {
    f"{domain} {boundary}": {"domain": domain, "boundary": boundary}
    for domain in ("interval", "square", "cube")
    for boundary in ("dirichlet", "neumann", "periodic")
} | {"sphere": {"domain": "sphere"}}
COMMON = {"diffusivity": 0.1, "damping": 0.3, "covariance": "(1 + k)**-3", "end_time": 0.6}
NOISES = {
    "constant": {"noise": 1},
    "in time": {"noise": "cos(3*t)"},
    "in space": {"noise": "1 + x*t"},
    "affine": {"noise": "cos(x) + u/2"},
    "nonlinear": {"noise": "(1 - u)/(1 + u**2)"},
    "with a drift": {"noise": "sin(u)", "drift": "1 - u**3 + x"},
    "switched off": {"noise": "1 + a*u", "drift": "a*u", "parameters": {"a": 0}},
    "callable": {"noise": lambda t, x, u: np.cos(u + t)},
    "matrix": {"noise_matrix": lambda t, c: np.cos(c[:, :, None] + np.arange(4))},
}
EXACT_RATIO = ("constant", "in time", "in space", "affine")
GRIDS = ["equidistant", {"kind": "graded", "c_disc": 3}, {"kind": "jittered", "c_disc": 2}]


def numbers(keys, scheme, paths, exact=False):
    """The first and the last path, which lie in different batches if there are several."""
    equation = Equation(**keys)
    if isinstance(scheme, dict):
        scheme = Discretisation.from_schedule(equation, **scheme)
    run = simulate(equation, scheme, paths=paths, seed=5, iota=0.25, keep="final")
    run = run.isel(path=[0, -1], mode=[0, 1, -1])
    found = {name: run[name].values.ravel().tolist() for name in run}
    if exact:
        ratio = exact_regularity(equation, scheme, iota=0.25)
        found["exact ratio"] = [ratio.lhs, ratio.rhs]
    if exact and "x" not in str(keys["noise"]):
        error = exact_error(equation, scheme)
        found["exact error"] = [error.final, error.integrated, error.weak]
    return found


def runs():
    for place, domain in DOMAINS.items():
        for index, (kind, noise) in enumerate(NOISES.items()):
            keys = COMMON | domain | noise | {"length": 1.3, "initial": "cos(x)/2"}
            scheme = Discretisation(5, [4, 3, 3, 2], grid=GRIDS[index % 3])
            paths = 1100 if "interval" in place else 2
            yield f"{place}, {kind}", partial(numbers, keys, scheme, paths, kind in EXACT_RATIO)
    for kind, noise in NOISES.items():
        keys = COMMON | noise | {"initial": "4*x*(1 - x)"}
        for J, L, schedule in ((64, 64, "optimal"), (300, 20, "dyadic"), (12, 50, "uniform")):
            if kind != "matrix":
                scheme = {"schedule": schedule, "J": J, "L": L, "n": 12}
                yield f"J = {J}, L = {L}, {kind}", partial(numbers, keys, scheme, 600)
    keys = COMMON | NOISES["with a drift"] | {"initial": [1, -0.5]}
    yield "given quadrature", partial(numbers, keys, Discretisation(4, [5, 3], quadrature=40), 900)
    nodes = Discretisation(3, nodes=[[0, 0.1, 0.6], [0, 0.25, 0.3, 0.6]])
    yield "given nodes", partial(numbers, keys, nodes, 900)
    keys = COMMON | {"eigenvalues": "l**2", "noise": "1 + t", "initial": "1/l**2"}
    yield "bare spectrum", partial(numbers, keys, Discretisation(6, [7, 5, 2]), 1100, True)


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(run())}" for name, run in runs())
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
