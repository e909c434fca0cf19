"""Exponential integrators give the same answer by eigenvectors and by sparse solves."""

from itertools import product

import numpy as np
import pytest
import scipy

from spde_core import Discretisation, Equation, limits, simulate
from spde_core.scheme.problem import Problem
from tests.helpers import paths_in_both_forms, results, verdicts

pytestmark = pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning")
FORMULAS = {"propagator": "exp(-z)", "drift_factor": "(1 - exp(-z))/z", "noise_factor": "1/(1 + z)"}
COMPLEX_POLES = FORMULAS | {"drift_factor": "(1 + z/2)/(1 + z + z**2/2)"}
LINEAR = ["exponential-euler", "etd", "averaged", FORMULAS, COMPLEX_POLES]
EQUATIONS = {
    "heat": {"noise": "sin(u)", "drift": "1 - u", "initial": "x*(1 - x)"},
    "boundary data": {
        "boundary": {"left": {"value": 1}, "right": {"robin": 2, "flux": 1}},
        "noise": "cos(u)",
    },
    "a wave": {
        "fields": ["u", "v"],
        "linear": {"u": "v", "v": "laplacian(u)"},
        "boundary": "neumann",
        "noise": {"v": "1 + u/3"},
        "drift": {"v": "1"},
    },
    "Schrödinger": {"linear": "i*laplacian(u)/9", "noise": "i*u", "initial": "x*(1 - x)"},
    "fourth order": {"power": 2, "diffusivity": 0.01, "drift": "x"},
    "a growing mode": {"linear": "laplacian(u) + 12*u", "drift": "x"},
}


@pytest.mark.parametrize(
    ("integrator", "keys"),
    [
        *product([*LINEAR, "splitting", "milstein", "heun"], ["heat"]),
        *(
            pytest.param(*pair, marks=pytest.mark.system)
            for pair in product(["etd", "heun"], list(EQUATIONS)[1:])
        ),
    ],
)
def test_both_routes_give_the_same_paths(integrator, keys, monkeypatch):
    equation = Equation(covariance="l**-2", **EQUATIONS[keys])
    steps = [4, 3, 1] if integrator in LINEAR else [4, 4, 4]
    scheme = Discretisation(12, steps, integrator=integrator, spatial="elements")
    runs = paths_in_both_forms(equation, scheme, steps, monkeypatch)
    np.testing.assert_allclose(*runs, atol=1e-10)


@pytest.mark.parametrize(
    ("J", "has_modes"), [pytest.param(5001, True, marks=pytest.mark.calibration), (5002, False)]
)
def test_etd_is_exact_on_both_sides_of_the_limit(J, has_modes):
    """On equal cells the sines are the eigenvectors. The load of the drift 1 is h at each node."""
    equation = Equation(noise=0, drift=1, end_time=0.2)
    scheme = Discretisation(J, [2, 3], integrator="etd", spatial="elements")
    assert (Problem(equation, scheme).space.matrices is None) == has_modes
    run = simulate(equation, scheme, keep="final", terms=False).sortby("node_x")
    angles = np.pi * np.arange(1, J) / J
    rates = 12 * J**2 * np.sin(angles / 2) ** 2 / (2 + np.cos(angles))
    drift = scipy.fft.dst(np.ones(J - 1), 1) * 3 / (2 + np.cos(angles))
    expected = scipy.fft.idst(-np.expm1(-0.2 * rates) / rates * drift, 1)
    np.testing.assert_allclose(run["coefficients"].values.ravel()[1:-1], expected, atol=1e-9)


@pytest.mark.system
def test_a_sweep_has_the_same_terms_on_both_routes(monkeypatch):
    sweep = {"spatial": "elements", "J": 8, "n": 4, "iota": [0, 0.5], "schedule": "dyadic"}
    sweep["integrator"] = ["exponential-euler", "etd", "averaged"]
    study = {"paths": 48, "equation": {"covariance": "l**-3", "noise": "cos(u)"}, "sweep": sweep}
    by_eigenvectors = results(study).tables["ratios"]
    monkeypatch.setattr(limits, "EIGENPAIRS", 0)
    by_solves = results(study).tables["ratios"]
    assert verdicts(by_solves) <= {"holds", "inconclusive"}
    assert (by_solves["replay_verdict"] == "holds").all()
    np.testing.assert_allclose(by_solves["lhs"], by_eigenvectors["lhs"], rtol=1e-8)
