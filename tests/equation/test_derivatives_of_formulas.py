"""Values in closed form that a formula misses if its derivatives are not those of calculus."""

import numpy as np
import pytest

from spde_core import Discretisation, Equation, field, simulate
from tests.helpers import refused, results, verdicts

SPACES = ["spectral", "differences", "elements", "quadratic-elements", "lumped-elements"]


def final_means(equation, paths=2, **section):
    study = {"paths": paths, "equation": equation, "statistics": {"times": 1} | section}
    table = results(study).tables["statistics"]
    assert "violated" not in verdicts(table)
    return table[table["time"] == table["time"].max()]


def test_nested_operators_act_in_the_order_written():
    """With w = sin(πx) = |w|, both fields come to rest at (1 − 2x − cos πx)/π³."""
    equation = {"fields": ["w", "a", "b"], "linear": {"a": "a_xx", "b": "b_xx"}, "noise": 0}
    equation["drift"] = {"a": "dx(inverse_laplacian(w))", "b": "dx(inverse_laplacian(abs(w)))"}
    equation |= {"initial": {"w": "sin(pi*x)"}, "end_time": 50}
    observables = ["at(a, 0.25)", "at(b, 0.25)"]
    rows = final_means(equation, J=63, n=6, spatial=SPACES[:2], observables=observables)
    np.testing.assert_allclose(rows["mean"], (0.5 - 0.5**0.5) / np.pi**3, rtol=3e-3)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
def test_differences_take_a_flux_midway(boundary):
    h = 1 / (6 + (boundary == "dirichlet"))
    x = h * (np.arange(6) + {"dirichlet": 1, "neumann": 0.5, "periodic": 0}[boundary])
    ghosts = {"dirichlet": "constant", "neumann": "edge", "periodic": "wrap"}[boundary]
    u, midway = np.pad(np.cos(3 * x) + x, 1, mode=ghosts), np.append(x, x[-1] + h) - h / 2
    flux = (2 + np.sin(2 * np.pi * midway) + ((u[1:] + u[:-1]) / 2) ** 2) * np.diff(u) / h
    keys = {"drift": "dx((2 + sin(2*pi*x) + u**2)*u_x)", "initial": "cos(3*x) + x"}
    equation = Equation(linear=0, noise=0, boundary=boundary, **keys)
    run = simulate(equation, Discretisation(6, 1, spatial="differences"), terms=False)
    change = field(equation, run.isel(path=0).diff("time"), 85).sel(x=x, method="nearest")
    np.testing.assert_allclose(change[0], np.diff(flux) / h, atol=1e-10)


def test_a_diffusion_in_the_drift_damps_white_noise_at_every_wave_number():
    J, n, end_time = 7, 128, 0.25
    h, step = 1 / (J + 1), end_time / n
    slopes = np.diff(np.eye(J + 2)[:, 1:-1], axis=0) / h
    euler = np.eye(J) - step * slopes.T * (1 + (np.arange(J + 1) + 0.5) * h) @ slopes
    expected = step * sum(np.trace(np.linalg.matrix_power(euler, 2 * k)) for k in range(n))
    equation = {"linear": 0, "drift": "dx((1 + x)*u_x)", "covariance": 1, "end_time": end_time}
    section = {"integrator": "explicit-euler", "spatial": "differences", "J": J, "n": n}
    row = final_means(equation, paths=1024, **section).iloc[0]
    assert abs(row["mean"] - expected) < 4 * row["mean_se"] < 0.15 * expected


@pytest.mark.parametrize("spatial", SPACES)
@pytest.mark.parametrize(
    "flux", ["-dx(rho*c_x)", "dx(x*(1 - x)*rho)", "dx(rho*dx(inverse_laplacian(rho**2)))/9"]
)
def test_no_mass_passes_a_wall_where_the_flux_is_zero(spatial, flux):
    equation = {"boundary": "neumann", "fields": ["rho", "c"], "noise": 0, "end_time": 0.02}
    equation["drift"] = {"rho": flux, "c": "rho - c"}
    equation["initial"] = {"rho": "5 + 4*cos(pi*x)", "c": "3*cos(pi*x)"}
    rows = final_means(equation, spatial=spatial, J=16, n=8, observables="integral(rho)")
    assert rows["mean"].item() == pytest.approx(5, rel=1e-11)


@pytest.mark.parametrize("spatial", SPACES[2:])
def test_nor_does_any_pass_a_curved_wall(spatial):
    equation = {"domain": "disc", "boundary": "neumann", "noise": 0, "end_time": 0.02}
    equation |= {"drift": "dx(u*u_x) + dy(u*u_y) + laplacian(u**3)/9", "initial": "2 + x + x*y"}
    section = {"spatial": spatial, "refinements": 2, "n": 4, "observables": "integral(u)"}
    study = {"paths": 2, "equation": equation, "statistics": section | {"times": [0, 0.02]}}
    start, end = results(study).tables["statistics"]["mean"]
    assert end == pytest.approx(start, rel=1e-12)


@pytest.mark.parametrize("spatial", SPACES)
@pytest.mark.parametrize(
    "drift", ["laplacian((1 + u)**2)", "laplacian(u + 1)", "dx(dx(exp(u) + x))"]
)
def test_a_constant_has_no_laplacian(spatial, drift):
    equation = Equation(linear=0, drift=drift, noise=0)
    run = simulate(equation, Discretisation(63, 1, spatial=spatial), terms=False)
    np.testing.assert_allclose(run["coefficients"], 0, atol=1e-8)


def test_a_formula_may_have_only_a_limit_on_the_boundary():
    def change(drift):
        equation = Equation(linear=0, drift=drift, noise=0, initial="sin(pi*x)")
        return simulate(equation, Discretisation(8, 1), terms=False)["coefficients"]

    guarded = change("laplacian(where(u > 0, u*log(u), 0))")
    np.testing.assert_allclose(change("laplacian(u*log(u))"), guarded, atol=1e-12)


@pytest.mark.parametrize(
    ("drift", "code"),
    [
        ("laplacian(log(u))", "not-finite-on-boundary"),
        ("laplacian(laplacian(x*inverse_laplacian(u**2)))", "high-derivative-on-boundary"),
    ],
)
def test_a_derivative_without_values_on_the_boundary_is_refused(drift, code):
    with refused("drift", code):
        Equation(drift=drift, noise=0)


@pytest.mark.parametrize("spatial", SPACES[:3])
@pytest.mark.parametrize("size", [0, 1e-8])
def test_an_implicit_step_finds_a_solution_near_zero_among_terms_near_one(spatial, size):
    """So near 0 the equation is u′ = 2Δu, and a step divides the first sine by 1 + 2π²·Δτ."""
    keys = {"drift": "laplacian((1 + u)**2)", "initial": f"{size}*sin(pi*x)", "end_time": 0.2}
    section = {"integrator": "drift-implicit", "spatial": spatial, "J": 15, "n": 4}
    rows = final_means(keys | {"linear": 0, "noise": 0}, observables="at(u, 0.5)", **section)
    expected = size / (1 + np.pi**2 / 10) ** 4
    assert rows["mean"].item() == pytest.approx(expected, rel=0.02, abs=1e-12)
    assert ("step_error" in rows["notes"].item()) == bool(size)
