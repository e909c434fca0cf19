"""The weak error of a reference whose integrator is not that of the series."""

import numpy as np
import pytest

from tests.helpers import convergence, noted

HEAT = {"covariance": "l**-2", "noise": 0.1, "initial": "sin(pi*x)", "diffusivity": 0.3}
SERIES = {"J": 2, "n": [4, 8, 16], "integrator": "crank-nicolson", "method": "monte-carlo"}


def weak_order(equation, section):
    _, orders = convergence({"paths": 1024, "equation": equation, "convergence": section})
    return orders.xs(("weak", "n"), level=[1, 2]).iloc[0]


def order_of_crank_nicolson(noise):
    rates, q = 0.3 * (np.pi * np.array([1, 2])) ** 2, noise**2 / np.array([1, 4])
    true = q @ (-np.expm1(-2 * rates) / (2 * rates)) + np.exp(-2 * rates[0]) / 2
    errors = []
    for n in SERIES["n"]:
        decay = ((2 * n - rates) / (2 * n + rates)) ** (2 * n)
        errors.append(true - q @ ((1 - decay) / (2 * rates)) - decay[0] / 2)
    return -np.polyfit(np.log(SERIES["n"]), np.log(errors), 1)[0]


@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_reference_of_a_lower_weak_order_is_named_and_its_remedy_works(noise):
    equation, true = HEAT | {"noise": noise}, order_of_crank_nicolson(noise)
    found = weak_order(equation, SERIES | {"reference": {"integrator": "implicit-euler"}})
    assert found["order"] < true - 0.3
    assert found["order"] - found["reference_bias"] == pytest.approx(true, abs=0.15)
    assert noted(found["notes"], "coarse-reference", "takes about")
    assert "`reference.integrator`" in found["notes"]
    cured = weak_order(equation, SERIES | {"reference": {"integrator": "crank-nicolson"}})
    assert cured["order"] == pytest.approx(true, abs=0.02 + 3 * cured["order_se"])
    assert "reference" not in cured["notes"]


def test_a_reference_that_keeps_the_mean_square_is_not_blamed():
    equation = {"linear": "i*laplacian(u)", "covariance": "l**-3"}
    found = weak_order(equation, {"J": 4, "n": [8, 16], "integrator": ["implicit-euler"]})
    assert np.isfinite(found["order"])
    assert "reference" not in found["notes"]
