"""The interval's quadrature and projection, against a far finer rule and closed forms."""

import numpy as np
import pytest
from scipy.special import fresnel, roots_legendre
from spde_core.equation.noise.energy.at_nodes import LevelByLevel

from spde_core import Discretisation, Equation, InputError, simulate
from spde_core.equation.noise.energy import by_degree
from spde_core.scheme.problem import Problem
from tests.helpers import NONLINEAR
from tests.literal import sines

_roots, _weights = roots_legendre(1500)
X, W = (_roots + 1) / 2, _weights / 2
NOISES = {
    NONLINEAR: lambda x, u: (1 - u) / (1 + u**2),
    "sin(3*u) + x": lambda x, u: np.sin(3 * u) + x,
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(
    ("J", "L"),
    [(1, 1), (2, 2), (3, 9), (8, 8), (47, 5), (48, 1), (4, 64), (64, 64), (256, 256), (300, 7)],
)
def test_default_quadrature_gives_the_matrix_and_rhs(noise, J, L):
    j, q = np.arange(1, J + 1), 1 / np.arange(1, L + 1)
    xi = 1.5 * (-1.0) ** j / j**3
    equation = Equation(covariance=q, noise=noise, initial=xi, diffusivity=1e-30)
    expected = (sines(J, X) * W * NOISES[noise](X, xi @ sines(J, X))) @ sines(L, X).T
    # With no diffusion, a unit increment of level ℓ adds the matrix's column ℓ.
    increments = list(np.eye(L)[:, :, None] / np.sqrt(q)[:, None, None])
    run = simulate(equation, Discretisation(J, [1] * L), increments=increments, iota=0.25)
    matrix = (run["coefficients"].values[:, 1] - xi).T
    assert np.linalg.norm(matrix - expected) < 1e-4 * np.linalg.norm(expected)
    rhs = (1e-15 * np.pi * j) @ matrix**2 @ q
    np.testing.assert_allclose(run["rhs"], rhs, rtol=1e-11)


@pytest.mark.parametrize(("J", "L"), [(30, 30), (9, 41), (70, 20), (50, 101)])
@pytest.mark.parametrize("schedule", ["uniform", "dyadic", "1 + (sin(l) > 0)"])
def test_rhs_of_each_group_is_its_definition(J, L, schedule, either_kernels):
    equation = Equation(covariance="l**-1.5", noise="u")
    problem = Problem(equation, Discretisation.from_schedule(equation, schedule, J=J, L=L, n=16))
    nodes, weights = problem.nodes.quadrature, problem.linear.norm_weights(np.array([0, 0.4]))
    g = np.random.default_rng(1).normal(size=(len(nodes.weights), 8))
    h = sines(max(J, L), nodes.points["x"][:, 0])
    matrix = np.einsum("jx,lx,xp->jlp", h[:J] * nodes.weights, h[:L], g, optimize=True)
    groups = problem.scheme.groups
    energies = problem.noise.energies(weights)(g, range(len(groups)))
    for levels, energy in zip(groups, energies, strict=True):
        expected = np.einsum(
            "ij,jlp,l->ip", weights, matrix[:, levels] ** 2, problem.noise.variances[levels]
        )
        np.testing.assert_allclose(energy, expected, rtol=1e-11)


K = np.pi * np.arange(1, 301)


@pytest.mark.parametrize(
    ("initial", "integrals", "tolerance"),
    [
        ("1", (1 - np.cos(K)) / K, 1e-13),
        ("exp(x)", K * (1 - np.e * np.cos(K)) / (1 + K**2), 1e-13),
        ("x < 0.3137", (1 - np.cos(0.3137 * K)) / K, 1e-11),
        ("1/sqrt(x)", np.sqrt(2 * np.pi / K) * fresnel(np.sqrt(2 * K / np.pi))[0], 1e-11),
    ],
)
@pytest.mark.parametrize("J", [2, 300])
def test_initial_value_is_projected_accurately(initial, integrals, tolerance, J):
    run = simulate(Equation(covariance=0, initial=initial), Discretisation(J, [1]))
    np.testing.assert_allclose(
        run["coefficients"][0, 0], np.sqrt(2) * integrals[:J], rtol=0, atol=tolerance
    )


def test_too_few_nodes_are_refused():
    with pytest.raises(InputError, match=r"quadrature: .* at least 52"):
        simulate(Equation(covariance=1, noise="u"), Discretisation(32, [1], quadrature=32))


@pytest.mark.parametrize("J", [9, 25])
def test_whole_degrees_of_the_sphere_against_the_definition(J):
    equation = Equation(domain="sphere", length=1.5, covariance="(1 + k)**-3", noise="u")
    problem = Problem(equation, Discretisation.from_schedule(equation, "optimal", J=J, L=16, n=8))
    nodes, groups = problem.nodes.quadrature, problem.scheme.groups
    assert by_degree.applies(nodes, problem.noise.variances, groups)
    g = np.random.default_rng(1).normal(size=(len(nodes.weights), 8))
    weights = problem.linear.norm_weights(np.array([0, 0.25]))
    found = problem.noise.energies(weights)(g, range(len(groups)))
    for levels, energy in zip(groups, found, strict=True):
        literal = LevelByLevel(
            nodes, nodes.matrix(levels), problem.noise.variances[levels], weights
        )
        np.testing.assert_allclose(energy, literal(g), rtol=1e-11)
