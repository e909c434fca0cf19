"""Grids that crowd towards the end, grids from formulas, and the information limit."""

import json
from decimal import Decimal, localcontext
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad

from spde_core import Discretisation, Equation, exact_error, exact_regularity, simulate
from tests.helpers import ROOT, refused

ROWS = json.loads((ROOT / "tests" / "data" / "integrators.json").read_text())["terminal"]


def terminal(equation, L, n, **keys):
    keys = {"J": L, "grid": "terminal"} | keys
    return Discretisation.from_schedule(equation, "terminal", L=L, n=n, **keys)


def times(equation, scheme):
    return simulate(equation, scheme)["time"].to_numpy()


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"cost {row['cost']}")
def test_errors_of_a_separate_implementation(row):
    equation = Equation(**row["equation"])
    for name, final in row["final"].items():
        scheme = terminal(equation, row["L"], row["n"], integrator=name)
        error = exact_error(equation, scheme)
        assert scheme.steps.sum() == row["cost"]
        assert error.final == pytest.approx(final, rel=1e-6)
        assert error.final_limit == pytest.approx(row["final_limit"], rel=1e-6)


@pytest.mark.parametrize(
    "keys",
    [
        {"end_time": 7},
        {"domain": "square", "end_time": 0.01},
        {"domain": "sphere", "damping": 1},
        {"boundary": "periodic"},
    ],
)
def test_averaged_attains_the_limit(keys):
    equation = Equation(covariance="l**-2", **keys)
    best, implicit = (
        exact_error(equation, terminal(equation, 9, 6, integrator=name))
        for name in ("averaged", "implicit-euler")
    )
    assert best.final == pytest.approx(best.final_limit, rel=1e-9)
    assert implicit.final > implicit.final_limit == best.final_limit


@pytest.mark.parametrize("rate", [1e-300, 1e-12, 1e-5, 1, 700, 1e6, 1e9])
@pytest.mark.parametrize("end", [1, 50])
def test_nodes_and_errors_at_any_stiffness(rate, end):
    equation = Equation(eigenvalues=[rate / end], covariance=[1], end_time=end)
    scheme = Discretisation(1, [5], grid="terminal", integrator="averaged")
    with localcontext(prec=700):
        lam, T = Decimal(rate / end), Decimal(end)
        shares = [Decimal(i) / 5 for i in range(1, 6)]
        nodes = [0, *(T + (s + (1 - s) * (-lam * T / 3).exp()).ln() * 3 / lam for s in shares)]
        square = 0
        for a, b in pairwise(nodes):
            first, last = (-lam * (T - a)).exp(), (-lam * (T - b)).exp()
            square += (last**2 - first**2) / (2 * lam) - ((last - first) / lam) ** 2 / (b - a)
    np.testing.assert_allclose(times(equation, scheme), np.array(nodes, float), rtol=1e-14)
    error = exact_error(equation, scheme)
    assert error.final_limit == pytest.approx(float(square) ** 0.5, rel=1e-6, abs=1e-100)
    # The error is a difference of moments of the size of T, which limits its last digits.
    assert error.final**2 == pytest.approx(float(square), rel=1e-5, abs=1e-15 * end / (1 + rate))


def test_limit_for_noise_that_varies_in_time():
    lam, q, nodes = [2, 9, 30], [1, 0.5, 0.25], [[0, 0.3, 1], [0, 0.5, 0.9, 1]]
    square = 0
    for j in range(3):

        def k(r, power, j=j):
            return (np.cos(3 * r) * np.exp(-lam[j] * (1 - r))) ** power

        square += q[j] * quad(k, 0, 1, args=(2,))[0]
        for a, b in pairwise(nodes[j] if j < 2 else ()):
            square -= q[j] * quad(k, a, b, args=(1,))[0] ** 2 / (b - a)
    equation = Equation(eigenvalues=lam, covariance=q, noise="cos(3*t)")
    found = exact_error(equation, Discretisation(1, nodes=nodes)).final_limit
    assert found == pytest.approx(square**0.5, rel=1e-8)


def test_levels_share_a_grid_only_if_their_nodes_agree():
    square = Equation(covariance=1, domain="square")
    scheme = Discretisation(4, [3] * 4, grid="terminal")
    assert len(times(square, scheme)) == 2 + 2 * 3  # the second and third modes are twins
    assert len(times(Equation(covariance=1), scheme)) == 2 + 2 * 4


def test_half_holds_where_the_papers_bound_says_little():
    equation = Equation(covariance="l**-2", noise="1 + u/2")
    scheme = terminal(equation, 8, 8)
    assert simulate(equation, scheme).attrs["c_disc"] > 50
    assert exact_regularity(equation, scheme).ratio < 0.5


def test_formulas_for_the_nodes_and_the_steps():
    equation = Equation(covariance="l**-2", end_time=2, diffusivity=0.1)
    nodes = "T + 3/lam*log(s + (1 - s)*exp(-lam*T/3))"
    steps = "n*(q/lam)**(1/3)*(1 - exp(-lam*T/3))/((0.1*pi**2)**(-1/3)*(1 - exp(-0.2*pi**2/3)))"
    typed = Discretisation.from_schedule(equation, steps, J=6, L=6, n=9, grid={"nodes": nodes})
    np.testing.assert_allclose(times(equation, typed), times(equation, terminal(equation, 6, 9)))
    by_level = Discretisation(2, [2, 2], grid={"nodes": "(i/n)**l"})
    assert times(equation, by_level).tolist() == [0, 0.5, 1, 2]


@pytest.mark.parametrize(
    ("nodes", "refusal"),
    [
        ("s/2", ("grid.nodes", "bad-ends", "runs from 0 to 0.5")),
        ("s + sin(2*pi*s)", ("grid", "not-increasing")),
        ("s*u", ("grid.nodes", "unknown-name", "'u'")),
    ],
)
def test_bad_formulas_for_the_nodes(nodes, refusal):
    with refused(*refusal):
        simulate(Equation(covariance=1), Discretisation(2, [8], grid={"nodes": nodes}))


def test_errors_without_the_modes_past_j():
    equation, scheme = Equation(covariance=1), Discretisation(3, [8] * 3)
    whole, part = exact_error(equation, scheme), exact_error(equation, scheme, tail=False)
    past = (np.pi**2 / 6 - 1 - 1 / 4 - 1 / 9) / (2 * np.pi**2)
    assert whole.final**2 - part.final**2 == pytest.approx(past, rel=1e-7)
    assert whole.final_limit**2 - part.final_limit**2 == pytest.approx(past, rel=1e-7)
