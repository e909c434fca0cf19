"""Parameters that follow a scheme's J, L and n, against equations with the number typed in."""

import math

import numpy as np
import pytest

from spde_core import (
    Discretisation,
    Equation,
    NoExactValueError,
    exact_error,
    exact_regularity,
    simulate,
)
from spde_core.scheme.coarsening import with_longer_steps, with_sizes
from spde_core.scheme.problem import Problem
from spde_core.spaces.sizes import Size
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import validate_study
from tests.helpers import refused, results

PHI4 = {
    "domain": "square",
    "boundary": "periodic",
    "damping": 1,
    "covariance": 1,
    "drift": "-u**3 + 3*C*u",
    "end_time": 0.1,
}
RENORMALISED = PHI4 | {"parameters": {"C": "log(J)/(2*pi)"}}
EVERYWHERE = {
    "drift": "c*sin(u)",
    "noise": "1 + c*u",
    "initial": "c*x*(1 - x)",
    "covariance": "exp(-c*k)",
    "diffusivity": "c",
    "damping": "c",
}


def paths(keys, scheme):
    return simulate(Equation(**keys), scheme, paths=2, keep="final")["coefficients"].values


@pytest.mark.parametrize(("J", "count"), [(9, 9), ("3x5", 15)])
def test_phi_4_gets_the_constant_of_its_scheme(J, count):
    typed = PHI4 | {"parameters": {"C": math.log(count) / (2 * math.pi)}}
    scheme = Discretisation(J, 4)
    np.testing.assert_array_equal(paths(RENORMALISED, scheme), paths(typed, scheme))


@pytest.mark.parametrize("spatial", ["spectral", "differences", "elements"])
def test_j_l_and_n_are_the_counts_and_the_most_steps(spatial):
    keys = EVERYWHERE | {"end_time": "2*a"}
    following = {"c": "b + T/n", "b": "a*L/J", "a": 0.25}
    scheme = Discretisation(5, [2, 8, 4], spatial=spatial)
    typed = {"c": 0.25 * 3 / 5 + 0.5 / 8, "a": 0.25}
    ours, expected = (paths(keys | {"parameters": given}, scheme) for given in (following, typed))
    np.testing.assert_allclose(ours, expected, rtol=1e-13)


def test_a_schedule_and_an_exact_ratio_take_the_schemes_value():
    def steps_and_ratio(c):
        equation = Equation(**EVERYWHERE | {"drift": 0}, parameters={"c": c})
        scheme = Discretisation.from_schedule(equation, "optimal", J=4, L=4, n=32)
        return list(scheme.steps), exact_regularity(equation, scheme).ratio

    assert steps_and_ratio("4/J") == steps_and_ratio(1)


def test_the_probes_of_a_scheme_get_their_own_values():
    problem = Problem(Equation(**EVERYWHERE, parameters={"c": "J/n"}), Discretisation(8, 16))
    probes = with_longer_steps(problem, 2), with_sizes(problem, Size(2), Size(2), problem)
    assert [probe.equation.parameters["c"] for probe in (problem, *probes)] == [0.5, 1, 0.125]


@pytest.mark.parametrize(
    ("kind", "table", "column", "keys"),
    [
        ("sweep", "ratios", "lhs", {}),
        ("statistics", "statistics", "mean", {"observables": {"wick": "integral(u**2) - C"}}),
    ],
)
@pytest.mark.system
def test_each_case_of_a_study_has_its_value(kind, table, column, keys):
    def values(equation, J):
        study = {"equation": equation, "paths": 16, kind: keys | {"J": J, "n": 4}}
        return results(study).tables[table][column].tolist()

    typed = [values(PHI4 | {"parameters": {"C": math.log(J) / (2 * math.pi)}}, J) for J in (5, 9)]
    assert values(RENORMALISED, [5, 9]) == pytest.approx([*typed[0], *typed[1]], rel=1e-12)


DECAY = {"boundary": "neumann", "noise": 0, "initial": 1, "drift": "c", "parameters": {"c": "1/J"}}
"""Every scheme ends at the constant 1 + c."""


@pytest.mark.parametrize(
    "spatial", ["spectral", pytest.param("elements", marks=pytest.mark.system)]
)
def test_each_resolution_and_the_reference_have_their_values(spatial):
    section = {"J": [2, 4, 8], "n": 2, "reference": {"J": 32}, "spatial": spatial}
    section["functional"] = "integral(u) + 10*c"
    study = {"equation": DECAY | {"diffusivity": "c"}, "paths": 8, "convergence": section}
    table = results(study).tables["convergence"]
    differences = [1 / J - 1 / 32 for J in (2, 4, 8)]
    assert table["final"].tolist() == pytest.approx(differences)
    assert abs(table["weak"]).tolist() == pytest.approx([11 * gap for gap in differences])


@pytest.mark.system
def test_each_level_of_an_expectation_has_its_value():
    section = {"functional": "integral(u) + 10*c", "J": "2**(level + 1)", "n": 2, "tolerance": 0.2}
    table = results({"equation": DECAY, "expectation": section}).tables["levels"]
    assert table["mean"].cumsum().tolist() == pytest.approx((1 + 11 / table["J"]).tolist())


def test_a_study_shows_the_values_and_may_sweep_what_they_use():
    equation = PHI4 | {"parameters": {"C": "a*log(J)", "a": 1}}
    study = {"equation": equation, "sweep": {"J": [5, 9], "n": 2, "a": [1, 2]}}
    expansion = Expansion(validate_study(study))
    assert len(expansion.cases) == 4
    assert expansion.parameters_by_scheme[1] == (
        "With a = 2, the parameter C = a*log(J) follows each scheme: 3.21888 at J = 5; "
        "4.39445 at J = 9."
    )


def test_formulas_that_agree_at_some_sizes_still_name_different_cases():
    def identity(c, drift="c*u"):
        return Equation(covariance=1, drift=drift, parameters={"c": c}).identity()

    assert identity("J > 1000") != identity("J > 2000")
    assert identity("J > 1000") != identity("J > 1000", drift="c*u**2")


@pytest.mark.parametrize(
    ("key", "keys"),
    [
        ("end_time", {"end_time": "c"}),
        ("length", {"length": [1, "c"]}),
        ("correlation", {"covariance": None, "correlation": "exp(-r/c)"}),
        ("boundary", {"boundary": {"left": {"value": "c"}}}),
        ("diffusivity", {"boundary": {"left": {"flux": 1}}, "diffusivity": "c"}),
        ("initial_covariance", {"initial_covariance": "c"}),
        ("solution", {"noise": 0, "solution": "c*sin(pi*x)", "manufactured": True}),
        ("drift", {"noise": 0, "solution": "sin(pi*x)", "drift": "c", "manufactured": True}),
    ],
)
def test_what_schemes_share_cannot_follow_them(key, keys):
    with refused(key, "follows-the-scheme"):
        Equation(**{"covariance": 1} | keys, parameters={"c": "1/J"})


def test_circles_and_what_needs_one_equation_are_refused():
    with refused("parameters.a", "circular"):
        Equation(covariance=1, parameters={"a": "b", "b": "a + J"})
    with refused("sweep.n", "follows-the-scheme"):
        Expansion(validate_study({"equation": RENORMALISED, "sweep": {"J": 9, "n": "10*C"}}))
    equation = Equation(covariance="l**-2", damping="c", parameters={"c": "1/(J - 2)"})
    keys = {"covariance": "l**-c", "parameters": {"c": "2 + 1/J"}}
    with refused("convergence.cost", "follows-the-scheme"):
        Expansion(validate_study({"equation": keys, "convergence": {"cost": [100, 200]}}))
    with refused("parameters.c", "not-finite", "J = 2"):
        simulate(equation, Discretisation(2, 2))
    with refused("parameters", "no-exact-value", kind=NoExactValueError):
        exact_error(equation, Discretisation(4, 2))
    with refused("integrator", "unsupported", "convolutions"):
        simulate(equation, Discretisation(4, 2, integrator="accelerated"))
