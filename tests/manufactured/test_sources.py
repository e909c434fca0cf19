"""`manufactured: true`: its source is SymPy's, and a scheme then converges to the solution."""

import numpy as np
import pytest
import sympy
from sympy import exp

from spde_core import Discretisation, Equation, field, simulate
from spde_core.formulas.trees import evaluate
from tests.manufactured.solutions import CONDITIONS, KAPPA, meaning, require_order, setting, t, x, y

pytestmark = pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning")
beta = sympy.Symbol("beta", real=True)
DRIFT = "u - u**3 + dx((1 + u**2)*u_x/4) + laplacian(x*u**2)*t"


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize(
    ("condition", "dimension"),
    [("robin", 1), *(pytest.param(name, 2, marks=pytest.mark.system) for name in CONDITIONS)],
)
def test_the_source_is_sympys(condition, dimension, calculus):
    place, drift = setting(condition, dimension), DRIFT.replace("x*u", "cos(2*pi*x)*u")
    u = place.lifting + exp(beta / 2 - t) * place.general
    equation = Equation(
        **place.keys,
        diffusivity=float(KAPPA),
        drift=drift,
        noise=f"u - ({place.lifting})",
        noise_modes=1,
        covariance=0.25,
        calculus=calculus,
        solution=str(u).replace("beta", "brownian(1)"),
        manufactured=True,
    )
    source = u.diff(t) - KAPPA * place.laplacian(u) - meaning(drift, u, place)
    if calculus == "ito":
        source += u.diff(beta, 2) / 2
    points = np.random.default_rng(0).uniform(size=(4, 20))
    ours = evaluate(
        equation.sources[0], dict(zip(["t", "x", "y", "brownian(1)"], points, strict=True))
    )
    np.testing.assert_allclose(ours, sympy.lambdify([t, x, y, beta], source)(*points), atol=1e-10)


@pytest.mark.parametrize("drift", ["-integral(u**2)*u", "u*dx(inverse_laplacian(u))"])
@pytest.mark.parametrize(
    "condition", ["dirichlet", pytest.param("neumann", marks=pytest.mark.system)]
)
def test_a_scheme_converges_with_a_source_that_is_not_local(drift, condition):
    """An implicit step is exact for a solution that is linear in t."""
    place = setting(condition, 1)
    u = (1 - t / 2) * (place.lifting + place.modes)
    equation = Equation(**place.keys, drift=drift, noise=0, solution=str(u), manufactured=True)
    require_order(equation, u, place, "differences", 2, steps=2, integrator="drift-implicit")


@pytest.mark.system
@pytest.mark.parametrize(
    ("keys", "shape", "size", "spatial"),
    [
        ({}, "sin(pi*x)", 16, "spectral"),
        ({"power": 0.75}, "sin(pi*x) + sin(2*pi*x)", 16, "spectral"),
        ({"domain": "sphere"}, "x*y + z", 36, "spectral"),
        ({"domain": "sphere"}, "sin(theta)**2*cos(2*phi)", 36, "spectral"),
        ({"domain": "square"}, "x*(1 - x)*y*(1 - y)*16", 12, "quadratic-elements"),
    ],
)
def test_milstein_has_the_order_one_against_a_solution_with_noise(keys, shape, size, spatial):
    equation = Equation(
        **keys,
        diffusivity=0.1,
        drift="sin(u)",
        noise="u/2",
        noise_modes=1,
        solution=f"exp(brownian(1)/2)*({shape})",
        manufactured=True,
    )
    fine, errors = np.random.default_rng(0).normal(0, 1 / 8, (64, 64)), []
    for steps in (16, 64):
        scheme = Discretisation(size, [steps], integrator="milstein", spatial=spatial)
        increments = [fine.reshape(64, steps, -1).sum(axis=2)]
        run = simulate(equation, scheme, increments=increments, keep=[0, 1])
        start, end = field(equation, run, 9).transpose("time", ..., "path").values
        errors.append(np.mean((end - start * np.exp(fine.sum(axis=1) / 2)) ** 2) ** 0.5)
    assert np.log(errors[0] / errors[1]) / np.log(4) == pytest.approx(1, abs=0.15)
