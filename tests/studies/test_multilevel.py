"""Expectations by multilevel Monte Carlo, against closed forms and plain sampling."""

import math
import re

import numpy as np
import pytest

from benchmarks.adaptive import GILES, cost_exponent, giles
from benchmarks.in_memory import Computer
from spde_core import Discretisation, Equation, simulate
from spde_core.report.summary import Summary
from spde_core.running.planning.tasks import unsaid
from spde_core.scheme.integrators import INTEGRATORS
from spde_core.scheme.integrators.base import LinearIntegrator
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import validate_study
from tests import faults
from tests.helpers import HEAT, codes, example, noted, refused, results

TWO_MODES = {"eigenvalues": [1, 2], "covariance": [1, 0.5]}
TWO_MODES_MEAN = (1 - math.exp(-2)) / 2 + (1 - math.exp(-4)) / 8


def estimate(equation, computer=None, **section):
    found = results({"seed": 1, "equation": equation, "expectation": section}, computer=computer)
    return found.tables["expectation"], found.tables["levels"]


def giles_scheme_mean(cells):
    """E‖u‖² of the explicit differences, mode by mode."""
    j, steps = np.arange(1, cells), cells**2
    step = 0.25 / steps
    factor = 1 - step * 4 * cells**2 * np.sin(j * np.pi / (2 * cells)) ** 2
    weights = math.sqrt(2) * np.sin(np.pi * np.outer(j, j) / cells).sum(axis=1) / cells
    return (100 * weights**2 * step * (1 - factor ** (2 * steps)) / (1 - factor**2)).sum()


def test_giles_levels_have_their_closed_forms_and_rates():
    study = example("giles-multilevel")
    table, levels = estimate(study["equation"], **study["expectation"] | {"tolerance": 0.03})
    exact = np.diff([0, *(giles_scheme_mean(J + 1) for J in levels["J"])])
    assert (abs(levels["mean"] - exact) < 3.5 * levels["mean_se"]).all()
    (row,) = table.itertuples()
    assert abs(row.value - GILES) < 3.5 * row.value_se + row.bias
    assert row.bias >= abs(exact.sum() - GILES)
    assert row.rms_error <= 0.03
    assert (row.variance_rate, row.cost_rate) == pytest.approx((4, 3), abs=0.25)
    assert row.cost == (levels["paths"] * levels["cost"]).sum() < row.single_level_cost / 10
    assert set(levels["consistency_verdict"][1:]) == set(levels["replay_verdict"]) == {"holds"}


@pytest.mark.calibration
def test_giles_over_fifty_seeds():
    means = giles(50, [0.08, 0.04])
    assert (means["error"] <= means.index).all()
    means = giles(2, [0.024, 0.012, 0.006])
    assert cost_exponent(means) == pytest.approx(-2, abs=0.3)
    assert means["single_level_cost"].iloc[0] > 10 * means["cost"].iloc[0]


def test_a_nonlinear_equation_agrees_with_a_long_plain_run():
    equation = example("multilevel")["equation"]
    table, _ = estimate(equation, functional=["norm**2", "integral(x*u)"], tolerance=0.003)
    scheme = Discretisation(16, [256] * 16)
    run = simulate(Equation(**equation), scheme, paths=8000, seed=5, keep="final")
    final, j = run["coefficients"].values[:, 0], np.arange(1, 17)
    plain = [(final**2).sum(axis=1), final @ (-math.sqrt(2) * (-1.0) ** j / (np.pi * j))]
    for row, values in zip(table.itertuples(), plain, strict=True):
        spread = math.hypot(row.value_se, values.std() / math.sqrt(len(values)))
        assert abs(row.value - values.mean()) < 3.5 * spread + row.bias


@pytest.mark.parametrize(
    "integrator", [name for name, kind in INTEGRATORS.items() if issubclass(kind, LinearIntegrator)]
)
def test_every_linear_integrator_reaches_a_closed_form(integrator):
    (row,) = estimate(TWO_MODES, tolerance=0.01, integrator=integrator)[0].itertuples()
    assert row.tolerance_verdict == "reached"
    assert abs(row.value - TWO_MODES_MEAN) < 3.5 * row.value_se + row.bias


def test_the_others_do_too_over_a_swept_parameter():
    """One scalar motion makes u a geometric Brownian motion times its initial value."""
    equation = {"diffusivity": 0.01, "noise_modes": 1, "noise": "sigma*u", "initial": "sin(pi*x)"}
    section = {"sigma": [0.2, 0.4], "integrator": ["milstein", "splitting"]}
    table, _ = estimate(equation, tolerance=0.01, **section)
    exact = np.exp(table["sigma"] ** 2 - 0.02 * np.pi**2) / 2
    assert len(table) == 4
    assert (abs(table["value"] - exact) < 3.5 * table["value_se"] + table["bias"]).all()


@pytest.mark.parametrize(
    ("equation", "exact"),
    [
        (
            {"noise": 0, "initial": "sin(20*pi*x)", "diffusivity": 1e-4, "covariance": 1},
            math.exp(-0.08 * np.pi**2) / 2,
        ),
        pytest.param(
            TWO_MODES | {"noise": "sin(64*pi*t)"}, TWO_MODES_MEAN / 2, marks=pytest.mark.system
        ),
    ],
)
def test_default_levels_are_not_all_blind_to_a_feature(equation, exact):
    table, levels = estimate(equation, tolerance=0.01)
    assert table["value"].item() == pytest.approx(exact, abs=0.03)
    assert not levels["alarms"].any()


def test_a_probability():
    equation = {"eigenvalues": [1], "covariance": [1]}
    (row,) = estimate(equation, functional="norm > 1", tolerance=0.01)[0].itertuples()
    exact = math.erfc(1 / math.sqrt(1 - math.exp(-2)))
    assert abs(row.value - exact) < 3.5 * row.value_se + row.bias < 0.03
    unseen, _ = estimate(equation, functional="norm > 9", tolerance=0.01)
    assert noted(unseen["notes"].item(), "constant-sample")


ONE_GAUSSIAN = {"diffusivity": 0.1, "covariance": [1]}
VARIANCE = -math.expm1(-0.2 * math.pi**2) / (0.2 * math.pi**2)
RARE = math.erfc(2.3 / math.sqrt(2 * VARIANCE))


@pytest.mark.parametrize(
    ("functional", "tolerance", "exact"),
    [
        pytest.param("norm > 2.3", 1e-4, RARE, marks=pytest.mark.calibration),
        ("norm > 2.3", 4e-4, RARE),
        (lambda c: abs(c[:, 0]) > 2.3, 4e-4, RARE),
        ("norm**2 + 100*(norm > 2.3)", 0.02, VARIANCE + 100 * RARE),
    ],
)
def test_a_rare_event_is_sampled_until_it_can_be_trusted(functional, tolerance, exact):
    table, _ = estimate(ONE_GAUSSIAN, functional=functional, tolerance=tolerance, J=1, L=1)
    (row,) = table.itertuples()
    assert row.tolerance_verdict == "reached"
    assert abs(row.value - exact) < 3.5 * row.value_se + row.bias < 3.5 * tolerance


@pytest.mark.parametrize(("key", "most"), [("most_paths", 9000), ("most_cost", 2e6)])
def test_a_rare_event_names_the_limit_that_it_has_met(key, most):
    section = {"functional": "norm > 2.3", "tolerance": 2e-4, "J": 1, "L": 1, key: most}
    table, levels = estimate(ONE_GAUSSIAN, **section)
    assert table["tolerance_verdict"].item() == "not reached"
    assert f"`{key}`" in table["notes"].item()
    assert (levels["paths"].max() if key == "most_paths" else table["cost"].item()) > 0.9 * most


@pytest.mark.parametrize(
    ("functional", "comparison", "side", "verdict"),
    [
        ("norm**2 + 1e5*(norm > 2.8)", "norm > 2.8", "false", "not reached"),
        ("norm**2 + heaviside(9 - norm)", "(9 - norm) > 0", "true", "reached"),
        ("norm + max(norm, 9)", "norm > 9", "false", "reached"),
        ("norm + integral(x > 2) + integral(u**2 > 99)", "(u**2) > 99", "false", "reached"),
    ],
)
def test_a_comparison_that_never_changes_is_named(functional, comparison, side, verdict):
    table, _ = estimate(ONE_GAUSSIAN, functional=functional, tolerance=0.02, J=1, L=1)
    notes = table["notes"].item()
    assert noted(notes, "one-sided-comparison", f"`{re.escape(comparison)}`.* {side} ")
    assert codes(notes).count("one-sided-comparison") == 1
    assert table["tolerance_verdict"].item() == verdict


def test_a_weak_error_names_it_too_but_not_one_that_changes():
    section = {"J": 1, "n": [2, 4], "functional": "(norm > 0.5) + (norm > 9)"}
    found = results({"paths": 200, "equation": ONE_GAUSSIAN, "convergence": section})
    for notes in found.tables["convergence"]["notes"]:
        assert noted(notes, "one-sided-comparison", "`norm > 9`")
        assert "norm > 0.5" not in notes


@pytest.mark.parametrize(
    ("equation", "limits", "named"),
    [
        (TWO_MODES, {}, "most_paths"),
        (TWO_MODES, {"most_cost": 1e7}, "most_cost"),
        (TWO_MODES | {"noise": 0, "initial": [1]}, {"most_levels": 5}, "most_levels"),
    ],
)
def test_the_first_round_shows_what_is_out_of_reach(equation, limits, named):
    study = {"equation": equation, "expectation": {"tolerance": 1e-12} | limits}
    expansion, said = Expansion(validate_study(study)), set()
    assert unsaid(expansion.decisions, said) == []
    computer = Computer()
    for case in expansion.cases.values():
        computer.compute(case)
    expansion.decide(computer.so_far)
    (note,) = unsaid(expansion.decisions, said)
    assert note.code == "out-of-reach"
    assert "`tolerance` = 1e-12 " in note.text
    assert f"`{named}`" in note.text
    assert unsaid(expansion.decisions, said) == []
    if limits:
        promised = float(re.search(r"about (\S+) at best", note.text)[1])
        assert 0.5 < results(study).tables["expectation"]["rms_error"].item() / promised < 5


def test_a_tighter_tolerance_extends_the_paths_and_no_history_shows():
    shared = Computer()
    loose, _ = estimate(TWO_MODES, shared, tolerance=0.03)
    first = {name: batches[0] for name, batches in shared.batches.items()}
    tight, _ = estimate(TWO_MODES, shared, tolerance=0.008)
    assert all(shared.batches[name][0] is batch for name, batch in first.items())
    assert tight.equals(estimate(TWO_MODES, tolerance=0.008)[0])
    assert loose.equals(estimate(TWO_MODES, shared, tolerance=0.03)[0])


@pytest.mark.parametrize(
    ("limit", "code", "advice"),
    [
        ({"most_levels": 2}, "level-limit", "`most_levels`"),
        ({"n": [2, 4, 8]}, "level-limit", "Lengthen the lists"),
        ({"most_paths": 2000}, "path-limit", "`most_paths`"),
        ({"most_cost": 3e6}, "cost-limit", "`most_cost`"),
    ],
)
def test_a_limit_is_named_and_the_estimate_is_still_given(limit, code, advice):
    found = results({"equation": TWO_MODES, "expectation": {"tolerance": 1e-4, **limit}})
    (row,) = found.tables["expectation"].itertuples()
    assert (row.tolerance_verdict, noted(row.notes, code, advice)) == ("not reached", True)
    assert abs(row.value - TWO_MODES_MEAN) < 3.5 * row.value_se + 1.5 * row.bias < 0.4
    answer, tally, *_ = Summary.of(found).headline
    assert answer.endswith("misses the tolerance.")
    assert "has not reached the tolerance" in tally


def test_an_infinite_expectation_is_never_reached():
    (row,) = estimate(
        {"eigenvalues": "l", "covariance": 1},
        tolerance=0.05,
        n=2,
        J="4**level",
        integrator="accelerated",
    )[0].itertuples()
    assert (row.tolerance_verdict, row.bias) == ("not reached", math.inf)
    assert noted(row.notes, "rough-noise", "is infinite")


def test_a_size_that_stays_is_named():
    table, _ = estimate(HEAT, tolerance=0.05, J=4)
    assert noted(table["notes"].item(), "unrefined-size", "J = 4 and L = 4")


def test_the_checks_catch_planted_faults(monkeypatch):
    def verdicts():
        levels = estimate(TWO_MODES, tolerance=0.02, most_levels=3)[1]
        return {
            name for name in levels if name.endswith("verdict") and "violated" in set(levels[name])
        }

    assert verdicts() == set()
    with monkeypatch.context() as patch:
        faults.one_stream_for_all_levels(patch)
        assert "stream_verdict" in verdicts()
    faults.louder_coarse_level(monkeypatch)
    assert verdicts() == {"consistency_verdict", "replay_verdict"}


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"tolerance": 0}, ("expectation.tolerance", "not-allowed")),
        ({"functional": "u**2"}, ("expectation.functional", "not-a-number", r"integral\(u\*\*2\)")),
        ({"n": 16, "J": 4}, ("expectation.n", "repeated", "level 1 has the same")),
        ({"J": "16/2**level"}, ("expectation.J", "too-coarse", "it falls")),
        (
            {"n": "4*2**level", "J": 32, "integrator": "explicit-euler"},
            ("expectation.n", "unstable"),
        ),
        ({"schedule": [4, 2]}, ("expectation.schedule", "conflict")),
        ({"most_levels": 1}, ("expectation.most_levels", "one-level")),
    ],
)
def test_bad_sections(keys, refusal):
    with refused(*refusal):
        Expansion(validate_study({"equation": HEAT, "expectation": {"tolerance": 0.1} | keys}))
