"""Finite differences against their matrices, written out."""

from functools import reduce

import numpy as np
import pytest

from spde_core import Discretisation, Equation, exact_error, field, simulate
from spde_core.checks.judgement import CHECKS
from spde_core.scheme.problem import Problem
from tests.helpers import convergence, ratios, refused

BOUNDARIES = ["dirichlet", "neumann", "periodic"]


def matrices(boundary, points, length):
    """The grid, the second difference and the central difference."""
    h = length / (points + (boundary == "dirichlet"))
    x = h * (np.arange(points) + {"dirichlet": 1, "neumann": 0.5, "periodic": 0}[boundary])
    ahead = np.eye(points, k=1)
    behind = ahead.T.copy()
    if boundary == "periodic":
        ahead[-1, 0] = behind[0, -1] = 1
    if boundary == "neumann":
        ahead[-1, -1] = behind[0, 0] = 1
    return x, (ahead + behind - 2 * np.eye(points)) / h**2, (ahead - behind) / (2 * h)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("points", "lengths"), [(7, [2]), (6, [2]), (4, [1, 1.5]), (3, [1] * 3)])
def test_implicit_steps_on_the_grid(boundary, points, lengths):
    sides = [matrices(boundary, points, length) for length in lengths]

    def along(axis, matrix):
        return reduce(np.kron, [matrix if i == axis else np.eye(points) for i in range(len(sides))])

    x = np.meshgrid(*(side[0] for side in sides), indexing="ij")[0].ravel()
    laplacian = sum(along(axis, side[1]) for axis, side in enumerate(sides))
    u, increments = np.exp(x) * (x < 0.9), [0.4, -0.3, 0.1]
    for increment in increments:
        moved = u - u * (along(0, sides[0][2]) @ u) / 3 + np.cos(u) * (1 + x) * increment
        u = np.linalg.solve(np.eye(len(u)) - 0.1 * laplacian / 3, moved)

    keys = {"noise": "cos(u)", "noise_modes": "1 + x", "drift": "-u*u_x", "diffusivity": 0.1}
    equation = Equation(**keys, boundary=boundary, length=lengths, initial="exp(x)*(x < 0.9)")
    scheme = Discretisation(len(u), [3], spatial="differences")
    final = simulate(equation, scheme, increments=[increments])["coefficients"][0, -1].to_numpy()
    nodes = Problem(equation, scheme).nodes.quadrature
    values = equation.domain.spatial.eigenfunctions(nodes.points, np.arange(len(final))) @ final
    np.testing.assert_allclose(values, u, atol=1e-12)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("points", "dimension"), [(4, 1), (5, 1), (4, 2), (2, 3)])
@pytest.mark.parametrize("steps", ["a schedule", "a list", "a number"])
@pytest.mark.parametrize("noise", ["1", "1 + (u > 9)"])
def test_white_noise_is_independent_at_the_grid_points(boundary, points, dimension, steps, noise):
    keys = {"boundary": boundary, "length": [1] * dimension, "noise": noise}
    equation, J = Equation(covariance=1, diffusivity=1e-12, **keys), points**dimension
    scheme = Discretisation(J, [1] * J if steps == "a list" else 1, spatial="differences")
    if steps == "a schedule":
        scheme = Discretisation.from_schedule(equation, "uniform", J=J, L=J, n=1, spatial="fd")
    run = simulate(equation, scheme, increments=np.eye(scheme.L)[:, :, None] / 9)
    x, *_ = matrices(boundary, points, 1)
    cells = round(1 / (x[1] - x[0]))
    u = field(equation, run.isel(time=-1), 2 * cells + 1)
    u = 9 * u.sel(dict.fromkeys(u.dims[1:], x), method="nearest").to_numpy().reshape(-1, J)
    np.testing.assert_allclose(u.T @ u, cells**dimension * np.eye(J), atol=1e-7)


def test_a_list_with_l_equal_to_j_gives_each_mode_of_the_grid_its_steps():
    equation = Equation(covariance=1, boundary="periodic", diffusivity=1e-12)
    increments = [np.full((1, n), 1.0) for n in (1, 2, 3, 5)]
    run = simulate(equation, Discretisation(4, [1, 2, 3, 5], spatial="fd"), increments=increments)
    assert run["coefficients"][0, -1].values == pytest.approx([1, 2, 3, 0, 5 / 2**0.5])


def test_the_exact_error_of_the_highest_wave_has_half_the_variance():
    """Without diffusion, the grid has β/√2 where the solution has β."""
    equation = Equation(covariance=[0, 0, 0, 0, 1], boundary="periodic", diffusivity=1e-12)
    error = exact_error(equation, Discretisation(4, 3, spatial="differences"))
    assert (error.final, error.weak) == pytest.approx((1 - 0.5**0.5, 0.5))


def test_a_coarse_grid_may_reach_past_the_levels_of_its_reference():
    equation = {"covariance": "l**-2", "boundary": "periodic", "noise": "cos(u)"}
    section = {"J": [4, 6], "L": 4, "n": 4, "spatial": "differences"}
    errors, _ = convergence({"paths": 8, "equation": equation, "convergence": section})
    assert set(errors["replay_verdict"]) == {"holds"}


def test_the_heat_equation_has_the_order_two():
    equation = {"covariance": 0, "diffusivity": 0.1, "initial": "sin(pi*x)"}
    section = {"J": [15, 31], "n": 1, "integrator": "etd", "spatial": ["differences", "spectral"]}
    errors, _ = convergence({"paths": 0, "equation": equation, "convergence": section})
    rates = 0.4 * (np.array([16, 32]) * np.sin(np.pi / np.array([32, 64]))) ** 2
    expected = (np.exp(-rates) - np.exp(-0.1 * np.pi**2)) / 2**0.5
    assert errors["final"].tolist() == pytest.approx([*expected, 0, 0], abs=1e-9)
    assert set(errors["exact_verdict"]) == {"holds"}


@pytest.mark.parametrize("keys", [{}, {"domain": "square", "boundary": "periodic"}])
def test_exact_errors_agree_with_sampled_ones(keys):
    equation = {
        "covariance": "(1 + k)**-6",
        "diffusivity": 0.02,
        "initial": "sin(2*pi*x)**2",
    } | keys
    section = {"J": [4, 16], "n": 4, "spatial": "differences"}
    study = {"paths": 1500, "equation": equation}
    exact, _ = convergence(study | {"convergence": section})
    sampled, _ = convergence(study | {"convergence": section | {"reference": {"n": 4, "J": 25}}})
    assert {*exact["exact_verdict"], *sampled["replay_verdict"]} == {"holds"}
    assert (abs(sampled["value"] - exact["value"]) < 3.5 * sampled["value_se"]).all()
    assert exact["cost"].tolist() == [16, 64]


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("domain", ["interval", "square"])
def test_every_check_holds(domain, boundary):
    equation = {"covariance": "(1 + k)**-2", "diffusivity": 0.02, "noise": "1 + x*u/3"}
    equation |= {"domain": domain, "boundary": boundary, "initial": "x"}
    sweep = {"J": 16, "n": 4, "schedule": "dyadic", "iota": 0.25, "spatial": "differences"}
    table = ratios({"paths": 1000, "equation": equation, "sweep": sweep})
    assert set(table.filter(CHECKS).values.ravel()) == {"holds"}


@pytest.mark.parametrize(
    ("keys", "integrator", "refusal"),
    [
        ({"domain": "square"}, "etd", ("J", "no-grid", "4 or 9")),
        ({"domain": "sphere"}, "etd", ("spatial", "wrong-domain")),
        ({}, "accelerated", ("integrator", "unsupported", "true eigenvalues")),
        ({"noise": "x"}, "etd", ("spatial", "no-exact-value")),
    ],
)
def test_refusals(keys, integrator, refusal):
    scheme = Discretisation(6, [2], spatial="differences", integrator=integrator)
    with refused(*refusal):
        exact_error(Equation(covariance=1, **keys), scheme)
