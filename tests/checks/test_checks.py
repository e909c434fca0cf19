"""The verdicts: planted faults must raise them, and correct code must not."""

import numpy as np
import pytest

from benchmarks.calibration import FLAT, error_trial, ratio_trial
from spde_core.checks.judgement import CHECKS
from spde_core.statistics.means import Mean, ratio_of_means
from tests import faults
from tests.helpers import HEAT, NONLINEAR, convergence, noted, ratios, summary


def small_study(g, schedule=(5, 3, 2), paths=8000, **keys):
    sweep = {"J": 4, "schedule": list(schedule), "iota": 0.25}
    return ratios(
        {"seed": 1, "paths": paths, "equation": HEAT | {"noise": g} | keys, "sweep": sweep}
    )


def violated(table):
    return {
        name
        for column, name in CHECKS.items()
        if column in table and (table[column] == "violated").any()
    }


EXACT, BUDGET, REPLAY = "exact value", "energy budget", "replay"
AFFINE = "1 - t + u/4"


@pytest.mark.parametrize(
    ("fault", "g", "caught_by"),
    [
        (faults.louder_kicks(1.1), AFFINE, {EXACT, BUDGET, REPLAY}),
        (faults.louder_kicks(0.9), AFFINE, {EXACT, BUDGET, REPLAY}),
        (faults.louder_kicks(1.1), "cos(u)", {BUDGET, REPLAY}),
        (faults.louder_kicks(0.9), "cos(u)", {BUDGET, REPLAY}),
        (faults.louder_kicks(2), "1", {"sharp bound", EXACT, BUDGET, REPLAY}),
        (
            faults.louder_kicks(5),
            "1",
            {"theorem", "corollary", "sharp bound", EXACT, BUDGET, REPLAY},
        ),
        (faults.q_for_its_root, AFFINE, {EXACT, BUDGET, REPLAY}),
        (faults.q_for_its_root, "cos(u)", {BUDGET, REPLAY}),
        (faults.no_waiting_factor, AFFINE, {EXACT, BUDGET, REPLAY}),
        (faults.no_waiting_factor, "cos(u)", {BUDGET, REPLAY}),
        (faults.b_at_the_end, AFFINE, {EXACT, BUDGET, REPLAY}),
    ],
)
def test_planted_faults(fault, g, caught_by, monkeypatch):
    fault(monkeypatch)
    table = small_study(g)
    assert violated(table) == caught_by
    assert all(name in table["alarms"][0] for name in caught_by)


def test_shared_stream(monkeypatch):
    """The other checks may or may not trip over the falsely small standard errors."""
    faults.one_stream(monkeypatch)
    table = small_study("cos(u)", paths=4000)
    assert "random streams" in violated(table)
    assert table["repeated_paths"][0] > 2000


@pytest.mark.parametrize(
    ("fault", "keys", "J"),
    [
        (faults.wrong_product, {}, 6),
        (faults.wrong_product, {}, 64),
        (faults.wrong_product, {"noise": 1, "drift": "-u"}, 6),
        (faults.sine_for_the_outer_function, {}, 6),
        (faults.sine_for_the_outer_function, {}, 64),
        (faults.wrong_kick_from_cosines, {}, 16),
        (faults.wrong_sparse_form, {"domain": "square"}, 16),
        (faults.wrong_squared_differences, {}, 5),
        (faults.wrong_contraction, {"domain": "square"}, 4),
        (faults.louder_draws, {}, 6),
        (faults.wrong_panel_form, {}, 16),
        (faults.longer_steps_in_lhs, {}, 6),
        (faults.longer_steps_in_rhs, {}, 5),
    ],
)
def test_the_replay_sees_the_code_that_made_the_result(fault, keys, J, monkeypatch):
    study = {"paths": 8, "equation": HEAT | {"noise": "cos(u)"} | keys}
    study |= {
        "sweep": {"J": J, "n": 4},
        "convergence": {"J": J, "n": [2, 4], "reference": {"n": 8}},
    }
    assert set(convergence(study)[0]["replay_verdict"]) == {"holds"}
    fault(monkeypatch)
    assert ratios(study)["replay_verdict"][0] == "violated"
    if J not in (5, 16) and fault is not faults.longer_steps_in_lhs:
        assert set(convergence(study)[0]["replay_verdict"]) == {"violated"}


def test_the_replay_sees_the_distances_between_schemes(monkeypatch):
    faults.longer_steps_in_distances(monkeypatch)
    study = {"paths": 8, "equation": HEAT | {"noise": "cos(u)"}}
    study |= {"convergence": {"J": 6, "n": [2, 4], "reference": {"n": 8}}}
    assert set(convergence(study)[0]["replay_verdict"]) == {"violated"}


@pytest.mark.parametrize(
    "keys",
    [
        {"noise": "sqrt(abs(1 - u**2))", "initial": 1, "boundary": "neumann"},
        {"noise": "sign(u)", "initial": "sin(pi*x)*sin(pi*y)*(x - y)", "domain": "square"},
        {"noise": "cos(40*pi*x)", "initial": 0},
        {"noise": "1 + u", "diffusivity": 1e9, "drift": "sqrt(max(u, 0))"},
    ],
)
def test_rounding_raises_no_alarm(keys):
    study = {"paths": 8, "equation": HEAT | keys, "sweep": {"J": 3, "schedule": [2, 3, 3, 5]}}
    assert ratios(study)["alarms"][0] == ""


@pytest.mark.parametrize("kind", ["sweep", "convergence"])
def test_identical_batches(kind, monkeypatch):
    faults.identical_batches(monkeypatch)
    study = {"paths": 3000, "equation": HEAT | {"noise": "cos(u)"}}
    study |= {"sweep": {"J": 4, "n": 4}, "convergence": {"J": 4, "n": [2, 3]}}
    table = ratios(study) if kind == "sweep" else convergence(study)[0]
    assert set(table["stream_verdict"]) == {"violated"}
    assert summary(study).headline[0].startswith("Do not use these numbers")


def test_members_on_other_paths_than_the_reference(monkeypatch):
    faults.mirrored_paths_for(steps=2)(monkeypatch)
    study = {"equation": HEAT | {"noise": "cos(u)"}, "convergence": {"J": 4, "n": [2, 3]}}
    assert convergence(study)[0]["replay_verdict"].tolist() == ["violated", "holds"]


def test_a_wrong_exact_error(monkeypatch):
    study = {"equation": HEAT | {"noise": "t < 0.3"}, "convergence": {"J": 4, "n": [4, 8]}}
    assert set(convergence(study)[0]["exact_verdict"]) == {"holds"}
    faults.wrong_integrals_in_time(monkeypatch)
    assert set(convergence(study)[0]["exact_verdict"]) == {"violated"}


def test_the_pooled_budget_sees_what_no_single_case_does(monkeypatch):
    sweep = {"J": [*range(3, 9)], "n": [*range(3, 9)], "iota": 0.5}
    study = {"paths": 2000, "equation": HEAT, "sweep": sweep}
    assert summary(study).checks["pooled budget"] == {"holds": 1}
    faults.louder_kicks(1.006)(monkeypatch)
    checks = summary(study).checks
    assert checks["energy budget"] == {"holds": 36}
    assert checks["pooled budget"] == {"violated": 1}


def test_only_the_replay_sees_a_consistent_late_b(monkeypatch):
    faults.b_later_by(0.2)(monkeypatch)
    assert violated(small_study("exp(-t)*cos(u)", schedule=(5, 5, 5))) == {REPLAY}


@pytest.mark.parametrize("g", ["1", AFFINE, "cos(u)", NONLINEAR])
def test_correct_code_holds(g):
    (row,) = small_study(g).to_dict("records")
    assert {row[column] for column in CHECKS.keys() & row.keys()} <= {"holds", "not applicable"}
    assert row["exact_verdict"] == ("holds" if g in ("1", AFFINE) else "not applicable")
    shares = sum(value for name, value in row.items() if name.startswith("share_"))
    assert shares == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("g", "paths", "code"),
    [("5*u", 8000, "heavy-tails"), ("1", 20, "few-paths"), ("0*sin(u) + u", 1, "few-paths")],
)
def test_the_exact_value_decides_when_sampling_cannot(g, paths, code):
    (row,) = small_study(g, paths=paths).itertuples()
    assert (row.exact_verdict, row.budget_verdict) == ("inconclusive",) * 2
    assert (row.verdict, row.corollary_verdict, row.sharp_verdict) == ("holds",) * 3
    assert (row.verdict_basis, row.corollary_basis, row.sharp_basis) == ("exact value",) * 3
    assert (row.ratio_low, row.ratio_high) == (0, np.inf)
    assert noted(row.notes, code)


def test_an_inconclusive_row_says_what_is_known():
    study = {"equation": HEAT | {"noise": "5*u + sin(u)"}, "sweep": {"J": 4, "n": 12}}
    (row,) = ratios(study).itertuples()
    assert (row.verdict, row.verdict_basis) == ("inconclusive", "")
    assert noted(row.notes, "bounded-by-lemma", f"is {row.ratio:.3g}")
    assert f"`max_weight` = {row.max_weight:.4g}" in row.notes
    first, second, third = summary(study).headline[:3]
    assert "is met" in first
    assert f"lemma, which bounds the ratio by {row.max_weight:.4g}" in second
    assert "no interval" in third


def test_ordinary_noises_get_a_verdict():
    equation = HEAT | {"covariance": "l**-3", "noise": f"a*u + (1 - a)*{NONLINEAR}"}
    sweep = {"a": [0, 1], "J": 6, "n": 12, "schedule": ["uniform", "optimal"]}
    table = ratios({"equation": equation, "sweep": sweep})
    assert set(table["verdict"]) == set(table["budget_verdict"]) == {"holds"}
    assert table["ratio_exact"].notna().tolist() == [False, False, True, True]


@pytest.mark.parametrize("paths", [0, 200])
def test_no_noise_is_undefined(paths):
    (row,) = small_study("0", paths=paths).itertuples()
    assert (row.verdict, row.sharp_verdict, row.budget_verdict) == ("undefined",) * 3
    assert np.isnan(row.ratio)
    assert (row.corollary_verdict, row.alarms) == ("holds", "")


def test_drift_voids_the_corollary_alone():
    (row,) = small_study("cos(u)", drift="4*u - u**3").itertuples()
    assert (row.verdict, row.budget_verdict, row.corollary_verdict) == (
        "holds",
        "holds",
        "not applicable",
    )
    assert np.isnan(row.corollary_ratio)


def test_corollary_for_one_step_of_one_mode():
    equation = {"eigenvalues": [2], "covariance": [3], "initial": [5]}
    table = ratios({"paths": 0, "equation": equation, "sweep": {"J": 1, "n": 1, "iota": 0.5}})
    assert table["corollary_ratio"][0] == pytest.approx(2**2 * (25 + 3) / 9 / (2 * 25 + 2 * 3))


def assert_calibrated(counts, plain_covers):
    margin = 3 * (0.09 / counts["samples"]) ** 0.5
    if plain_covers:
        assert counts["intervals"] >= 0.9 * counts["samples"]
        assert counts["plain covered"] / counts["samples"] > 0.94 - margin
    if counts["intervals"] > counts["samples"] / 2:
        assert counts["covered"] / counts["intervals"] > 0.93 - margin


@pytest.mark.system
@pytest.mark.parametrize("g", ["1", NONLINEAR, "sin(u)", "1 - u", "u", "2*u", "5*u"])
def test_intervals_of_ratios_are_given_and_cover(g):
    (counts,) = ratio_trial(g, paths=200 * 1024, sizes=(1024,)).values()
    assert_calibrated(counts, plain_covers=g not in ("2*u", "5*u"))
    assert counts["alarms"] == counts["pooled alarms"] == 0


@pytest.mark.system
@pytest.mark.parametrize("g", [NONLINEAR, "2*u"])
def test_intervals_of_errors_are_given_and_cover(g):
    for tallies in error_trial(g, paths=300 * 256, sizes=(256,)).values():
        assert_calibrated(tallies[256], plain_covers=g == NONLINEAR)


@pytest.mark.system
def test_the_largest_of_many_equal_errors_is_covered():
    """Its plain interval misses far more often, since the largest mean is high by luck."""
    further = ("largest", "pathwise", "pathwise_max")
    trials = error_trial(FLAT, paths=200 * 256, sizes=(256,), further=further)
    for error in further:
        assert_calibrated(trials[error][256], plain_covers=error != "largest")
    assert trials["largest"][256]["intervals"] > 180 > trials["largest"][256]["plain covered"]


def test_standard_error_respects_correlation():
    generator = np.random.default_rng(1)
    rhs = generator.uniform(1, 3, size=(500, 400))
    lhs = 0.3 * rhs + generator.normal(0, 0.01, size=rhs.shape)
    estimates = list(map(ratio_of_means, lhs, rhs))
    spread = np.std([estimate.value for estimate in estimates])
    assert estimates[0].value == pytest.approx(lhs[0].sum() / rhs[0].sum(), rel=1e-14)
    assert np.mean([e.standard_error for e in estimates]) == pytest.approx(
        spread, rel=3 / 1000**0.5
    )


def test_huge_values_do_not_overflow_the_statistics():
    values = np.random.default_rng(1).exponential(size=200)
    assert Mean.of(1e200 * values).z == pytest.approx(Mean.of(values).z)
