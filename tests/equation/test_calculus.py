"""Stratonovich noise, and integrators of either calculus."""

import numpy as np
import pytest

from spde_core import Discretisation, Equation, simulate
from spde_core.report.statement import Statement
from spde_core.scheme.integrators import INTEGRATORS, make_integrator
from spde_core.studyfile.sections import EquationSection
from tests.helpers import (
    HEAT,
    all_noted,
    convergence,
    noted,
    ratios,
    refused,
    results,
    verdicts,
    warned,
)

STRATONOVICH = {"calculus": "stratonovich"}
SCALAR = {"diffusivity": 0.02, "noise_modes": ["1"], "noise": "u", "initial": [1, 0.5]}
TRANSPORT = {"boundary": "periodic", "length": "2*pi", "noise_modes": ["1"], "noise": "u_x/2"}


def order_against(true, equation, J, name, fine, steps):
    errors = []
    for n in steps:
        increments = [fine.reshape(len(fine), n, -1).sum(axis=2)]
        run = simulate(
            equation,
            Discretisation(J, [n], integrator=name),
            increments=increments,
            keep="final",
            terms=False,
        )
        errors.append(np.linalg.norm(run["coefficients"].values[:, 0] - true, axis=1))
    # The mean of the logarithms has the same slope, and no heavy tail.
    slopes = -np.polyfit(np.log(steps), np.log(np.maximum(errors, 1e-300)), 1)[0]
    return slopes.mean(), slopes.std() / len(slopes) ** 0.5, np.max(errors[-1])


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize(
    "name", [own for own in INTEGRATORS if own not in ("accelerated", "splitting")]
)
def test_orders_against_the_geometric_brownian_motion(name, calculus):
    fine = np.random.default_rng(1).normal(0, 128**-0.5, (400, 128))
    growth = np.exp(fine.sum(axis=1, keepdims=True) - (calculus == "ito") / 2)
    true = growth * [1, 0.5] * np.exp(-0.02 * (np.pi * np.array([1, 2])) ** 2)
    equation = Equation(**SCALAR, calculus=calculus)
    order, standard_error, _ = order_against(true, equation, 2, name, fine, [16, 128])
    assert order == pytest.approx(make_integrator(name).order, abs=0.04 + 3 * standard_error)


@pytest.mark.parametrize(
    ("name", "calculus"),
    [("milstein", "ito"), *((own, "stratonovich") for own in ("milstein", "heun", "midpoint"))],
)
def test_the_first_order_under_one_transport_noise(name, calculus):
    """The solution is the heat flow, moved by W/2. Itô's noise takes 1/8 from the diffusivity."""
    fine = np.random.default_rng(2).normal(0, 128**-0.5, (200, 128))
    shift, decay = fine.sum(axis=1) / 2, np.exp(-0.25 + (calculus == "ito") / 8)
    true = decay * np.column_stack([0 * shift, np.cos(shift), np.sin(shift)])
    equation = Equation(**TRANSPORT, diffusivity=0.25, initial=[0, 1, 0], calculus=calculus)
    order, standard_error, error = order_against(true, equation, 3, name, fine, [16, 128])
    assert order == pytest.approx(1, abs=0.04 + 3 * standard_error)
    assert error < 0.01


@pytest.mark.parametrize("spatial", ["spectral", "differences"])
def test_midpoint_keeps_the_norm_under_transport(spatial):
    equation = Equation(**TRANSPORT | STRATONOVICH, diffusivity=1e-300, initial="exp(sin(x))")
    drifts = {}
    for name in ("midpoint", "heun"):
        run = simulate(
            equation,
            Discretisation(17, 8, integrator=name, spatial=spatial),
            increments=[np.full((2, 8), 0.4)],
        )
        norms = np.linalg.norm(run["coefficients"], axis=2)
        drifts[name] = abs(norms / norms[0, 0] - 1).max()
    assert drifts["midpoint"] < 1e-11 < 1e-5 < drifts["heun"]


@pytest.mark.parametrize(
    ("keys", "J", "correction"),
    [
        ({"covariance": [1, 0.5]}, 4, "(2*sin(pi*x)**2 + sin(2*pi*x)**2)"),
        ({"covariance": [1, 1, 1], "boundary": "periodic"}, 64, "3"),
        ({"covariance": [2, 1, 1, 1], "domain": "sphere"}, 9, "5/(4*pi)"),
        ({"noise_modes": ["x", "y"], "domain": "square"}, (4, 3), "(x**2 + y**2)"),
    ],
)
@pytest.mark.parametrize("name", ["tamed-etd", "crank-nicolson", "drift-implicit"])
def test_the_conversion_is_the_correction_typed_out(keys, J, correction, name):
    keys = keys | {"diffusivity": 0.1, "noise": "cos(u)", "initial": "x"}
    typed = Equation(**keys, drift=f"t - sin(u)*cos(u)*{correction}/2")
    scheme = Discretisation(J, 3, integrator=name, quadrature=128 if J == 64 else 40)
    increments = list(np.random.default_rng(0).normal(0, 0.5, (typed.noise.most_levels, 8, 3)))
    expected = simulate(typed, scheme, increments=increments)["coefficients"]
    for noise in ("cos(u)", lambda t, x, u: np.cos(u)):
        equation = Equation(**keys | STRATONOVICH | {"noise": noise}, drift="t")
        found = simulate(equation, scheme, increments=increments)["coefficients"]
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_root_of_the_noise_has_no_correction():
    equation = Equation(covariance=[1], noise="1 + sqrt(abs(u))", **STRATONOVICH)
    run = simulate(equation, Discretisation(2, 2), increments=[np.ones((8, 2))], terms=False)
    np.testing.assert_allclose(run["coefficients"][0, 1], [1 / (1 + np.pi**2 / 2), 0], atol=1e-6)


def test_both_calculi_share_a_study_and_its_reference():
    names = ["implicit-euler", "milstein", "heun", "midpoint"]
    section = {"integrator": names, "J": 2, "n": [8, 16, 32], "reference": {"n": 512}}
    equation = SCALAR | STRATONOVICH | {"noise": "u/2"}
    errors, orders = convergence({"paths": 500, "equation": equation, "convergence": section})
    for name in names:
        fit = orders.loc[(name, "final", "n")]
        assert fit["order"] == pytest.approx(
            make_integrator(name).order, abs=0.1 + 3 * fit["order_se"]
        )
        assert not noted(fit["notes"], "error-floor")
    assert verdicts(errors) == {"holds"}


@pytest.mark.parametrize(("spatial", "has_floor"), [("spectral", True), ("differences", False)])
def test_it_says_when_few_modes_keep_the_calculi_apart(spatial, has_floor):
    equation = {"diffusivity": 0.01, "covariance": [0.2] * 3, "noise": "sin(2*u)", "initial": [1]}
    section = {"integrator": "heun", "J": 3, "n": [16, 32], "spatial": spatial}
    section["reference"] = {"n": 512, "integrator": "milstein"}
    _, orders = convergence({"paths": 100, "equation": equation, "convergence": section})
    assert (
        noted(orders.loc[("heun", "final", "n"), "notes"], "error-floor", "from `J`") == has_floor
    )


def test_a_sweep_has_the_theorem_and_the_budget_but_no_corollary():
    equation = HEAT | STRATONOVICH | {"noise": "1 + u/4"}
    table = ratios({"paths": 2000, "equation": equation, "sweep": {"J": 4, "schedule": [5, 3, 2]}})
    assert verdicts(table) == {"holds"}
    assert set(table[["corollary_verdict", "exact_verdict"]].values[0]) == {"not applicable"}


def test_transport_noise_in_studies_that_name_no_reference_or_sizes():
    equation = TRANSPORT | STRATONOVICH | {"diffusivity": 0.25, "initial": [0, 1, 0]}
    section = {"integrator": "heun", "functional": "integral(u*sin(x))", "tolerance": 0.03}
    row = results({"equation": equation, "expectation": section}).tables["expectation"].iloc[0]
    assert row["value"] == pytest.approx(np.pi**0.5 * np.exp(-0.25 - 1 / 8), abs=0.09)


@pytest.mark.parametrize(
    ("keys", "name", "message"),
    [
        ({"covariance": 1} | STRATONOVICH, "etd", "`calculus: ito`"),
        ({"covariance": "1/l"} | STRATONOVICH, "heun", "`calculus: ito`"),
        ({"noise_modes": "sin(l*pi*x)"} | STRATONOVICH, "heun", "`calculus: ito`"),
        ({"covariance": 1}, "midpoint", "^midpoint.*such as etd"),
    ],
)
def test_a_correction_without_a_limit_is_warned_of(keys, name, message):
    with warned("unbounded-correction", message):
        simulate(Equation(**keys, noise="u/9"), Discretisation(2, 4, integrator=name))
    section = {"J": 2, "n": [2, 4], "integrator": name, "reference": {"n": 8}}
    errors, _ = convergence(
        {"paths": 8, "equation": keys | {"noise": "u/9"}, "convergence": section}
    )
    assert all_noted(errors, "unbounded-correction", message)
    simulate(Equation(**keys, noise=0.1), Discretisation(2, 4, integrator=name))


def test_the_report_states_the_calculus():
    for given, name in [({}, "Itô"), ({"calculus": "Itô"}, "Itô"), (STRATONOVICH, "Stratonovich")]:
        statement = Statement.of(EquationSection(covariance="1", noise="u", **given))
        assert (statement.calculus, r"\circ" in statement.equations[0]) == (name, name != "Itô")


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"calculus": "backward"}, ("calculus", "unknown", "Use ito or stratonovich")),
        (
            STRATONOVICH | {"noise_matrix": lambda t, c: c},
            ("calculus", "no-derivative", "state the equation in Itô's form"),
        ),
    ],
)
def test_refusals(keys, refusal):
    with refused(*refusal):
        Equation(covariance=1, **keys)
