"""Smaller versions of the published experiments, held to the published results."""

import numpy as np
import pytest

from spde_core import Discretisation, Equation, field, simulate
from spde_core.analysis.judgement import CHECKS
from tests.studies import convergence, example, ratios

pytestmark = pytest.mark.system


def smaller(name, paths=None, **keys):
    study = example(name)
    (section,) = study.keys() & {"sweep", "convergence"}
    return study | {section: study[section] | keys} | ({"paths": paths} if paths else {})


def assert_order(orders, key, published, slack):
    """The slack is for coarse resolutions, and for a reference that is not much finer."""
    fit = orders.loc[key]
    assert fit["order"] == pytest.approx(published, abs=slack + 3 * fit["order_se"])
    assert fit["order_se"] < 0.1 * published


def test_lps_white_noise():
    errors, _ = convergence(example("lps-white-noise"))
    assert errors["value"][:3].tolist() == pytest.approx(
        [0.3360873, 0.3442441, 0.3470171], abs=1e-7
    )
    assert (errors["value"] + errors["weak"]).tolist() == pytest.approx([0.3489] * 6, abs=5e-5)


def test_lps_nagumo():
    in_time = smaller("lps-nagumo", 500, J=16, n=[200, 800], reference={"n": 6400})
    assert_order(convergence(in_time)[1], ("uniform", "final", "n"), 0.5, 0.1)
    in_space = smaller("lps-nagumo-space", 100, J=[47, 63], n=20, reference={"J": 383})
    assert_order(convergence(in_space)[1], ("uniform", "final", "cells"), 2, 0.15)


@pytest.mark.parametrize(("name", "J"), [("lps-front", 16), ("lps-allen-cahn", 144)])
def test_lps_samples(name, J):
    table = ratios(smaller(name, J=J, n=40))
    assert set(table.filter(CHECKS).values.ravel()) - {"not applicable"} == {"holds"}


def test_giles():
    reference = {"J": 47, "integrator": "explicit-euler"}
    errors, _ = convergence(smaller("giles", 1000, J=[7, 15], reference=reference))
    assert abs(errors["value"][1] - 4.137134) < 3 * errors["value_se"][1]
    assert errors["weak"][0] / errors["weak"][1] == pytest.approx(4, abs=0.6)
    exact = smaller("giles", J=[128, 256], n=1, integrator="averaged", spatial="spectral")
    del exact["convergence"]["reference"]
    errors, _ = convergence(exact)
    assert errors["value"][1] + errors["weak"][1] == pytest.approx(4.137134, abs=1e-6)


def test_anton():
    _, orders = convergence(smaller("anton", J=63, n=[16, 32, 64], reference={"n": 2048}))
    for name in ("exponential-euler", "implicit-euler", "crank-nicolson"):
        assert_order(orders, (name, "largest", "n"), 0.25, 0.05)


def test_burgers():
    study = smaller("burgers", J=[32, 64], n=100, reference={"J": 256})
    assert_order(convergence(study)[1], ("accelerated", "pathwise_max", "J"), 0.5, 0.2)


def test_brehier():
    study = smaller("brehier", J=[7, 15], reference={"J": 63, "integrator": "splitting"})
    assert_order(convergence(study)[1], ("splitting", "largest", "merged_steps"), 0.25, 0.1)
    equation, lowest = Equation(**study["equation"]), {}
    for name in ("splitting", "exponential-euler"):
        scheme = Discretisation(63, [16] * 63, integrator=name, spatial="differences")
        lowest[name] = float(np.min(field(equation, simulate(equation, scheme, paths=200), 65)))
    assert lowest["exponential-euler"] < -1e-3 < -1e-12 < lowest["splitting"]


def test_jentzen_and_kloeden():
    _, orders = convergence(
        smaller("jentzen-kloeden", J=[4, 9, 16], reference={"J": 256, "n": 768})
    )
    assert_order(orders, ("implicit-euler", "final", "cost"), 1 / 6, 0.01)
    assert_order(orders, ("accelerated", "final", "cost"), 1 / 3, 0.03)
