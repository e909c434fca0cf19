"""The interval's quadrature and projection, against a far finer rule and closed forms."""

import numpy as np
import pytest
from scipy.special import fresnel, roots_legendre

from spde_core import Discretisation, Equation, simulate
from tests.helpers import NONLINEAR, refused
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
    with refused("quadrature", "too-few-nodes", "at least 52"):
        simulate(Equation(covariance=1, noise="u"), Discretisation(32, [1], quadrature=32))
