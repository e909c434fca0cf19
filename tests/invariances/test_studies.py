"""What a study concludes does not change with the units of x, of t or of the field.

Each study is written in the parameters X, S and A, which are those units. The random streams
follow the sizes and the steps of a scheme, so the sampled studies have the same paths in all units.
"""

import re

import numpy as np
import pandas as pd
import pytest

from tests.helpers import results

UNITS = [{"X": 1e-6, "S": 1e5, "A": 1e-9}, {"X": 1e5, "S": 1e-7, "A": 1e9}]
HEAT = {
    "diffusivity": "X**2/S/5",
    "covariance": "X*l**-2/S",
    "noise": "A",
    "initial": "A*x*(X - x)/X**2",
}
REACTION = HEAT | {"drift": "(u - u**3/A**2)/S", "noise": "A*cos(u/A)"}
QUIET = REACTION | {"noise": 0}
WAVE = {
    "fields": ["u", "v"],
    "linear": {"u": "v/S", "v": "X**2*u_xx/S"},
    "covariance": "X*l**-2/S",
    "noise": {"v": "u"},
    "initial": {"u": "A*sin(pi*x/X)"},
}
IN_TIME = {"J": 4, "n": [2, 4, 8], "reference": {"n": 32}}
IN_SPACE = {"J": [3, 7], "n": 8}
OBSERVED = {"J": 4, "n": [7, 32], "times": ["S"], "average_from": "S/2"}
OBSERVED |= {"observables": {"energy": "norm**2", "mass": "integral(u)", "odd": "at(u_x, X/2)"}}
STUDIES = {
    "exact-in-time": (HEAT, "convergence", {"J": 4, "n": [2, 4, 8]}),
    "exact-in-space": (HEAT, "convergence", IN_SPACE | {"spatial": "differences"}),
    "sampled-in-time": (REACTION, "convergence", IN_TIME | {"errors": "pathwise"}),
    "sampled-in-space": (REACTION, "convergence", IN_SPACE),
    "elements": (REACTION, "convergence", {"J": [4, 8], "n": 8, "spatial": "elements"}),
    "quadrature": (QUIET | {"drift": "A/S"}, "convergence", {"J": [32, 64], "n": 4}),
    "stiff": (
        QUIET | {"drift": "-12*u/S"},
        "convergence",
        {"J": 1, "n": [2, 8, 16], "reference": {"n": 64}},
    ),
    "wave": (WAVE, "convergence", IN_TIME),
    "no-solution": (HEAT | {"covariance": "X/S"}, "convergence", IN_SPACE | {"sobolev": 1}),
    "exact-ratios": (HEAT, "sweep", {"J": 4, "n": 4, "iota": [0, 0.5], "schedule": "dyadic"}),
    "sampled-ratios": (REACTION, "sweep", {"J": 4, "n": 4, "iota": [0, 0.5]}),
    "statistics": (REACTION, "statistics", OBSERVED),
    "statistics-without-noise": (QUIET, "statistics", OBSERVED),
}
PURE_NUMBERS = r"order|bias$|^ratio|exact_ratio|max_weight|widening|resolutions"
QUOTIENTS = [("final_reference_error", "final"), ("weak", "value"), ("final_limit", "final")]


def conclusions(name, units):
    equation, kind, section = STUDIES[name]
    units = {"X": 1, "S": 1, "A": 1} | units
    equation = equation | {"length": "X", "end_time": "S", "parameters": units}
    tables = results({"paths": 128, "equation": equation, kind: section}).tables
    return {key: without_units(table) for key, table in tables.items() if len(table)}


def without_units(table):
    kept = [
        column
        for column in table
        if re.search(f"{PURE_NUMBERS}|verdict|notes|alarms|reference_integrator", column)
    ]
    found = table[kept].copy()
    for top, bottom in QUOTIENTS:
        if top in table:
            found[top] = table[top] / table[bottom]
    if "step_error" in table:
        found["step_error"] = (table["step_error"] / table["mean"])[table["observable"] != "odd"]
    return found


@pytest.mark.parametrize("name", STUDIES)
def test_conclusions_do_not_depend_on_the_units(name):
    expected = conclusions(name, {})
    assert any(
        np.isfinite(table.select_dtypes("number")).any(axis=None) for table in expected.values()
    )
    for units in UNITS:
        for key, table in conclusions(name, units).items():
            pd.testing.assert_frame_equal(table, expected[key], rtol=1e-5, atol=1e-9, obj=key)
