"""Seeded runs over every domain and kind of noise, through public names alone.

tests/data/release-0.1.0.json has what commit 329c9ff gave. Each later file has what its release
gave for the features that it added, and 0.2.0 is commit 563559f. Never make those files again. For
a later release, add its runs, and call `python -m tests.release.recorded VERSION FILE` with that
release installed. results-VERSION.tar.gz has its folders for the studies beside this file.
"""

import json
import sys
from functools import partial
from itertools import product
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
INTEGRATORS = (
    *("exponential-euler", "etd", "tamed-etd", "crank-nicolson", "explicit-euler", "averaged"),
    *("accelerated", "milstein", "splitting"),
)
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
    if exact and "x" not in str(keys["noise"]) and "noise_modes" not in keys:
        error = exact_error(equation, scheme)
        found["exact error"] = [error.final, error.integrated, error.weak]
    return found


def first_runs():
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


def second_runs():
    start = COMMON | {"initial": "cos(x)/2"}
    nonlinear = start | NOISES["with a drift"]
    grids = {"interval": (1, 7), "square": (2, 3), "cube": (3, 3)}
    for place, domain in list(DOMAINS.items())[:-1]:
        dimension, points = grids[domain["domain"]]
        sizes = {"J": points**dimension, "L": points**dimension, "n": 5, "schedule": "dyadic"}
        for kind in ("in time", "affine", "with a drift"):
            keys, scheme = start | domain | NOISES[kind], sizes | {"spatial": "differences"}
            yield (
                f"{place}, differences, {kind}",
                partial(numbers, keys, scheme, 600 if dimension == 1 else 2, kind in EXACT_RATIO),
            )
        if dimension < 3:
            keys = start | domain | {"noise": "cos(u) + u_x/9", "drift": "-u*u_x"}
            yield f"{place}, slopes", partial(numbers, keys, sizes, 2)
            scheme = sizes | {"L": 2, "spatial": "differences"}
            yield f"{place}, slopes on a grid", partial(numbers, keys, scheme, 2)
    own_modes = {
        "formula": {"noise_modes": "cos(l*x)"},
        "scalar": {"noise_modes": 1, "covariance": [0.5]},
        "kernel": {"kernel": "exp(-abs(x - x2))", "covariance": None},
    }
    for (kind, modes), spatial in product(own_modes.items(), ("spectral", "differences")):
        scheme = Discretisation(6, [4] if kind == "scalar" else [4, 3, 3], spatial=spatial)
        for noise in ("affine", "with a drift"):
            keys = start | {"boundary": "periodic"} | modes | NOISES[noise]
            yield (
                f"{kind} modes, {spatial}, {noise}",
                partial(numbers, keys, scheme, 600, noise in EXACT_RATIO),
            )
    for name in INTEGRATORS:
        keys = start | NOISES["in time"] if name == "accelerated" else nonlinear
        for J, spatial in ((5, "spectral"), (64, "spectral"), (5, "differences"))[
            : {"accelerated": 2, "explicit-euler": 1}.get(name, 3)
        ]:
            steps = [16] * 4 if name in ("milstein", "splitting") else [16, 9, 9, 4]
            scheme = Discretisation(J, steps, integrator=name, spatial=spatial)
            yield f"{name}, J = {J}, {spatial}", partial(numbers, keys, scheme, 600)
    terminal = {"schedule": "terminal", "J": 9, "L": 7, "n": 6, "grid": "terminal"}
    yield "terminal grids", partial(numbers, start | NOISES["constant"], terminal, 1100, True)
    keys = nonlinear | {"length": [1, 2.5], "noise": "(x < 0.4)*cos(u)"}
    yield "rectangle with a jump", partial(numbers, keys, Discretisation(7, [4, 3, 3]), 2)
    keys = nonlinear | {"domain": "sphere"}
    yield "whole degrees", partial(numbers, keys, Discretisation(9, [4] * 9), 2)


def states(keys, scheme):
    """For equations and integrators that may lack the terms."""
    run = simulate(Equation(**keys), scheme, paths=3, seed=5, keep="final", terms=False)
    values = run["coefficients"].values[[0, -1]][..., [0, 1, 2, -2]].ravel()
    return {"real": values.real.tolist(), "imaginary": values.imag.tolist()}


def third_runs():
    start = COMMON | {"initial": "cos(x)/2"} | NOISES["with a drift"]
    for boundary, spatial in product(
        ("dirichlet", "neumann", "periodic"), ("spectral", "differences")
    ):
        keys = start | {"domain": "square", "boundary": boundary}
        scheme = Discretisation((16, 20), 3, spatial=spatial)
        yield f"sides, {boundary}, {spatial}", partial(numbers, keys, scheme, 2)
    for name, calculus in product(
        ("drift-implicit", "bdf2", "heun", "midpoint"), ("ito", "stratonovich")
    ):
        scheme = Discretisation(5, 8, integrator=name)
        yield f"{name}, {calculus}", partial(states, start | {"calculus": calculus}, scheme)
    wider = {
        "correlation": {"covariance": None, "correlation": "exp(-r/0.2)"},
        "divergence": {"noise_form": "divergence", "noise": "cos(u)/9"},
        "random start": {"initial_covariance": "l**-3"},
        "l-shape": {
            "domain": "l-shape",
            "boundary": {"corner": {"value": "x"}, "top": {"robin": 1}},
        },
    }
    for name, keys in wider.items():
        scheme = Discretisation(steps=4, **({"refinements": 1} if "domain" in keys else {"J": 6}))
        yield name, partial(states, start | keys, scheme)
    for spatial in ("elements", "quadratic-elements", "lumped-elements"):
        yield spatial, partial(states, start, Discretisation(6, [4, 3, 3], spatial=spatial))
    wave = {"fields": ["u", "v"], "linear": {"u": "v", "v": "u_xx"}, "noise": {"v": "cos(u)"}}
    complex_field = {"linear": "i*u_xx", "noise": "1 - i*u", "wiener": "complex"}
    for name, keys in {"wave": wave, "complex": complex_field}.items():
        yield name, partial(states, keys | {"covariance": "l**-3"}, Discretisation(5, [4, 3, 3]))


RUNS = {"0.1.0": dict(first_runs()), "0.2.0": dict(second_runs()), "0.3.0": dict(third_runs())}

if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(run())}" for name, run in RUNS[sys.argv[1]].items())
    Path(sys.argv[2]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
