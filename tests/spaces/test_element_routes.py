"""Elements give the same answer on both sides of each size at which they change their route."""

from itertools import product

import numpy as np
import pytest
import scipy

from spde_core import Discretisation, Equation, simulate
from spde_core.scheme.integrators.from_formulas import FACTORS
from spde_core.scheme.problem import Problem
from tests.helpers import paths_in_both_forms

PAIR, OTHER_PAIR = "(1 + z + z**2/2)", "(1 + z/2 + z**2/12)"
FORMULAS = {
    "real poles": ("1/((1 + z/4)*(1 + 3*z/4))", "1/(1 + z/4)", "1/(1 + 3*z/4)"),
    "complex poles": (f"1/{PAIR}", f"(1 + z/2)/{PAIR}", f"1/{PAIR}"),
    "complex zeros": (f"(1 - z/2 + z**2/12)/{OTHER_PAIR}", f"1/{OTHER_PAIR}", f"1/{PAIR}"),
    "a double pole": ("1/(1 + z/2)**2", "(1 + z/4)/(1 + z/2)**2", "1/(1 + z/2)"),
    "a triple pole": ("1/(1 + z/3)**3", "(1 + z/3 + z**2/27)/(1 + z/3)**3", "1/(1 + z/3)**2"),
    "a double pair": ("1/(1 + z/2 + z**2/8)**2", "(1 + z/4)/(1 + z/2 + z**2/8)", "1"),
    "mixed poles": ("1/(1 + z + z**2/2 + z**3/6)", f"(1 + z/2)/{PAIR}", "1/(1 + z)"),
}
BUILT_IN = {
    "implicit-euler": ("1/(1 + z)",) * 3,
    "crank-nicolson": ("(1 - z/2)/(1 + z/2)", "1/(1 + z/2)", "1/(1 + z/2)"),
}
NOT_LINEAR = ["drift-implicit", "bdf2", "midpoint"]


def integrator_named(name):
    return dict(zip(FACTORS, FORMULAS[name], strict=True)) if name in FORMULAS else name


def by_sines(J, lengths, propagator, drift_factor):
    """On equal cells the sines are the eigenvectors. The load of the drift 1 is h at each node."""
    cosines = np.cos(np.pi * np.arange(1, J) / J)
    eigenvalues = 6 * J**2 * (1 - cosines) / (2 + cosines)
    drift, state = scipy.fft.dst(np.ones(J - 1), 1) * 3 / (2 + cosines), 0
    for length in lengths:
        R, D = (eval(text, {"z": length * eigenvalues}) for text in (propagator, drift_factor))
        state = R * state + length * D * drift
    return scipy.fft.idst(state, 1)


@pytest.mark.parametrize("name", [*FORMULAS, *BUILT_IN])
@pytest.mark.parametrize(("J", "has_modes"), [(129, True), (130, False)])
def test_rational_integrators_against_the_sine_transform(name, J, has_modes):
    equation = Equation(noise=0, drift=1, end_time=0.4)
    scheme = Discretisation(J, [4], integrator=integrator_named(name), spatial="elements")
    assert (Problem(equation, scheme).space.matrices is None) == has_modes
    run = simulate(equation, scheme, keep="final", terms=False).sortby("node_x")
    expected = by_sines(J, [0.1] * 4, *(FORMULAS | BUILT_IN)[name][:2])
    np.testing.assert_allclose(run["coefficients"].values.ravel()[1:-1], expected, atol=1e-10)


@pytest.mark.parametrize(("J", "has_modes"), [(1201, True), (1202, False)])
def test_uneven_steps_against_the_sine_transform(J, has_modes):
    equation = Equation(noise=0, drift=1)
    integrator = integrator_named("complex poles")
    scheme = Discretisation(J, [2, 3], integrator=integrator, spatial="elements")
    assert (Problem(equation, scheme).space.matrices is None) == has_modes
    run = simulate(equation, scheme, keep="final", terms=False).sortby("node_x")
    expected = by_sines(J, np.array([2, 1, 1, 2]) / 6, *FORMULAS["complex poles"][:2])
    np.testing.assert_allclose(run["coefficients"].values.ravel()[1:-1], expected, atol=1e-9)


EQUATIONS = {
    "boundary data": {
        "boundary": {"left": {"value": 1}, "right": {"robin": 2, "flux": 1}},
        "noise": "cos(u)",
        "drift": "1 - u",
    },
    "a wave": {
        "fields": ["u", "v"],
        "linear": {"u": "v", "v": "laplacian(u)"},
        "noise": {"v": "1 + u/3"},
        "drift": {"v": "1"},
    },
    "fourth order": {"power": 2, "diffusivity": 0.01, "drift": "x"},
}


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        *((name, "boundary data") for name in [*FORMULAS, *BUILT_IN, *NOT_LINEAR]),
        *product(["complex poles", "a double pole", "crank-nicolson"], ["a wave", "fourth order"]),
    ],
)
def test_both_routes_give_the_same_paths(name, keys, monkeypatch):
    equation = Equation(covariance="l**-2", **EQUATIONS[keys])
    steps = [4, 4] if name in NOT_LINEAR else [4, 3]
    scheme = Discretisation(8, steps, integrator=integrator_named(name), spatial="elements")
    runs = paths_in_both_forms(equation, scheme, steps, monkeypatch)
    np.testing.assert_allclose(*runs, atol=1e-8)
