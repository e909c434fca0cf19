"""Exact errors for additive noise that is not diagonal."""

from itertools import pairwise

import numpy as np
import pytest

from spde_core import Discretisation, Equation, NoExactValueError, exact_error
from tests import literal
from tests.helpers import convergence, refused

ERRORS = ("final", "integrated", "weak", "final_limit")


@pytest.mark.system
@pytest.mark.parametrize("integrator", ["implicit-euler", "averaged"])
@pytest.mark.parametrize("tail", [True, False])
def test_diagonal_noise_in_disguise(integrator, tail):
    keys = {"covariance": "l**-1.5", "initial": "x", "diffusivity": 0.2}
    scheme = Discretisation(4, [6, 4, 4, 3, 2], integrator=integrator)
    plain, disguised = (
        exact_error(Equation(**keys, noise=noise), scheme, tail=tail)
        for noise in ("1 + t", "(1 + t)*(sin(x)**2 + cos(x)**2)")
    )
    for name in ERRORS:
        assert getattr(disguised, name) == pytest.approx(getattr(plain, name), rel=1e-6)


@pytest.mark.system
def test_noise_that_does_not_separate_against_the_isometry():
    def g(t, x):
        return np.exp(-4 * (x - t) ** 2)

    nodes, q = [[0, 0.3, 0.5, 1], [0, 0.4, 1]], [1, 0.5, 0.2]
    scheme, h, square, limit = literal.Scheme(0.1, 3, q[:2], nodes), literal.sines(3), 0, 0
    for level, own in enumerate([*nodes, [0, 1]]):
        for start, end in pairwise(own):
            times, weights = start + (end - start) * literal.X, (end - start) * literal.W
            b = g(np.append(start, times)[:, None], literal.X) @ (literal.W * h[level] * h).T
            true = b[1:] * np.exp(-np.outer(1 - times, scheme.lam))
            ours = b[0] * scheme.resolvent(start, 1) if level < 2 else 0
            square += q[level] * (weights @ (true - ours) ** 2).sum()
            seen = (level < 2) * (weights @ true) ** 2 / (end - start)
            limit += q[level] * (weights @ true**2 - seen).sum()
    equation = Equation(covariance=q, diffusivity=0.1, noise="exp(-4*(x - t)**2)")
    error = exact_error(equation, Discretisation(3, nodes=nodes), tail=False)
    assert [error.final**2, error.final_limit**2] == pytest.approx([square, limit], rel=1e-7)


def test_white_noise_on_a_part_of_the_interval():
    """By Parseval, mode j gets the variance ∫ g² h_j² from all levels together."""
    j = np.arange(1, 2_000_001)
    rates = 2 * (np.pi * j) ** 2
    shares = 0.3 - np.sin(0.6 * np.pi * j) / (2 * np.pi * j)
    norm = (shares * -np.expm1(-rates) / rates).sum() + 0.3 / (2 * np.pi**2 * len(j))
    study = {"paths": 0, "equation": {"covariance": 1, "noise": "x < 0.3"}}
    errors, _ = convergence(study | {"convergence": {"J": [4, 8], "n": "J**2"}})
    misses = abs((errors["weak"] + errors["value"]) / norm - 1)
    assert (misses < 1e-4).all()
    assert set(errors[["exact_verdict", "limit_verdict"]].values.ravel()) == {"holds"}


@pytest.mark.system
@pytest.mark.parametrize(
    "keys",
    [
        {"noise_modes": 1, "noise": "1 + t*x"},
        {"kernel": "exp(-(x - x2)**2)", "boundary": "neumann"},
        {"noise_modes": ["x", "y*y"], "length": [1, 2], "boundary": "neumann"},
    ],
)
def test_sampled_errors_agree(keys):
    study = {"paths": 1000, "equation": {"diffusivity": 0.3} | keys}
    section = {"J": 2, "n": [2, 3]}
    exact, _ = convergence(study | {"paths": 0, "convergence": section})
    sampled, _ = convergence(study | {"convergence": section | {"reference": {"n": 384, "J": 24}}})
    assert set(exact["method"]) == {"exact"}
    assert set(exact[["exact_verdict", "limit_verdict"]].values.ravel()) == {"holds"}
    for name in ("final", "integrated", "value"):
        slack = 3.5 * sampled[f"{name}_se"] + 0.02 * sampled[name]  # the reference's own error
        assert (abs(sampled[name] - exact[name]) < slack).all()


def test_a_moving_jump_is_refused():
    with refused("noise", "not-separable", kind=NoExactValueError):
        exact_error(Equation(noise_modes=1, noise="x < t"), Discretisation(2, [4]))
