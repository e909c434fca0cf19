"""Sizes per side in every kind of study."""

import numpy as np
import pytest

from spde_core import (
    Discretisation,
    Equation,
    conventions,
    exact_error,
    open_results,
    run_study,
)
from spde_core.scheme.problem import Problem
from tests import faults
from tests.helpers import convergence, ratios, refused, results, verdicts

PLANE = {"length": [1, 2], "diffusivity": 0.1, "covariance": "l**-2", "initial": [0.5, 0.2]}
NONLINEAR = PLANE | {"noise": "cos(u)", "drift": "u - u**3"}


@pytest.mark.system
@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
def test_a_sweep_passes_every_check_with_exact_and_with_probed_terms(boundary):
    sweep = {
        "J": ["4x6", "18x16"],
        "n": 6,
        "schedule": ["uniform", "dyadic"],
        "spatial": ["spectral", "fd"],
    }
    table = ratios({"paths": 600, "equation": NONLINEAR | {"boundary": boundary}, "sweep": sweep})
    assert verdicts(table) == {"holds"}
    assert set(zip(table["J"], table["J_sides"], table["L_sides"], strict=True)) == {
        (24, "4x6", "4x6"),
        (288, "18x16", "18x16"),
    }


def test_a_sampled_rhs_lets_the_budget_see_a_wrong_noise(monkeypatch):
    faults.louder_kicks(1.1)(monkeypatch)
    table = ratios({"paths": 2000, "equation": NONLINEAR, "sweep": {"J": "17x16", "n": 8}})
    assert table["budget_verdict"][0] == "violated"


@pytest.mark.parametrize(
    "fault", [faults.wrong_regrouping, faults.wrong_window, faults.louder_samples_of_rhs]
)
def test_the_replay_sees_the_code_of_a_large_result(fault, monkeypatch):
    study = {
        "paths": 2,
        "equation": NONLINEAR | {"boundary": "periodic"},
        "sweep": {"J": "32x161", "n": 2},
    }
    study["convergence"] = {"J": "32x161", "n": [1, 2], "reference": {"n": 4}}
    assert ratios(study)["replay_verdict"][0] == "holds"
    fault(monkeypatch)
    assert ratios(study)["replay_verdict"][0] == "violated"
    if fault is not faults.louder_samples_of_rhs:
        assert set(convergence(study)[0]["replay_verdict"]) == {"violated"}


@pytest.mark.parametrize(
    "more", [{}, {"integrator": "accelerated"}, {"schedule": "dyadic"}], ids=str
)
def test_resolutions_share_the_motions_of_their_modes(more):
    """On other motions, the sampled errors would be far above the exact ones."""
    section = {"J": ["1x3", "2x6"], "n": [8, 16], **more}
    study = {"paths": 500, "equation": PLANE | {"covariance": "l**-3"}, "convergence": section}
    exact = convergence(study)[0]
    section["reference"] = {"J": "6x16", "n": 256, "integrator": "accelerated"}
    sampled = convergence(study)[0]
    assert verdicts(exact) == verdicts(sampled) == {"holds"}
    assert set(sampled["reference_J_sides"]) == {"6x16"}
    allowed = 3.5 * sampled["final_se"] + 0.02 * exact["final"]  # the reference lacks some modes
    assert (abs(sampled["final"] - exact["final"]) < allowed).all()


def test_terminal_grids_follow_the_eigenvalue_of_each_level():
    equation = Equation(**PLANE)
    by_sides, by_count = (
        Problem(equation, Discretisation(J, 3, grid="terminal")) for J in [(3, 2), 20]
    )
    assert by_sides.scheme.levels.tolist() != list(range(6))
    for place, level in enumerate(by_sides.scheme.levels):
        ours, theirs = (
            own.timeline.times[own.timeline.positions[own.scheme.group_of_level[index]]]
            for own, index in [(by_sides, place), (by_count, level)]
        )
        np.testing.assert_array_equal(ours, theirs)
    section = {"J": ["2x3", "3x4"], "n": [2, 4], "grid": "terminal", "reference": {"n": 8}}
    errors, _ = convergence({"paths": 8, "equation": NONLINEAR, "convergence": section})
    assert set(errors["replay_verdict"]) == {"holds"}


def test_differences_have_the_order_two_in_their_cells():
    equation = NONLINEAR | {
        "boundary": "periodic",
        "covariance": "exp(-k**2)",
        "initial": "sin(2*pi*x)*cos(pi*y)",
    }
    section = {
        "J": ["8x16", "16x32"],
        "n": 8,
        "spatial": "fd",
        "errors": "final_max",
        "reference": {"J": "64x128"},
    }
    errors, orders = convergence({"paths": 32, "equation": equation, "convergence": section})
    assert verdicts(errors) <= {"holds"}
    assert errors["cells"].tolist() == [8, 16]
    for name in ("final", "final_max"):
        assert orders.loc[("uniform", name, "cells"), "order"] == pytest.approx(2, abs=0.25)


def test_the_default_reference_doubles_each_side():
    errors, _ = convergence(
        {"paths": 8, "equation": NONLINEAR, "convergence": {"J": [(2, 3), (3, 4)], "n": 2}}
    )
    assert set(errors["reference_J_sides"]) == set(errors["reference_L_sides"]) == {"6x8"}


@pytest.mark.parametrize(
    "given", [{}, {"J": "2*2**level x 3*2**level"}], ids=["by default", "by formulas"]
)
def test_an_expectation_has_sides_on_its_large_levels(given, monkeypatch):
    monkeypatch.setattr(conventions, "LISTED_MODES", 20)
    equation = {"domain": "square", "diffusivity": 0.2, "covariance": "l**-2"}
    found = results({"equation": equation, "expectation": {"tolerance": 0.003, **given}}).tables
    (estimate,), sides = (
        found["expectation"].to_dict("records"),
        found["levels"]["J_sides"].tolist(),
    )
    assert sides[:3] == (["2x3", "4x6", "8x12"] if given else ["", "", "8x8"])
    k = np.arange(1, 400) ** 2
    lam = 0.2 * np.pi**2 * np.sort(np.add.outer(k, k).ravel())
    expected = (-np.expm1(-2 * lam) / (2 * lam)) @ np.arange(1.0, len(lam) + 1) ** -2
    assert abs(estimate["value"] - expected) < 3 * 0.003
    assert verdicts(found["levels"]) == {"holds"}


@pytest.mark.system
def test_stored_results_tell_apart_sides_with_one_product(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = {"paths": 0, "equation": PLANE, "sweep": {"J": ["2x8", "8x2", 16], "n": [2, 4]}}
    study["convergence"] = {"J": ["2x2", "2x8"], "n": 4}
    run_study(study, progress=False).write_report()
    opened = open_results("results/study")
    assert opened.tables["ratios"]["J_sides"].tolist() == ["2x8"] * 2 + ["8x2"] * 2 + [""] * 2
    assert (
        len(set(opened.ratios["ratio"].sel(n=4).values.ravel().round(9).tolist()) - {np.nan}) >= 3
    )
    expected = exact_error(Equation(**PLANE), Discretisation((2, 8), 4)).final
    assert opened.tables["convergence"]["final"][1] == expected
    assert r"2$\times$8" in (opened.folder / "convergence.tex").read_text()


@pytest.mark.parametrize(
    ("section", "refusal"),
    [
        ({"sweep": {"J": "4x4x4", "n": 2}}, ("sweep.J", "wrong-sides", "4x4x4 does not fit")),
        ({"sweep": {"J": "4x4", "L": "3x", "n": 2}}, ("sweep.L", "wrong-sides", "3x does not fit")),
        (
            {"sweep": {"J": [[4, 4]], "n": 2}},
            ("sweep.J", "wrong-type", "Write a size per side as 128x256"),
        ),
        ({"sweep": {"J": "0x4", "n": 2}}, ("sweep.J", "not-a-count", "0 is not allowed")),
        ({"sweep": {"J": "4x0", "n": 2}}, ("sweep.J", "not-a-count", "0 is not allowed")),
        ({"sweep": {"J": 4, "L": "0X10", "n": 2}}, ("sweep.L", "not-a-count", "0 is not allowed")),
        (
            {"convergence": {"J": [2, 4], "n": 2, "reference": {"J": "0x16"}}},
            ("convergence.reference.J", "not-a-count", "0 is not allowed"),
        ),
        (
            {"sweep": {"J": "5000x5000", "n": 2}},
            ("sweep.J", "past-limit", "5000x5000 makes 25,000,000 modes"),
        ),
        ({"sweep": {"J": "4x4", "n": "2x2"}}, ("sweep.n", "syntax")),
        ({"convergence": {"J": ["2x2", 16], "n": 2}}, ("convergence.J", "mixed-sides")),
        (
            {"convergence": {"J": ["2x2", "4x4"], "n": 2, "reference": {"J": "3x40"}}},
            ("convergence.reference.J", "too-coarse", "3x40 is below the finest resolution's 4x4"),
        ),
        (
            {"convergence": {"J": ["2x2", "4x4"], "n": 2, "reference": {"J": 100}}},
            ("convergence.reference.J", "mixed-sides", "100 is not of the same form"),
        ),
        (
            {"expectation": {"tolerance": 0.1, "J": ["4x4", "3x40"]}},
            ("expectation.J", "too-coarse", "it falls on level 1"),
        ),
    ],
)
def test_refusals(section, refusal):
    with refused(*refusal):
        results({"equation": NONLINEAR} | section)


def test_an_x_within_a_name_or_a_sign_of_multiplication_makes_no_sides():
    sweep = {"J": ["2*x1", "max(a2x, 1)", "2×4"], "n": 2, "x1": 3, "a2x": 5}
    table = ratios({"paths": 0, "equation": PLANE, "sweep": sweep})
    assert table["J"].tolist() == [6, 5, 8]
    assert "J_sides" not in table
