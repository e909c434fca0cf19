"""Fields that have different spaces: sines for u and cosines for v, against SciPy's quadrature."""

import numpy as np
import pytest
from scipy.integrate import quad_vec

from spde_core import Discretisation, Equation
from spde_core.equation.fields.projection import Projection
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.equation.fields.values import Values
from spde_core.equation.noise.operator import NoiseOperator
from spde_core.scheme.problem import Problem

SINES, COSINES, LEVELS = 4, 6, 3
KEYS = {
    "fields": ["u", "v"],
    "covariance": "l**-2",
    "drift": {"u": "u*v + v_x", "v": "x*u_x - v**2"},
    "noise": {"u": "cos(v)", "v": "1 + t"},
}
STATE = np.random.default_rng(1).normal(size=(SINES + COSINES, 1)) / 4


def sines(x, slope=False):
    k = np.pi * np.arange(1, SINES + 1)
    return 2**0.5 * (k * np.cos(k * x) if slope else np.sin(k * x))


def cosines(x, slope=False):
    k = np.pi * np.arange(COSINES)
    return np.where(k, 2**0.5, 1) * (-k * np.sin(k * x) if slope else np.cos(k * x))


def fields(x, slope=False):
    return sines(x, slope) @ STATE[:SINES, 0], cosines(x, slope) @ STATE[SINES:, 0]


def projected(pair):
    def integrand(x):
        of_u, of_v = pair(x)
        return np.concatenate([of_u * sines(x), of_v * cosines(x)])

    return quad_vec(integrand, 0, 1, epsabs=1e-12)[0]


@pytest.fixture(scope="module")
def mixed():
    problem = Problem(Equation(**KEYS), Discretisation(SINES, [1] * LEVELS, quadrature=90))
    other = Problem(Equation(covariance=1, boundary="neumann"), Discretisation(COSINES, 1))
    spaces = FieldSpaces([problem.space, other.space])
    return problem, spaces, Values(problem.nodes.quadrature, 0.5, spaces, STATE)


def test_the_drift_takes_and_tests_each_field_in_its_space(mixed):
    problem, spaces, values = mixed

    def drift(x):
        (u, v), (u_x, v_x) = fields(x), fields(x, slope=True)
        return u * v + v_x, x * u_x - v**2

    ours = Projection(problem.equation.drift.terms, spaces)(values)
    np.testing.assert_allclose(ours[:, 0], projected(drift), atol=1e-10)


def test_the_noise_has_the_modes_of_the_first_field_and_drives_both(mixed):
    problem, spaces, values = mixed
    noise = NoiseOperator(
        problem.equation.noise, spaces, problem.scheme, problem.nodes, problem.conventions
    )
    increments = np.random.default_rng(2).normal(size=(LEVELS, 2))
    wiener = increments / np.arange(1, LEVELS + 1)[:, None]

    def product(x):
        w_of_u, w_of_v = sines(x)[:LEVELS] @ wiener
        return np.cos(fields(x)[1]) * w_of_u, 1.5 * w_of_v

    kicks = [
        noise.change(0.5, STATE, increments.reshape(-1, 1).copy()),
        noise.kick(noise.freeze(values, [0]), 0, increments.reshape(-1, 1).copy()),
        noise.literal.kick(noise.literal.freeze(0.5, STATE), wiener.reshape(-1, 1))[0],
    ]
    for kick in kicks:
        np.testing.assert_allclose(kick[:, 0], projected(product), atol=1e-10)


def test_a_state_comes_back_from_the_nodes(mixed):
    _, spaces, values = mixed
    np.testing.assert_allclose(spaces.at_nodes(values.nodes, STATE), values.at_nodes)
    np.testing.assert_allclose(values.with_nodes_at(values.at_nodes).state, STATE, atol=1e-13)
