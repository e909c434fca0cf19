from fractions import Fraction
from itertools import pairwise, product

import numpy as np
import pytest
from scipy.special import zeta

from spde_core import (
    Discretisation,
    Equation,
    NoExactValueError,
    exact_error,
    exact_regularity,
    simulate,
)
from spde_core.analysis import exact_regularity as moments
from spde_core.scheme.problem import Problem
from tests import literal
from tests.studies import HEAT, NONLINEAR, example, ratios


@pytest.mark.parametrize("costs", [(0, 1), (1, 0)], ids=["through nodes", "through levels"])
def test_affine_means_equal_an_average_over_all_signs(costs, monkeypatch):
    """Each term is quadratic in each increment, so increments of ±√Δt give its exact mean."""
    monkeypatch.setattr(moments, "_route_costs", lambda *_: costs)
    equation = Equation(**HEAT, noise="x*t + (2 - x)*cos(t)*u")
    nodes = [[0, 0.2, 0.5, 0.7, 1], [0, 0.4, 0.7, 1], [0, 0.4, 0.7, 1]]
    scheme = Discretisation(4, nodes=nodes)
    signs = np.split(np.array(list(product([-1, 1], repeat=10))), [4, 7], axis=1)
    increments = [sign * np.sqrt(np.diff(level)) for sign, level in zip(signs, nodes, strict=True)]
    run = simulate(equation, scheme, increments=increments, iota=0.3).drop_dims("time").mean("path")
    exact = moments.exact_terms(Problem(equation, scheme), np.array([0.3]))[:, 0]
    np.testing.assert_allclose([run[name] for name in run], exact, rtol=1e-11)
    spent = 2 * run["lhs"] + run["terminal"] + run["dissipation"] + run["waiting"]
    assert float(spent) == pytest.approx(float(run["rhs"]), rel=1e-12)


def test_large_diagonal_case_against_geometric_sums():
    size = 4096
    exact = exact_regularity(
        Equation(covariance="l**-2"), Discretisation(size, [size] * size), 0.25
    )
    j = np.arange(1, size + 1)
    lam, z = (np.pi * j) ** 2, (np.pi * j) ** 2 / size
    gap = z * (2 + z)
    sums = (size + np.expm1(-2 * size * np.log1p(z)) / gap) / gap
    assert exact.lhs == pytest.approx((lam**1.5 / j**2 * sums).sum() / size**2, rel=1e-10)


def test_sharpness_study():
    study = example("sharpness")
    study["sweep"]["n"] = [16, 4096]
    table = ratios(study)
    assert {1, 10, 1000} <= set(table["c_disc"])
    assert (table["ratio"] <= table["max_weight"]).all()
    assert (table["max_weight"] < 0.5).all()
    finest = table[(table["n"] == 4096) & table["c_disc"].isin([1, 10, 1000])]
    assert (finest["ratio"] > 0.499).all()


@pytest.mark.parametrize(
    "keys", [{"noise": NONLINEAR}, {"noise": "u", "drift": "u"}, {"noise": lambda t, x, u: u}]
)
def test_no_exact_value(keys):
    for function in (exact_regularity, exact_error):
        with pytest.raises(NoExactValueError, match=r"^noise: "):
            function(Equation(**HEAT, **keys), Discretisation(2, [2]))


def test_drift_leaves_the_ratio_exact_but_not_the_errors():
    scheme, drifting = Discretisation(3, [4, 3]), Equation(**HEAT, drift="u - u**3")
    assert exact_regularity(drifting, scheme) == exact_regularity(Equation(**HEAT), scheme)
    with pytest.raises(NoExactValueError, match=r"^drift: "):
        exact_error(drifting, scheme)


def test_errors_with_time_dependent_noise_against_double_quadrature():
    q, xi, lam = (
        [1, 0.5, 0.3, 0.2],
        np.array([1, -0.5, 0.3, 0.4]),
        0.2 * (np.pi * np.arange(1, 5)) ** 2,
    )
    nodes = [[Fraction(i, n) for i in range(n + 1)] for n in (3, 2)]
    slow = literal.Scheme(0.2, 3, q[:2], nodes)
    roots, weights = np.polynomial.legendre.leggauss(14)

    def integral(function, end):
        edges = [float(t) for t in slow.tau if t < end] + [end]
        return sum(
            (b - a) / 2 * weight * function(a + (b - a) * (root + 1) / 2)
            for a, b in pairwise(edges)
            for root, weight in zip(roots, weights, strict=True)
        )

    def g(t):
        return np.cos(3 * t)

    def squared_error(t):
        held = np.append(slow.resolvent(0, max(node for node in slow.tau if node <= t)), 0)

        def kernel(s):
            true = np.sqrt(q) * np.exp(-lam * (t - s)) * g(s)
            return ((true - [slow.gain(mode, t, s, g) for mode in range(4)]) ** 2).sum()

        return ((np.exp(-lam * t) - held) ** 2) @ xi**2 + integral(kernel, t)

    equation = Equation(diffusivity=0.2, covariance=q, noise="cos(3*t)", initial=xi)
    error = exact_error(equation, Discretisation(3, [3, 2]))
    assert error.final**2 == pytest.approx(squared_error(1.0), rel=1e-9)
    assert error.integrated**2 == pytest.approx(integral(squared_error, 1.0), rel=1e-9)


@pytest.mark.parametrize("gamma", [0, -0.5, 2])
@pytest.mark.parametrize("noise", ["t > 0", "1"])
def test_infinite_tails_against_zeta(gamma, noise):
    """Every mode is stiff, so mode j has the variance q_j / (2λ_j) and the scheme gives about 0."""
    equation = Equation(diffusivity=1e12, covariance=f"l**-({gamma})", noise=noise)
    error = exact_error(equation, Discretisation(2, [1]))
    assert error.final**2 == pytest.approx(zeta(2 + gamma) / (2e12 * np.pi**2), rel=1e-8, abs=0)
    assert error.tail_accuracy < 1e-8


def test_tail_of_the_initial_value():
    """For ξ = 1 and no noise, ∫‖X‖² dt = Σ_odd 8/(πj)² / (2λ_j) = 1/(24κ), once all has decayed."""
    equation = Equation(diffusivity=50, covariance=0, initial=1)
    error = exact_error(equation, Discretisation(1, nodes=[[0, 1e-30, 1]]))
    first = 8 / np.pi**2
    held = first * (1 - 2 / (50 * np.pi**2))
    assert error.integrated**2 - held == pytest.approx(1 / (24 * 50), rel=1e-8)


def test_divergent_errors_are_refused():
    with pytest.raises(NoExactValueError, match=r"covariance: .* diverges"):
        exact_error(Equation(domain="square", covariance=1), Discretisation(2, [2]))
