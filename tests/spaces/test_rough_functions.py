"""Functions of x that jump, peak or oscillate, against closed forms and adaptive quadrature."""

import numpy as np
import pytest
from numpy import cos, exp, pi, sin
from scipy.integrate import quad

from spde_core import (
    Discretisation,
    Equation,
    exact_regularity,
    simulate,
)
from spde_core.scheme.problem import Problem
from tests.helpers import HEAT, ratios, refused, spectral_functional, summary, warned

ON_THE_INTERVAL = {
    "(x > 0.49)*(x < 0.51)": (lambda x: 1.0 * (0.49 < x < 0.51), [0.49, 0.51]),
    "x*x - 0.6*x + 0.09 < 1e-8": (lambda x: 1.0 * (abs(x - 0.3) < 1e-4), [0.2999, 0.3001]),
    "exp(-((x - 0.3)/1e-4)**2)": (lambda x: exp(-1e8 * (x - 0.3) ** 2), [0.299, 0.3, 0.301]),
    "exp(1e5*(cos(6*x - 2) - 1))": (lambda x: exp(1e5 * (cos(6 * x - 2) - 1)), [0.33, 1 / 3, 0.34]),
    "floor(7*x) + (5*x)%1": (lambda x: 7 * x // 1 + 5 * x % 1, np.r_[1:7, 1.4, 2.8, 4.2, 5.6] / 7),
    "max(0, 1 - 50*abs(x - 0.7))": (lambda x: max(0, 1 - 50 * abs(x - 0.7)), [0.68, 0.7, 0.72]),
    "where(x < 0.2, 1, sign(x - 0.6))": (lambda x: 1 - 2 * (0.2 < x < 0.6), [0.2, 0.6]),
    "1 + cos(80*pi*x)": (lambda x: 1 + cos(80 * pi * x), None),
    "abs(x - 0.3)**-0.5": (lambda x: abs(x - 0.3) ** -0.5, [0.3]),
}
NEUMANN = {"boundary": "neumann", "damping": 1}
SPHERE = {"domain": "sphere", "damping": 1}
# The mean over the domain, which the constant first mode picks out.
MEANS = [
    ({"domain": "square", **NEUMANN}, "(abs(x - 0.5) < 0.01)*(y > 0.7)", 0.02 * 0.3),
    ({"domain": "square", **NEUMANN}, "exp(-((x - 0.4)**2 + (y - 0.7)**2)/1e-5)", pi * 1e-5),
    ({**NEUMANN, "domain": "square", "boundary": "periodic"}, "max(x, abs(y - 0.5)) < 0.2", 0.08),
    ({"domain": "cube", **NEUMANN}, "(x < 0.3)*(y < 0.3)*(z > 0.9)", 0.009),
    (SPHERE, "theta < 0.5", (1 - cos(0.5)) / 2),
    (SPHERE, "(z > 0.3)*(phi < 1)", 0.35 / (2 * pi)),
    (SPHERE, "exp(-((x - 0.6)**2 + (y - 0.48)**2 + (z - 0.64)**2)/1e-4)", 1e-4 / 4),
]


def first_step(J, quadrature=None, **keys):
    """The state before and after a unit step with no diffusion, and a unit increment of level 1."""
    equation = Equation(**{"covariance": [1], "noise": 0, "diffusivity": 1e-30} | keys)
    scheme = Discretisation(J, [1], quadrature=quadrature)
    before, after = simulate(equation, scheme, increments=[[[1.0]]])["coefficients"].values[0]
    return before, after * (1 + keys.get("damping", 0))


def assert_close(actual, expected, tolerance=1e-4):
    assert np.linalg.norm(actual - expected) < tolerance * np.linalg.norm(expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("formula", ON_THE_INTERVAL)
@pytest.mark.parametrize("J", [3, 64])
def test_on_the_interval(formula, J):
    function, breaks = ON_THE_INTERVAL[formula]
    modes = [0, 1, J - 1]

    def integrals(factor):
        def integrand(x, j):
            return function(x) * factor(x) * 2**0.5 * sin((j + 1) * pi * x)

        return [
            quad(integrand, 0, 1, (j,), points=breaks, limit=999, epsabs=1e-11)[0] for j in modes
        ]

    source, kick = integrals(lambda x: 1), integrals(lambda x: 2**0.5 * sin(pi * x))
    assert_close(first_step(J, initial=formula)[0][modes], source, 1e-6)
    assert_close(first_step(J, drift=formula)[1][modes], source)
    assert_close(first_step(J, noise=f"({formula})*cos(u)")[1][modes], kick)
    functional = spectral_functional(Equation(covariance=1), f"integral(({formula})*u)", J)
    assert_close(functional(np.eye(J)[:, modes]), source)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("keys", "formula", "mean"), MEANS)
def test_on_other_domains(keys, formula, mean):
    root_of_volume = (4 * pi) ** 0.5 if keys["domain"] == "sphere" else 1
    assert_close(first_step(2, initial=formula, **keys)[0][0], mean * root_of_volume, 1e-9)
    assert_close(first_step(2, drift=formula, **keys)[1][0], mean * root_of_volume)
    equation = Equation(covariance=[1], noise=formula, **keys)
    assert_close(exact_regularity(equation, Discretisation(1, [1])).rhs, mean**2)
    functional = spectral_functional(equation, f"integral(({formula})*u**2)", 1)
    assert_close(functional(np.ones((1, 1))), mean)


@pytest.mark.parametrize("keys", [{}, NEUMANN, {"domain": "square"}, SPHERE])
def test_every_check_holds_on_panels(keys, either_kernels):
    noise = (
        "(1 + u/4)*(theta < 1)*(phi > 2)"
        if "damping" in keys and "domain" in keys
        else "(1 + u/4)*(x < 0.3)"
    )
    sweep = {"J": 5, "schedule": [3, 3, 3, 3, 3, 3, 3, 3, 3, 2], "iota": 0.25}
    table = ratios({"paths": 400, "equation": HEAT | keys | {"noise": noise}, "sweep": sweep})
    assert set(table[["exact_verdict", "budget_verdict", "replay_verdict"]].values[0]) == {"holds"}
    assert table["quadrature_error"][0] < 1e-6


def test_a_refined_rule_keeps_the_draws():
    smooth, strip = (Equation(covariance=1, noise=g) for g in ("x", "floor(100*x)"))
    problems = [Problem(equation, Discretisation(4, [2])) for equation in (smooth, strip)]
    assert problems[0].nodes.count < problems[1].nodes.count / 4
    assert problems[0].conventions.batch_paths == problems[1].conventions.batch_paths


def test_a_given_quadrature_gets_edges_too():
    expected = 0.02 + sin(0.02 * pi) / pi
    assert_close(first_step(1, 200, noise="abs(x - 0.5) < 0.01")[1], expected, 1e-12)


DISC = "(x - 0.4)**2 + (y - 0.5)**2 < 0.04"


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"domain": "square", "noise": DISC}, 0.04 * pi),
        ({"domain": "square", "drift": "x < y"}, 0.5),
        ({"noise": lambda t, x, u: 1.0 * (abs(x - 0.5) < 0.01)}, 0.02),
        ({"noise": "u > 0", "initial": [0.3, 1]}, np.arccos(-0.3 / 2**0.5) / pi),
    ],
)
def test_what_cannot_be_resolved_is_reported(keys, expected):
    with warned("inaccurate-quadrature", "`(noise|drift)`") as caught:
        before, after = first_step(2, **NEUMANN | keys)
    reported = float(str(caught[0]).split()[-1].rstrip("."))
    assert abs((after - before)[0] / expected - 1) < 5 * reported


def test_studies_say_so_in_the_headline():
    study = {"paths": 8, "equation": HEAT | {"domain": "square", "noise": DISC}}
    for section in (
        {"sweep": {"J": 1, "n": 1}},
        {"convergence": {"J": 1, "n": [1, 2], "reference": {"n": 4}}},
    ):
        outcome = summary(study | section)
        assert "the integrals in space have a relative error" in outcome.headline[-1]
        assert any("raise `quadrature`" in note for note in outcome.notes)


@pytest.mark.parametrize(
    "keys",
    [
        {"initial": "1/abs(x - 0.3)"},
        {"initial": "1/(x - 0.3)"},
        {"drift": "tan(pi*x)"},
        {"noise": "u/x**4"},
        {"noise": "1/x", **NEUMANN},
        {"noise": "1/abs(x - y)", "domain": "square"},
        {"initial": "1/((x - 0.4)**2 + (y - 0.5)**2)", "domain": "square"},
        {"initial": "theta**-2", **SPHERE},
    ],
)
def test_an_infinite_integral_is_refused(keys):
    with refused(next(iter(keys)), "infinite-integral"):
        first_step(1, **keys)


def test_a_singularity_that_the_modes_cancel_is_not():
    expected = quad(lambda x: 2 * (sin(pi * x) / x) ** 2, 0, 1)[0]
    assert_close(first_step(1, noise="1/x**2")[1], expected, 1e-9)


def test_a_function_that_vanishes_along_a_line_is_not_called_infinite():
    initial = "sin(2*pi*x) + cos(2*pi*y/2) + cos(2*pi*(x + y/2))"
    equation = Equation(boundary="periodic", length=[1, 2], covariance=1, initial=initial)
    start = simulate(equation, Discretisation((3, 3), 1))["coefficients"][0, 0]
    assert (start**2).sum() == pytest.approx(3)
