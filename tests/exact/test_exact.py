from fractions import Fraction
from itertools import pairwise, product

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import zeta

from spde_core import (
    Discretisation,
    Equation,
    NoExactValueError,
    exact_error,
    exact_regularity,
    simulate,
)
from spde_core.exact import ratios as moments
from spde_core.exact.tails import tail
from spde_core.scheme.problem import Problem
from tests import literal
from tests.helpers import HEAT, NONLINEAR, example, ratios, refused, warned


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


@pytest.mark.system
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
        with refused("noise", "no-exact-value", kind=NoExactValueError):
            function(Equation(**HEAT, **keys), Discretisation(2, [2]))


def test_drift_leaves_the_ratio_exact_but_not_the_errors():
    scheme, drifting = Discretisation(3, [4, 3]), Equation(**HEAT, drift="u - u**3")
    assert exact_regularity(drifting, scheme) == exact_regularity(Equation(**HEAT), scheme)
    with refused("drift", "no-exact-value", kind=NoExactValueError):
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
    with refused("covariance", "divergent", kind=NoExactValueError):
        exact_error(Equation(domain="square", covariance=1), Discretisation(2, [2]))


@pytest.mark.parametrize(
    ("noise", "g", "breaks", "tolerance"),
    [
        ("t < 1/3", lambda t: 1.0 * (t < 1 / 3), [1 / 3], 1e-10),
        ("(t > 0.4)*(t < 0.401)", lambda t: 1.0 * (0.4 < t < 0.401), [0.4, 0.401], 1e-10),
        (
            "exp(-1e8*(t - 0.3)**2)",
            lambda t: np.exp(-1e8 * (t - 0.3) ** 2),
            [0.299, 0.3, 0.301],
            1e-9,
        ),
        ("sin(900*t)", lambda t: np.sin(900 * t), [], 1e-9),
        ("(1 - t)**-0.25", lambda t: (1 - t) ** -0.25, [], 1e-6),
        ("(t > 0)*t**-0.25", lambda t: t and t**-0.25, [], 1e-6),
    ],
)
def test_noise_that_is_rough_in_time(noise, g, breaks, tolerance):
    n, total = 16, 0
    for i in range(n):
        gain, inside = g(i / n) * (1 + 1 / n) ** (i - n), [b for b in breaks if i < b * n < i + 1]
        total += quad(
            lambda t, gain=gain: (np.exp(t - 1) * g(t) - gain) ** 2,
            *(i / n, (i + 1) / n),
            points=inside or None,
            epsabs=1e-14,
            limit=500,
        )[0]
    error = exact_error(
        Equation(eigenvalues=[1], covariance=[1], noise=noise), Discretisation(1, [n])
    )
    assert error.final == pytest.approx(total**0.5, rel=tolerance)
    assert abs(error.final / total**0.5 - 1) < max(error.tail_accuracy, 1e-9) < 1e-4


def test_noise_with_many_seasons_in_the_tail():
    equation = Equation(
        eigenvalues=[1e-6] * 2, covariance=[0, 1], noise="sin(2*pi*t)", end_time=320
    )
    expected = (-np.expm1(-640e-6) / 4e-6) ** 0.5
    assert exact_error(equation, Discretisation(1, [4])).final == pytest.approx(expected, rel=1e-9)


def test_noise_that_is_not_square_integrable():
    with refused("noise", "not-integrable", " infinite near t = 1", kind=NoExactValueError):
        exact_error(Equation(covariance=[1], noise="(1 - t)**-0.5"), Discretisation(1, [8]))


def lattice_error(covariance, reach):
    """The final error on the cube with no modes to speak of: Σ q / (2λ) over whole vectors."""
    squares = np.arange(1, reach) ** 2
    counts = np.bincount((squares[:, None] + squares).ravel())
    plane = np.flatnonzero(counts)
    terms = (counts[plane] @ (covariance(plane + z) / (plane + z)) for z in squares)
    return (sum(terms) / (2 * np.pi**2)) ** 0.5


def test_tails_that_settle_late():
    short = Equation(domain="cube", covariance="(k > 2)*exp(-(k/100)**2)")
    expected = lattice_error(lambda k2: (k2 > 4) * np.exp(-k2 / 1e4), 450)
    assert exact_error(short, Discretisation(1, [1])).final == pytest.approx(expected, rel=1e-5)
    # Σ (1 − e^{−2λ}) / (2λ) is then nearly its integral over j, less half of the term at j = 0.
    slow = Equation(covariance="l > 1", diffusivity=1e-12)
    expected = ((2 * np.pi * 1e-12) ** -0.5 - 1.5) ** 0.5
    assert exact_error(slow, Discretisation(1, [1])).final == pytest.approx(expected, rel=1e-6)


def test_a_tail_that_has_not_settled_is_noted():
    equation = Equation(domain="cube", covariance="(k > 2)*(k < 300)")
    with warned("inaccurate-tail", "`tail_accuracy`"):
        error = exact_error(equation, Discretisation(1, [1]))
    expected = lattice_error(lambda k2: (k2 > 4) * (k2 < 300**2), 300)
    assert abs(error.final / expected - 1) < 3 * error.tail_accuracy < 0.02


@pytest.mark.parametrize(
    "covariance", ["2**l/3**l", "exp(l*log(2))/(1.5*cosh(l*log(3))*4/3 - 3**-l)"]
)
def test_a_covariance_whose_parts_overflow(covariance):
    errors = (
        exact_error(Equation(covariance=q), Discretisation(2, [4, 4]))
        for q in (covariance, "(2/3)**l")
    )
    assert next(errors).final == pytest.approx(next(errors).final, rel=1e-12)


def test_tails_do_not_depend_on_what_was_summed_before():
    """Σ_{j>J} j^−2 (1 − e^{−2λ})/(2λ) with λ = (πj)² is ζ(4, J + 1)/(2π²), as e^{−2λ} is tiny."""
    equations = {size: Equation(covariance=f"{size}*l**-2") for size in (1, 3)}
    for size, J in [(1, 8), (1, 2), (3, 2), (1, 8)]:
        final = tail(equations[size], np.arange(J)).value[0]
        assert final == pytest.approx(size * zeta(4, J + 1) / (2 * np.pi**2), rel=1e-9)
