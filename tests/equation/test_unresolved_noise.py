"""Noise that is finer than the solution's space, or singular, comes with a note."""

import re

import numpy as np
import pytest

from spde_core import Discretisation, Equation, simulate
from spde_core.checks.conversion import conversion_caution, projection_caution
from spde_core.checks.truncation import aliasing_caution
from spde_core.scheme.problem import Problem
from tests.helpers import all_noted, results, warned

FLAT = {"boundary": "neumann", "diffusivity": 0.01, "initial": 1}
NARROW = {"correlation": "exp(-(r/0.02)**2)"}


def problem(keys, J, L, **scheme):
    return Problem(Equation(**FLAT | keys), Discretisation(J, 2, L=L, **scheme))


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("name", ["heun", "midpoint"])
def test_the_correction_of_the_levels_beyond_the_space_is_missed(name, calculus):
    # Each of the last four levels has the intensity q·(1 + cos), of which four modes see the mean.
    keys = {"covariance": [0.05] * 8, "noise": "u", "calculus": calculus}
    assert "about 10% of" in projection_caution(problem(keys, 4, 8, integrator=name)).text
    assert not projection_caution(problem(keys, 8, 8, integrator=name))
    assert not projection_caution(problem(keys, 4, 8, integrator="milstein"))
    assert not projection_caution(problem(keys, 4, 8, integrator=name, spatial="differences"))


def test_a_missed_correction_reaches_the_user():
    keys = FLAT | {"covariance": [0.05] * 8, "noise": "1 + u", "initial": 0}
    with warned("missed-correction"):
        simulate(Equation(**keys), Discretisation(4, 2, L=8, integrator="heun"))
    section = {"observables": "integral(u)", "J": 4, "L": 8, "n": 8, "integrator": "heun"}
    table = results({"paths": 8, "equation": keys, "statistics": section}).tables["statistics"]
    assert all_noted(table, "missed-correction")


@pytest.mark.parametrize(
    ("keys", "is_singular"),
    [
        ({"correlation": "r**-0.5"}, True),
        ({"kernel": "abs(x - x2)**-0.5"}, True),
        ({"correlation": "exp(-r/0.02)"}, False),
        ({"kernel": "exp(-abs(x - x2))"}, False),
    ],
)
def test_singular_stratonovich_noise_has_no_limit(keys, is_singular):
    keys = keys | {"noise": "u/4"}
    note = conversion_caution(problem(keys | {"calculus": "stratonovich"}, 4, 4))
    assert bool(note) == is_singular
    assert bool(conversion_caution(problem(keys, 4, 4, integrator="heun"))) == is_singular
    assert not conversion_caution(problem(keys, 4, 4))


@pytest.mark.parametrize("keys", [NARROW, {"kernel": "exp(-((x - x2)/0.02)**2)"}])
@pytest.mark.parametrize("spatial", ["differences", "lumped-elements"])
def test_a_grid_that_is_wider_than_the_correlation(keys, spatial):
    note = aliasing_caution(problem(keys, 8, 128, spatial=spatial))
    sampled, integrated = map(float, re.findall(r"0\.\d+", note.text))
    # The points are independent, and each stands for a cell.
    assert sampled == pytest.approx(3 / 8, rel=0.15)
    assert integrated == pytest.approx(3 * 0.02 * np.sqrt(np.pi), rel=0.04)
    assert not aliasing_caution(problem(keys, 64, 128, spatial=spatial))
    assert not aliasing_caution(problem(keys, 8, 128, spatial="elements"))
