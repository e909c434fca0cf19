"""The default reference suits the equation, and its own error is estimated well."""

import numpy as np
import pytest

from spde_core.studies.expansion import Expansion
from spde_core.studies.study import validate_study
from tests.helpers import convergence

HEAT = {"covariance": "l**-2", "noise": "cos(u)", "initial": "sin(pi*x)"}
WAVE = {
    "fields": ["u", "v"],
    "linear": {"u": "v", "v": "u_xx"},
    "noise": {"v": "u"},
    "covariance": "l**-2",
    "initial": {"u": "sin(2*pi*x)"},
}
STIFF_WAVE = WAVE | {"drift": {"v": "-100*u**3"}}
RING = HEAT | {"boundary": "periodic", "initial": "sin(2*pi*x)"}
SCHROEDINGER = RING | {"linear": "i*u_xx", "noise": "i*u"}
LARGE = {"spatial": "elements", "L": 4, "n": [16, 32]}
EULERS = ["implicit-euler", "exponential-euler"]


@pytest.mark.parametrize(
    ("equation", "section", "expected"),
    [
        (HEAT, {}, "implicit-euler"),
        (HEAT, {"integrator": "exponential-euler"}, "implicit-euler"),
        (HEAT | {"drift": "-u**3"}, {"integrator": "drift-implicit"}, "drift-implicit"),
        (RING | {"linear": "u_xx - u_x"}, {}, "implicit-euler"),
        (RING | {"linear": "u_xx/100 - u_x"}, {}, "etd"),
        (RING | {"linear": "-u_xxx"}, {}, "etd"),
        (SCHROEDINGER, {"integrator": "crank-nicolson"}, "etd"),
        (SCHROEDINGER | {"calculus": "stratonovich"}, {}, "etd"),
        (SCHROEDINGER | {"calculus": "stratonovich"}, {"integrator": "midpoint"}, "midpoint"),
        (WAVE, {"integrator": EULERS}, "exponential-euler"),
        (WAVE | {"linear": {"u": "v", "v": "u_xx - v/10"}}, {}, "etd"),
        (WAVE | {"linear": {"u": "v", "v": "u_xx - 100*v"}}, {}, "implicit-euler"),
        (WAVE, {"schedule": "dyadic"}, "etd"),
        (WAVE, {"reference": {"integrator": "implicit-euler"}}, "implicit-euler"),
        (WAVE, {"n": 8, "J": [4, 8]}, "implicit-euler"),
        (WAVE, {"spatial": "elements", "J": 6000, "L": 4}, "crank-nicolson"),
        (WAVE, LARGE | {"integrator": "etd", "J": 5008}, "etd"),
        (WAVE, LARGE | {"integrator": "etd", "reference": {"J": 5008}}, "crank-nicolson"),
        (STIFF_WAVE, {"integrator": "tamed-etd"}, "tamed-etd"),
        (STIFF_WAVE, {"integrator": "drift-implicit"}, "bdf2"),
    ],
)
def test_its_integrator(equation, section, expected):
    study = {"paths": 2, "equation": equation, "convergence": {"J": 5, "n": [4, 8]} | section}
    (case,) = Expansion(validate_study(study)).cases.values()
    assert case.scheme.integrator.label == expected


@pytest.mark.parametrize(
    ("linear", "rate"), [("i*u_xx", 1j * np.pi**2), ("u_xx/5", np.pi**2 / 5)], ids=["wave", "heat"]
)
def test_the_errors_of_crank_nicolson_are_the_true_ones(linear, rate):
    equation = {"linear": linear, "noise": 0, "covariance": 1, "initial": [1]}
    section = {"integrator": "crank-nicolson", "J": 1, "n": [8, 16], "method": "monte-carlo"}
    errors, _ = convergence({"paths": 2, "equation": equation, "convergence": section})
    n = errors["n"].to_numpy()
    true = abs(((1 - rate / n / 2) / (1 + rate / n / 2)) ** n - np.exp(-rate))
    np.testing.assert_allclose(errors["final"], true, rtol=1e-6)


def test_a_noisy_wave_has_the_order_one():
    section = {"integrator": "exponential-euler", "J": 5, "n": [8, 16], "sobolev": {"u": 0}}
    _, orders = convergence({"paths": 128, "equation": WAVE, "convergence": section})
    fit = orders.loc["exponential-euler", "final", "n"]
    assert fit["order"] == pytest.approx(1, abs=0.05 + 3 * fit["order_se"])


def white_noise_distance(J, n, finer=None):
    """Of implicit Euler at t = 1 from the same with more steps, or else from the solution."""
    rates = (np.pi * np.arange(1, J + 1)[:, None]) ** 2
    if finer:
        back = np.arange(finer)
        gaps = (1 + rates / n) ** -(1.0 + back * n // finer) - (1 + rates / finer) ** -(1.0 + back)
        return np.sqrt((gaps**2).sum() / finer)
    weights = (1 + rates / n) ** -(1.0 + np.arange(n))
    shared = weights * -np.diff(np.exp(-rates * np.arange(n + 1) / n)) / rates
    true = -np.expm1(-2 * rates) / (2 * rates)
    return np.sqrt(true.sum() - 2 * shared.sum() + (weights**2).sum() / n)


@pytest.mark.parametrize("J", [15, 63])
def test_its_error_and_bias_under_white_noise(J):
    steps = [4, 8, 16]
    section = {"method": "monte-carlo", "J": J, "n": steps}
    errors, orders = convergence(
        {"paths": 2, "equation": {"covariance": 1}, "convergence": section}
    )
    seen, true = (
        -np.polyfit(np.log(steps), np.log([white_noise_distance(J, n, finer) for n in steps]), 1)[0]
        for finer in (256, None)
    )
    bias = orders.loc["uniform", "final", "n"]["reference_bias"]
    assert bias == pytest.approx(seen - true, abs=0.015)
    assert errors["final_reference_error"][0] == pytest.approx(white_noise_distance(J, 256), 0.15)
