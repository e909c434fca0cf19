"""erf, gamma and the Bessel functions, against SymPy and closed forms."""

import numpy as np
import pytest
import sympy
from scipy import special

from spde_core import Discretisation, Equation, simulate
from spde_core.formulas.derivatives import derivative
from spde_core.formulas.expression import Expression
from spde_core.formulas.trees import evaluate
from spde_core.formulas.wide_range import evaluate_widely
from spde_core.report.typesetting import typeset
from spde_core.spaces.sizes import Size
from tests.helpers import refused

MATERN = "2**(1 - nu)/gamma(nu)*(sqrt(2*nu)*{r}/0.2)**nu*besselk(nu, sqrt(2*nu)*{r}/0.2)"


@pytest.mark.parametrize(
    "text",
    [
        "erf(2*x)",
        "gamma(1 + x**2)",
        "besselj(0, 3*x)",
        "besselj(1.5, x)",
        "besselk(0.7, 2*x)",
        "-besselk(2, x/3)*cos(x)*x**3/(5*(1 + x))",
    ],
)
def test_values_and_two_derivatives_are_sympys(text):
    tree, formula = Expression("f", text, ["x"]).tree, sympy.sympify(text)
    for _ in range(3):
        expected = [float(formula.subs("x", x)) for x in (0.3, 1.7)]
        assert evaluate(tree, {"x": np.array([0.3, 1.7])}) == pytest.approx(expected, rel=1e-11)
        tree, formula = derivative(tree, "x"), formula.diff("x")


@pytest.mark.parametrize("nu", [0.3, 1, 2, 3.05, 40])
def test_a_matern_correlation_is_one_at_the_distance_zero(nu):
    formula = Expression("f", MATERN.format(r="r"), ["r"], {"nu": nu})
    assert formula({"r": np.array([0, 1e-100, 1e-30])}) == pytest.approx(1)


@pytest.mark.parametrize(("key", "r"), [("correlation", "r"), ("kernel", "abs(x - x2)")])
def test_a_matern_noise_has_the_variances_of_its_closed_form(key, r):
    closed = f"(1 + sqrt(3)*{r}/0.2)*exp(-sqrt(3)*{r}/0.2)"
    ours, expected = (
        Equation(**{key: text}, parameters={"nu": 1.5}).noise.variances(Size(8))
        for text in (MATERN.format(r=r), closed)
    )
    assert ours == pytest.approx(expected, rel=1e-8)


def test_a_quotient_of_gammas_has_a_value_where_they_overflow():
    tree = Expression("q", "gamma(l)/gamma(l + 2)", ["l"]).tree
    assert evaluate_widely(tree, {"l": 500.0}) == pytest.approx(1 / (500 * 501))


def test_steps_take_special_functions_of_the_state_as_they_take_callables():
    formulas = {"noise": "erf(u) + besselj(0, u)", "drift": "-gamma(2 + u**2)*besselk(1, 1 + x)"}
    callables = {
        "noise": lambda t, x, u: special.erf(u) + special.j0(u),
        "drift": lambda t, x, u: -special.gamma(2 + u**2) * special.k1(1 + x),
    }
    scheme = Discretisation(32, 4, quadrature=96, integrator="milstein")
    ours, expected = (
        simulate(Equation(covariance="l**-4", end_time=0.1, **keys), scheme, paths=8)
        for keys in (formulas, callables)
    )
    np.testing.assert_allclose(ours["coefficients"], expected["coefficients"], atol=1e-9)


def test_parameters_and_fields_keep_the_names_of_later_functions():
    named = {"gamma": 4, "erf": 2, "brownian": 3, "besselk": 5}
    assert Expression("f", "gamma*gamma(gamma) + erf + brownian*besselk", [], named)({}) == 41
    Equation(covariance="l**-gamma", parameters=named | {"solution": 1, "manufactured": 1})

    def paths(first, second):
        drift = {first: f"-{second}", second: f"erf({first})"}
        equation = Equation(fields=[first, second], drift=drift, covariance=1)
        return simulate(equation, Discretisation(4, 4), terms=False)["coefficients"].values

    np.testing.assert_array_equal(paths("gamma", "brownian"), paths("u", "v"))
    with refused("covariance", "unknown-name", "parameters"):
        Equation(covariance="l**-gamma")


def test_what_has_no_derivative_or_no_complex_value_is_refused():
    with refused("noise", "no-derivative", "order"):
        Equation(covariance=1, noise="besselj(u, 1)")
    with refused("equation", "no-derivative", "order"):
        Equation(covariance=1, drift="laplacian(besselj(x, 1))", boundary="neumann")
    with refused("drift", "not-for-complex"):
        Equation(covariance=1, drift="erf(i*u)")
    with refused("drift", "wrong-arguments"):
        Equation(covariance=1, drift="besselj(u)")


def test_the_report_writes_them_as_a_paper_would():
    assert typeset("gamma*gamma(nu)") == r"\gamma \, \Gamma\left(\nu \right)"
    assert typeset("besselk(1, r)") == r"K_{1}\left(r\right)"
    assert typeset("brownian(2) + brownian(1, 2)") == r"\beta_{2}(t) + \beta_{1, 2}(t)"
