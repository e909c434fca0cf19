"""One suite for every registered domain, at a length and an end time other than 1."""

import numpy as np
import pytest
from scipy.special import sph_harm_y

from spde_core import (
    Discretisation,
    Equation,
    field,
    simulate,
)
from spde_core.scheme.problem import Problem
from spde_core.spaces.domains import DOMAINS
from spde_core.spaces.sizes import Size
from tests.helpers import NONLINEAR, convergence, ratios, refused

LENGTH, END_TIME, MODES = 1.7, 0.6, 14


@pytest.fixture(params=DOMAINS, ids=lambda key: "-".join(filter(None, key)))
def keys(request):
    name, boundary = request.param
    keys = {"domain": name, "boundary": boundary, "length": LENGTH, "end_time": END_TIME}
    keys |= {"diffusivity": 0.1, "damping": 0.3, "covariance": "(1 + k)**-3"}
    return {key: value for key, value in keys.items() if value is not None}


def brute_force(keys, count=MODES):
    """x, weights, eigenfunctions (mode, point) and eigenvalues of −Δ, in the documented order."""
    dimension = {"interval": 1, "square": 2, "cube": 3, "sphere": 2}[keys["domain"]]
    roots, weights = np.polynomial.legendre.leggauss(40 if dimension == 3 else 90)
    if keys["domain"] == "sphere":
        theta, phi = (a.ravel() for a in np.meshgrid(np.arccos(roots), np.pi * (roots + 1)))
        labels = [(k, m) for k in range(9) for m in range(-k, k + 1)][:count]
        complex_modes = [(-1) ** abs(m) * sph_harm_y(k, abs(m), theta, phi) for k, m in labels]
        modes = [
            (y.imag if m < 0 else y.real) * (np.sqrt(2) if m else 1) / LENGTH
            for y, (_, m) in zip(complex_modes, labels, strict=True)
        ]
        x = LENGTH * np.sin(theta) * np.cos(phi)
        area = np.pi * LENGTH**2 * np.outer(weights, weights).ravel()
        return x, area, np.array(modes), np.array([k * (k + 1) / LENGTH**2 for k, _ in labels])

    x, weights = (roots + 1) * LENGTH / 2, weights * LENGTH / 2
    side = {
        "dirichlet": [(k, np.sin) for k in range(1, count + 1)],
        "neumann": [(k, np.cos) for k in range(count)],
        "periodic": [(0, np.cos)] + [(2 * k, f) for k in range(1, count) for f in (np.sin, np.cos)],
    }[keys["boundary"]][: count if dimension == 1 else 8]
    shapes = [f(k * np.pi * x / LENGTH) for k, f in side]
    shapes = [shape / np.sqrt(weights @ shape**2) for shape in shapes]
    labels = sorted(
        (sum(side[i][0] ** 2 for i in index), index)
        for index in np.ndindex((len(side),) * dimension)
    )[:count]

    def product(factors):
        return np.prod(np.meshgrid(*factors, indexing="ij"), axis=0).ravel()

    modes = np.array([product([shapes[i] for i in index]) for _, index in labels])
    eigenvalues = np.array([squares for squares, _ in labels]) * (np.pi / LENGTH) ** 2
    return (
        product([x] + [x**0] * (dimension - 1)),
        product([weights] * dimension),
        modes,
        eigenvalues,
    )


def test_basis_is_orthonormal(keys):
    nodes = Problem(Equation(**keys, noise="u"), Discretisation(30, [1] * 30)).nodes.quadrature
    values = nodes.solution.synthesise(np.eye(30))
    np.testing.assert_allclose((values.T * nodes.weights) @ values, np.eye(30), atol=1e-11)
    np.testing.assert_allclose(nodes.solution.analyse(values), np.eye(30), atol=1e-11)


def test_eigenvalues(keys):
    expected = 0.1 * brute_force(keys)[3] ** 0.8 + 0.3
    np.testing.assert_allclose(
        Equation(**keys, power=0.8).operator.eigenvalues(Size(MODES)), expected, rtol=1e-13
    )


@pytest.mark.parametrize("steps", [[1] * MODES, [1] + [2] * (MODES - 2) + [1]])
@pytest.mark.system
def test_products_against_brute_force(keys, steps):
    x, weights, modes, laplacian = brute_force(keys)
    J, xi = MODES - 3, np.cos(np.arange(MODES - 3)) / np.arange(2, MODES - 1) ** 1.5
    equation = Equation(**keys | {"covariance": "1/l"}, noise="(t == 0)*(sin(u) + x)", initial=xi)
    matrix = (
        (modes[:J] * weights * (np.sin(xi @ modes[:J]) + x))
        @ modes.T
        / np.sqrt(np.arange(1, MODES + 1))
    )
    increments = [np.eye(MODES)[:, [level] * n] for level, n in enumerate(steps)]
    run = simulate(equation, Discretisation(J, steps), increments=increments, iota=0.5)
    lam = 0.1 * laplacian[:J] + 0.3
    kicks = run["coefficients"].values[:, -1] * (1 + lam * END_TIME / max(steps)) ** max(steps) - xi
    assert np.linalg.norm(kicks.T - matrix) < 1e-6 * np.linalg.norm(matrix)
    np.testing.assert_allclose(
        run["rhs"], lam @ matrix**2 @ (END_TIME / np.array(steps)), rtol=1e-6
    )


@pytest.mark.parametrize("J", [1, 2, 7])
@pytest.mark.system
def test_default_quadrature_for_a_strong_nonlinearity(keys, J):
    """u reaches 2, so that the poles of g come close to the domain."""
    xi = np.arange(1.0, J + 1) ** -1.5
    start = simulate(Equation(**keys, initial=xi), Discretisation(J, [1])).isel(time=0)
    xi *= 2 / float(abs(field(Equation(**keys), start, 17)).max())
    equation = Equation(**keys | {"covariance": 1, "end_time": 1e-12}, noise=NONLINEAR, initial=xi)
    default, fine = (
        simulate(
            equation,
            Discretisation(J, [1] * J, quadrature=nodes),
            increments=list(np.eye(J)[:, :, None]),
        )["coefficients"][:, 1]
        - xi
        for nodes in (None, 96 if keys["domain"] == "cube" else 300)
    )
    assert np.linalg.norm(default - fine) < 1e-4 * np.linalg.norm(fine)


def test_initial_value_and_field(keys):
    x, weights, modes, _ = brute_force(keys)
    equation = Equation(**keys, initial="exp(x)")
    run = simulate(equation, Discretisation(MODES, [1])).isel(path=0, time=0)
    coefficients = run["coefficients"].values
    np.testing.assert_allclose(coefficients, modes @ (weights * np.exp(x)), atol=1e-10)
    squared = field(equation, run, points=61) ** 2
    if keys["domain"] == "sphere":
        squared *= LENGTH**2 * np.sin(squared["theta"])
    assert float(squared.integrate(list(squared.dims))) == pytest.approx(
        coefficients @ coefficients, rel=2e-3
    )


@pytest.mark.parametrize("noise", ["cos(t)", "1 + x/3 + u/5"])
def test_monte_carlo_exact_value_and_budget(keys, noise):
    equation = keys | {"noise": noise, "initial": "cos(x)"}
    sweep = {"J": 4, "schedule": [4, 3, 3, 2, 1], "iota": 0.25, "quadrature": 12}
    (row,) = ratios({"seed": 1, "paths": 4000, "equation": equation, "sweep": sweep}).itertuples()
    assert (row.verdict, row.exact_verdict, row.budget_verdict, row.replay_verdict) == (
        "holds",
    ) * 4
    assert abs(row.ratio - row.ratio_exact) < 4 * row.ratio_se < 0.1 * row.ratio
    assert abs(row.budget_z) < 4


def test_convergence_study(keys):
    """One noisy mode, whose final error has order 1."""
    equation = keys | {"covariance": [1]}
    errors, orders = convergence(
        {"equation": equation, "convergence": {"J": 1, "n": [50, 150, 450]}}
    )
    assert orders.loc[("uniform", "final", "n"), "order"] == pytest.approx(1, abs=0.01)
    lam = 0.1 * brute_force(keys)[3][0] + 0.3
    assert errors["final"].iloc[-1] < lam * END_TIME**1.5 / 450


@pytest.mark.parametrize(
    "keys", [{"boundary": "neumann"}, {"domain": "sphere"}, {"eigenvalues": [0, 1]}]
)
def test_a_negative_eigenvalue_names_damping(keys):
    with refused("damping", "negative-eigenvalue", "to 0 or more"):
        Equation(covariance=1, damping=-0.5, **keys)
