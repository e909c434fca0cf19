"""Sampling to a precision."""

import re

import pandas as pd
import pytest
import yaml

from benchmarks.calibration import error_trial, ratio_trial
from benchmarks.in_memory import Computer
from spde_core import run_study
from spde_core.cli.main import main
from spde_core.studies.study import validate_study
from spde_core.studies.wording import precision_lines
from tests.helpers import HEAT, NONLINEAR, all_noted, ratios, refused, results, summary, warned

STUDY = {
    "seed": 2,
    "equation": HEAT | {"noise": "1 + u/4"},
    "sweep": {"J": 4, "n": [4, 16], "schedule": ["uniform", "optimal"], "iota": [0, 0.25]},
}


def test_each_case_stops_soon_after_its_interval_is_narrow_enough():
    table = ratios(STUDY | {"precision": "3%"})
    assert set(table["precision_verdict"]) == {"reached"}
    assert (table["ratio_high"] <= 1.03 * table["ratio"]).all()
    assert (table["ratio_low"] >= 0.97 * table["ratio"]).all()
    assert (abs(table["ratio"] - table["ratio_exact"]) < 3.5 * table["ratio_se"]).all()
    assert (table.groupby("case")["relative_width"].max() > 0.024).all(), "it spent too much"
    assert table["paths"].nunique() > 1
    row = table.iloc[0]
    fixed = ratios(STUDY | {"paths": int(row["paths"])}).iloc[0]
    assert (fixed["ratio"], fixed["case"]) == (row["ratio"], row["case"])


def test_stored_paths_are_reused_and_change_no_number():
    shared = Computer()
    loose = results(STUDY | {"precision": 0.06}, computer=shared).tables["ratios"]
    before = {name: list(batches) for name, batches in shared.batches.items()}
    tight = results(STUDY | {"precision": 0.03}, computer=shared).tables["ratios"]
    assert all(shared.batches[name][0] is batches[0] for name, batches in before.items())
    assert tight.equals(ratios(STUDY | {"precision": 0.03}))
    assert loose.equals(results(STUDY | {"precision": 0.06}, computer=shared).tables["ratios"])


def test_a_case_that_spends_all_its_paths_says_so():
    study = STUDY | {"precision": 0.001, "paths": 1500}
    table = ratios(study)
    assert set(table["paths"]) == {1500}
    assert all_noted(table, "precision-not-reached", "`paths`")
    outcome = summary(study)
    assert "not reached in 4 of 4 cases within `paths` = 1,500" in outcome.as_text()
    assert outcome.has_caveats


def test_a_precision_that_is_out_of_reach_is_said_once_with_what_can_be_reached(tmp_path):
    with warned("out-of-reach", "`precision` = 1e-09") as caught:
        found = run_study(STUDY | {"precision": 1e-9, "paths": 20_000}, directory=tmp_path)
    (warning,) = caught
    promised = float(re.search(r"reach about (\S+) at", str(warning))[1])
    assert found.tables["ratios"]["relative_width"][:2].max() == pytest.approx(promised, rel=0.5)


@pytest.mark.parametrize("precision", [1e-9, 0.01])
def test_check_gives_the_time_that_the_limits_allow(precision, tmp_path, capsys):
    (tmp_path / "study.yaml").write_text(yaml.dump(STUDY | {"precision": precision}))
    assert main(["check", str(tmp_path / "study.yaml")]) == 0
    output = capsys.readouterr().out
    assert "Estimates for the first round" in output
    assert "The limits allow up to about" in output
    assert ("most likely out of reach" in output) == (precision < 0.01)


@pytest.mark.parametrize(
    ("width", "shown"), [(0.0504, "5.1"), (0.07, "7"), (1.0, "100"), (23.4, "2,400")]
)
def test_the_widest_interval_is_rounded_up_and_written_out(width, shown):
    row = {"case": "a", "paths": 512, "precision": 0.05, "precision_verdict": "not reached"}
    (line,) = precision_lines(pd.DataFrame([row | {"relative_width": width}]))
    assert line.endswith(f"the widest is {shown} %.")


def test_an_untrusted_interval_is_never_precise_enough():
    equation = HEAT | {"noise": "5*u"}
    table = ratios(
        {"equation": equation, "sweep": {"J": 4, "n": 12}, "precision": 0.9, "paths": 3000}
    )
    assert table[["paths", "precision_verdict"]].values.tolist() == [[3000, "not reached"]]


def test_every_strong_error_reaches_it():
    section = {"J": 3, "n": [4, 8], "errors": "pathwise", "reference": {"n": 32}}
    study = {"equation": HEAT | {"noise": NONLINEAR}, "convergence": section, "precision": 0.08}
    table = results(study).tables["convergence"]
    for error in ("final", "integrated", "pathwise"):
        assert (table[f"{error}_high"] <= 1.08 * table[error]).all()
    assert table["relative_width"].max() > 0.04


def test_errors_with_no_sampling_error_need_no_paths():
    study = {"equation": HEAT, "convergence": {"J": 3, "n": [4, 8]}, "precision": 0.001}
    assert set(results(study).tables["convergence"]["paths"]) == {0}
    study["equation"] = HEAT | {"noise": 0, "drift": "-u**3"}
    assert results(study).tables["convergence"]["paths"].max() < 1000


@pytest.mark.parametrize(
    ("keys", "code", "advice"),
    [
        ({"precision": 5}, "out-of-range", "0.01 or 1%"),
        ({"precision": "0%"}, "out-of-range", "0.01 or 1%"),
        ({"precision": 0.1, "paths": 0}, "conflict", "`paths: 0`"),
    ],
)
def test_bad_precisions(keys, code, advice):
    with refused("precision", code, advice):
        validate_study(STUDY | keys)


@pytest.mark.calibration
@pytest.mark.parametrize("g", ["1", NONLINEAR, "1 - u"])
def test_intervals_cover_under_the_stopping_rule(g):
    options = {"paths": 10**6, "sizes": (), "precisions": [0.2]}
    for trial in (ratio_trial(g, **options), error_trial(g, **options)["integrated"]):
        counts = trial[0.2]
        assert counts["reached"] > 200
        assert counts["covered"] / counts["reached"] >= 0.93
