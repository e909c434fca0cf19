"""The answer does not change at a size where the code takes another route.

The sizes at which elements change from eigenvectors to sparse solves are tested in `tests/spaces`.
"""

import numpy as np
import pytest

from spde_core import Discretisation, Equation, simulate
from spde_core.equation.fields import projection

pytestmark = pytest.mark.filterwarnings("ignore::spde_core.AccuracyWarning")
DRIFT = "dx((1 + x)*u*u_x)/9 + laplacian((x + u)**2)/9 + u*dx(inverse_laplacian(u**2))"


def one_step(boundary, drift, J, spatial="spectral", paths=1):
    """Return the projection of the drift at a sum of three modes."""
    keys = {"boundary": boundary, "drift": drift, "initial": [0.5, 0.3, -0.2]}
    equation, scheme = (
        Equation(linear=0, noise=0, **keys),
        Discretisation(J, 1, L=1, spatial=spatial),
    )
    return simulate(equation, scheme, paths=paths, terms=False)["coefficients"].values[-1, -1]


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
@pytest.mark.parametrize("drift", ["laplacian((1 + x + u)**2)", "dx(x*exp(u)*u_x)"])
def test_the_first_modes_of_a_drift_are_the_same_for_all_transforms(boundary, drift):
    """Midpoints replace Gauss's nodes at 16 or 48 modes, and FFTs matrices at 65 or 129."""
    expected = one_step(boundary, drift, 15)[:8]
    for J in (17, 47, 48, 65, 129):
        np.testing.assert_allclose(one_step(boundary, drift, J)[:8], expected, atol=1e-7, err_msg=J)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
@pytest.mark.parametrize("points", [1, 2, 64, 65, 130])
def test_fluxes_between_points_are_the_same_for_all_transforms(boundary, points, either_kernels):
    h = 1 / (points + (boundary == "dirichlet"))
    x = h * (np.arange(points) + {"dirichlet": 1, "neumann": 0.5, "periodic": 0}[boundary])
    ghosts = {"dirichlet": "constant", "neumann": "edge", "periodic": "wrap"}[boundary]
    u = np.pad(np.sin(40 * x) + x, 1, mode=ghosts)
    expected = np.diff((u[1:] + u[:-1]) / 2 * np.diff(u)) / h**2

    def coefficients(**keys):
        equation = Equation(linear=0, noise=0, boundary=boundary, **keys)
        run = simulate(
            equation, Discretisation(points, 1, spatial="differences"), paths=8, terms=False
        )
        return run["coefficients"].values[0]

    before, after = coefficients(drift="dx(u*u_x)", initial="sin(40*x) + x")
    known = coefficients(initial=lambda at: np.interp(at, x, expected))[0]
    np.testing.assert_allclose(after - before, known, atol=1e-8)


@pytest.mark.parametrize("spatial", ["spectral", "differences", "elements"])
def test_compiled_formulas_give_the_same_drift(spatial, monkeypatch):
    plain = one_step("neumann", DRIFT, 9, spatial, paths=8)
    monkeypatch.setattr(projection, "_LEAST_COMPILED", 1)
    np.testing.assert_allclose(one_step("neumann", DRIFT, 9, spatial, paths=8), plain, atol=1e-10)


@pytest.mark.parametrize("boundary", ["neumann", {"left": {"value": 0}}])
def test_eigenvectors_and_sparse_solves_give_the_same_drift(boundary, monkeypatch):
    drift = f"{DRIFT} + dx(dx(inverse_laplacian(u))) + inverse_laplacian(laplacian(u))"
    by_eigenvectors = one_step(boundary, drift, 9, "quadratic-elements")
    monkeypatch.setattr("spde_core.limits.EIGENPAIRS", 0)
    found = one_step(boundary, drift, 9, "quadratic-elements")
    np.testing.assert_allclose(found, by_eigenvectors, atol=1e-9)
