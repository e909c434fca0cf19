"""The verdicts: planted faults must raise them, and correct code must not."""

from copy import copy

import numpy as np
import pytest
from spde_core.equation.noise.compiled import CompiledOperator
from spde_core.equation.noise.pointwise import PointwiseOperator
from spde_core.equation.noise.system import SystemOperator

from benchmarks.calibration import FLAT, error_trial, ratio_trial
from spde_core.checks.judgement import CHECKS
from spde_core.equation.noise.eigenmodes import DiagonalOperator
from spde_core.exact import errors
from spde_core.kernels.compiled import (
    normal_draws,
    pointwise,
    pseudospectral,
    quadratic_forms,
    row_updates,
)
from spde_core.kernels.compiled.transforms import ProductTransform
from spde_core.scheme import brownian, stepper
from spde_core.statistics.means import Mean, ratio_of_means
from spde_core.studies.convergence.cases import CoupledCase
from spde_core.studies.sweep.case import RegularityCase
from tests.helpers import HEAT, NONLINEAR, convergence, ratios, summary

OPERATORS = (DiagonalOperator, PointwiseOperator, CompiledOperator, SystemOperator)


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


def wrap(monkeypatch, method, replacement):
    for kind in OPERATORS:
        original = getattr(kind, method)
        monkeypatch.setattr(kind, method, lambda *args, f=original: replacement(f, *args))


def amplitude(factor):
    return lambda patch: wrap(patch, "kick", lambda kick, *args: factor * kick(*args))


def q_for_its_root(patch):
    def squared(initialise, self, *args):
        initialise(self, *args)
        self._deviations = [values**2 for values in self._deviations]

    wrap(patch, "__init__", squared)


def no_waiting_factor(patch):
    linear_steps = stepper._linear_steps

    def without_waits(problem, *args):
        def hasty_factors():
            for own in problem.factors():
                gain = problem.linear.factor(
                    problem.scheme.linear_integrator.noise_factor, own.merged.length
                )
                yield own._replace(entries=[entry._replace(gain=gain) for entry in own.entries])

        hasty = copy(problem)
        hasty.factors = hasty_factors
        return linear_steps(hasty, *args)

    patch.setattr(stepper, "_linear_steps", without_waits)


def b_at_the_end(patch):
    """From the last state before the kick enters."""

    def freeze(original, self, *args):
        self.latest = original(self, *args)
        return self.latest

    wrap(patch, "freeze", freeze)
    wrap(patch, "kick", lambda kick, self, frozen, *args: kick(self, self.latest, *args))


def b_at_the_end_time(patch):
    """For a grid of five steps, and in RHS too, so that the budget still balances."""
    wrap(patch, "freeze", lambda freeze, self, time, *args: freeze(self, time + 0.2, *args))


def one_stream(patch):
    stream = brownian.stream
    patch.setattr(brownian, "stream", lambda seed, problem, batch: stream(seed, problem, 0))


EXACT, BUDGET, REPLAY = "exact value", "energy budget", "replay"
AFFINE = "1 - t + u/4"


@pytest.mark.parametrize(
    ("fault", "g", "caught_by"),
    [
        (amplitude(1.1), AFFINE, {EXACT, BUDGET, REPLAY}),
        (amplitude(0.9), AFFINE, {EXACT, BUDGET, REPLAY}),
        (amplitude(1.1), "cos(u)", {BUDGET, REPLAY}),
        (amplitude(0.9), "cos(u)", {BUDGET, REPLAY}),
        (amplitude(2), "1", {"sharp bound", EXACT, BUDGET, REPLAY}),
        (amplitude(5), "1", {"theorem", "corollary", "sharp bound", EXACT, BUDGET, REPLAY}),
        (q_for_its_root, AFFINE, {EXACT, BUDGET, REPLAY}),
        (q_for_its_root, "cos(u)", {BUDGET, REPLAY}),
        (no_waiting_factor, AFFINE, {EXACT, BUDGET, REPLAY}),
        (no_waiting_factor, "cos(u)", {BUDGET, REPLAY}),
        (b_at_the_end, AFFINE, {EXACT, BUDGET, REPLAY}),
    ],
)
def test_planted_faults(fault, g, caught_by, monkeypatch):
    fault(monkeypatch)
    table = small_study(g)
    assert violated(table) == caught_by
    assert all(name in table["alarms"][0] for name in caught_by)


def test_shared_stream(monkeypatch):
    """The other checks may or may not trip over the falsely small standard errors."""
    one_stream(monkeypatch)
    table = small_study("cos(u)", paths=4000)
    assert "random streams" in violated(table)
    assert table["repeated_paths"][0] > 2000


def scaled(owner, name, factor=1.3):
    def plant(patch):
        original = getattr(owner, name)
        patch.setattr(owner, name, lambda *args, **keys: factor * original(*args, **keys))

    return plant


def louder_draws(patch):
    source = normal_draws.normal_source

    def louder(seed):
        fill = source(seed)
        return lambda out, deviation, add=False: fill(out, 1.002 * deviation, add)

    patch.setattr(normal_draws, "normal_source", louder)


wrong_product = scaled(pseudospectral, "_through_nodes")


def wrong_formula(patch):
    right = pointwise.routine

    def wrong(work):
        return right(
            work
            if work.program == "u"
            else work._replace(program=work.program._replace(name="sin"))
        )

    patch.setattr(pointwise, "routine", wrong)


def wrong_time_sums(patch):
    add = row_updates.add_time_sums
    patch.setattr(
        row_updates,
        "add_time_sums",
        lambda s, y, x, length, factors: add(s, y, x, 1.01 * length, factors),
    )


def longer_steps_in_rhs(patch):
    add = row_updates.add_multiple
    patch.setattr(
        row_updates, "add_multiple", lambda total, values, length: add(total, values, 1.01 * length)
    )


@pytest.mark.parametrize(
    ("fault", "keys", "J"),
    [
        (wrong_product, {}, 6),
        (wrong_product, {}, 64),
        (wrong_product, {"noise": 1, "drift": "-u"}, 6),
        (wrong_formula, {}, 6),
        (wrong_formula, {}, 64),
        (scaled(quadratic_forms, "summed_differences"), {}, 16),
        (scaled(quadratic_forms, "_sparse_form", 1.01), {"domain": "square"}, 16),
        (scaled(quadratic_forms, "_squared_differences", 1.01), {}, 5),
        (scaled(ProductTransform, "contract"), {"domain": "square"}, 4),
        (louder_draws, {}, 6),
        (scaled(quadratic_forms, "_panel_forms", 1.01), {}, 16),
        (wrong_time_sums, {}, 6),
        (longer_steps_in_rhs, {}, 5),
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
    if J not in (5, 16) and fault is not wrong_time_sums:
        assert set(convergence(study)[0]["replay_verdict"]) == {"violated"}


def test_the_replay_sees_the_distances_between_schemes(monkeypatch):
    track = row_updates.track_distances
    monkeypatch.setattr(
        row_updates,
        "track_distances",
        lambda state, others, length, *sums: track(state, others, 1.01 * length, *sums),
    )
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


@pytest.mark.parametrize("kind", [RegularityCase, CoupledCase])
def test_identical_batches(kind, monkeypatch):
    """The streams are right here, and the sampling ignores them."""
    sample = kind._sample
    monkeypatch.setattr(kind, "_sample", lambda case, batch: sample(case, 1))
    study = {"paths": 3000, "equation": HEAT | {"noise": "cos(u)"}}
    study |= {"sweep": {"J": 4, "n": 4}, "convergence": {"J": 4, "n": [2, 3]}}
    table = ratios(study) if kind is RegularityCase else convergence(study)[0]
    assert set(table["stream_verdict"]) == {"violated"}
    assert summary(study).headline[0].startswith("Do not use these numbers")


def test_members_on_other_paths_than_the_reference(monkeypatch):
    own = brownian.SharedMotion.increments_for

    def mirrored(motion, scheme, places):
        increments = own(motion, scheme, places)
        return lambda span: increments(span) * (-1 if scheme.steps[0] == 2 else 1)

    monkeypatch.setattr(brownian.SharedMotion, "increments_for", mirrored)
    study = {"equation": HEAT | {"noise": "cos(u)"}, "convergence": {"J": 4, "n": [2, 3]}}
    assert convergence(study)[0]["replay_verdict"].tolist() == ["violated", "holds"]


def test_a_wrong_exact_error(monkeypatch):
    study = {"equation": HEAT | {"noise": "t < 0.3"}, "convergence": {"J": 4, "n": [4, 8]}}
    assert set(convergence(study)[0]["exact_verdict"]) == {"holds"}
    integrals = errors.NoiseInTime.over_steps
    monkeypatch.setattr(
        errors.NoiseInTime,
        "over_steps",
        lambda *args: (found := integrals(*args))._replace(covariance=1.001 * found.covariance),
    )
    assert set(convergence(study)[0]["exact_verdict"]) == {"violated"}


def test_the_pooled_budget_sees_what_no_single_case_does(monkeypatch):
    sweep = {"J": [*range(3, 9)], "n": [*range(3, 9)], "iota": 0.5}
    study = {"paths": 2000, "equation": HEAT, "sweep": sweep}
    assert summary(study).checks["pooled budget"] == {"holds": 1}
    amplitude(1.006)(monkeypatch)
    checks = summary(study).checks
    assert checks["energy budget"] == {"holds": 36}
    assert checks["pooled budget"] == {"violated": 1}


def test_only_the_replay_sees_a_consistent_late_b(monkeypatch):
    b_at_the_end_time(monkeypatch)
    assert violated(small_study("exp(-t)*cos(u)", schedule=(5, 5, 5))) == {REPLAY}


@pytest.mark.parametrize("g", ["1", AFFINE, "cos(u)", NONLINEAR])
def test_correct_code_holds(g):
    (row,) = small_study(g).to_dict("records")
    assert {row[column] for column in CHECKS.keys() & row.keys()} <= {"holds", "not applicable"}
    assert row["exact_verdict"] == ("holds" if g in ("1", AFFINE) else "not applicable")
    shares = sum(value for name, value in row.items() if name.startswith("share_"))
    assert shares == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("g", "paths", "advice"),
    [("5*u", 8000, "Heavy tails"), ("1", 20, "Too few"), ("0*sin(u) + u", 1, "Too few")],
)
def test_the_exact_value_decides_when_sampling_cannot(g, paths, advice):
    (row,) = small_study(g, paths=paths).itertuples()
    assert (row.exact_verdict, row.budget_verdict) == ("inconclusive",) * 2
    assert (row.verdict, row.corollary_verdict, row.sharp_verdict) == ("holds",) * 3
    assert (row.verdict_basis, row.corollary_basis, row.sharp_basis) == ("exact value",) * 3
    assert (row.ratio_low, row.ratio_high) == (0, np.inf)
    assert advice in row.notes


def test_an_inconclusive_row_says_what_is_known():
    study = {"equation": HEAT | {"noise": "5*u + sin(u)"}, "sweep": {"J": 4, "n": 12}}
    (row,) = ratios(study).itertuples()
    assert (row.verdict, row.verdict_basis) == ("inconclusive", "")
    assert f"estimate is {row.ratio:.3g}" in row.notes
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
