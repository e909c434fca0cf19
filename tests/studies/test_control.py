"""Errors that halving the steps does not show are reported, with a remedy that works."""

import re

import numpy as np
import pytest

from tests.helpers import noted, refused, results

STRING = {"fields": ["u", "v"], "linear": {"u": "v", "v": "u_xx"}, "covariance": "l**-4"}
STRING |= {"noise": {"v": 0.01}, "initial": {"u": "sin(12*pi*x)"}}
SQUARE = "integral(u**2)"
SLOW_HEAT = {"diffusivity": 0.01, "covariance": "l**-4"}
EIGHTH_MODE = "1e4*integral(u*sin(8*pi*x))**2"
RATE = 0.01 * (8 * np.pi) ** 2
EIGHTH_VARIANCE = 1e4 / 2 * 8.0**-4 * -np.expm1(-2 * RATE) / (2 * RATE)
PULSE = {"boundary": "neumann", "covariance": "l**-2", "noise": "1 + 10*(t > 0.51)*(t < 0.53)"}


def statistic(equation, observable, **keys):
    section = {"observables": observable, "J": 16, "n": 32, "times": [1]} | keys
    study = {"paths": 512, "equation": equation, "statistics": section}
    return results(study).tables["statistics"].fillna({"notes": ""}).iloc[0]


def estimate(equation, functional, **keys):
    section = {"functional": functional, "tolerance": 0.02} | keys
    table = results({"equation": equation, "expectation": section}).tables["expectation"]
    return table.fillna({"notes": ""}).iloc[0]


def remedy(notes):
    return dict(re.findall(r"`(\w+): ([\w-]+)`", notes.split("Use ")[-1]))


@pytest.mark.parametrize(
    ("equation", "observable", "keys", "exact", "key"),
    [
        (STRING, SQUARE, {}, 0.5, "integrator"),
        (STRING, SQUARE, {"integrator": "bdf2", "n": 16}, 0.5, "integrator"),
        (SLOW_HEAT, EIGHTH_MODE, {"schedule": "optimal", "n": 64}, EIGHTH_VARIANCE, "schedule"),
        (PULSE, "integral(u)**2", {"J": 4, "n": 16}, 0.98 + 0.02 * 11**2, "n"),
    ],
)
def test_a_mean_that_halving_cannot_fault_gets_a_remedy(equation, observable, keys, exact, key):
    wrong = statistic(equation, observable, **keys)
    assert wrong.step_error < abs(wrong["mean"] - exact) / 10
    assert list(remedy(wrong.notes)) == [key]
    mended = statistic(equation, observable, **keys | remedy(wrong.notes))
    assert mended["mean"] == pytest.approx(exact, abs=4 * mended.mean_se + 0.01 * exact)
    assert not noted(mended.notes, "unseen-step-error")


@pytest.mark.parametrize(
    ("equation", "functional", "keys", "exact"),
    [
        (STRING, SQUARE, {}, 0.5),
        (SLOW_HEAT, EIGHTH_MODE, {"schedule": "optimal"}, EIGHTH_VARIANCE),
    ],
)
def test_levels_that_agree_on_a_wrong_mean_have_not_reached_it(equation, functional, keys, exact):
    keys = keys | {"most_levels": 3}
    wrong = estimate(equation, functional, **keys)
    assert wrong.tolerance_verdict == "not reached"
    assert wrong.bias == pytest.approx(exact - wrong.value, rel=0.3)
    mended = estimate(equation, functional, **keys | remedy(wrong.notes) | {"most_levels": 5})
    assert mended.tolerance_verdict == "reached"
    assert mended.value == pytest.approx(exact, abs=0.04)


@pytest.mark.parametrize(
    ("equation", "observable", "keys"),
    [
        (STRING, "integral(u*sin(pi*x))**2", {"n": 512}),
        (STRING | {"drift": {"v": "-30*v"}}, SQUARE, {"n": 512}),
        (SLOW_HEAT, SQUARE, {"schedule": "optimal"}),
    ],
)
def test_a_fault_that_the_observable_does_not_feel_is_not_noted(equation, observable, keys):
    assert not noted(statistic(equation, observable, **keys).notes, "unseen-step-error")


def test_the_default_steps_follow_a_mode_that_grows():
    equation = {"length": 10, "linear": "-2*u_xx - u_xxxx - u/2", "drift": "-u**3", "end_time": 20}
    equation |= {"covariance": "l**-2", "noise": 0.01}
    assert np.isfinite(estimate(equation, SQUARE, tolerance=1, most_levels=3).value)
    with refused("expectation.n", "unstable"):
        estimate(equation, SQUARE, n="4*4**level")


def test_an_infinite_mean_is_not_blamed_on_the_cost():
    white = {"domain": "square", "covariance": 1, "noise": 0.3}
    for tolerance in (0.001, 1):
        row = estimate(white, "norm**2", tolerance=tolerance, most_cost=1e6)
        assert (row.tolerance_verdict, row.bias) == ("not reached", np.inf)
        assert noted(row.notes, "rough-noise", "is infinite")
        assert "most_cost" not in row.notes
    assert estimate(white, "integral(x*u)**2").tolerance_verdict == "reached"
