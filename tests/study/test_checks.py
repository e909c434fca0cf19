"""The verdicts: planted faults must raise them, and correct code must not."""

import numpy as np
import pytest

from benchmarks.calibration import trial
from spde_core.analysis.statistics import Mean, ratio_of_means
from spde_core.analysis.verdicts import CHECKS
from spde_core.model import noise
from spde_core.scheme import brownian, stepper
from tests.studies import HEAT, NONLINEAR, ratios

OPERATORS = (noise.DiagonalNoise, noise.NemytskiiNoise)


def small_study(g, schedule=(5, 3, 2), paths=8000, **keys):
    sweep = {"J": 4, "schedule": list(schedule), "iota": 0.25}
    return ratios(
        {"seed": 1, "paths": paths, "equation": HEAT | {"noise": g} | keys, "sweep": sweep}
    )


def violated(table):
    return {name for column, name in CHECKS.items() if (table[column] == "violated").any()}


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
    kick = stepper.Kick
    patch.setattr(stepper, "Kick", lambda rows, values, decay: kick(rows, values, None))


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
    patch.setattr(brownian, "stream", lambda seed, scheme, batch: stream(seed, scheme, 0))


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


def test_only_the_replay_sees_a_consistent_late_b(monkeypatch):
    b_at_the_end_time(monkeypatch)
    assert violated(small_study("exp(-t)*cos(u)", schedule=(5, 5, 5))) == {REPLAY}


@pytest.mark.parametrize("g", ["1", AFFINE, "cos(u)", NONLINEAR])
def test_correct_code_holds(g):
    (row,) = small_study(g).to_dict("records")
    assert {row[column] for column in CHECKS} <= {"holds", "not applicable"}
    assert row["exact_verdict"] == ("holds" if g in ("1", AFFINE) else "not applicable")
    shares = sum(value for name, value in row.items() if name.startswith("share_"))
    assert shares == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("g", "paths", "advice"),
    [("5*u", 8000, "Heavy tails"), ("1", 20, "Too few"), ("1", 1, "Too few")],
)
def test_inconclusive(g, paths, advice):
    (row,) = small_study(g, paths=paths).itertuples()
    assert (row.verdict, row.exact_verdict, row.budget_verdict) == ("inconclusive",) * 3
    assert (row.ratio_low, row.ratio_high) == (0, np.inf)
    assert advice in row.notes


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


@pytest.mark.parametrize(("g", "steps"), [("1", [1]), ("1 + u/4", [8, 4, 3])])
def test_intervals_cover_at_their_stated_rate(g, steps):
    rows = 1000
    counts = trial(g, steps, paths=400, rows=rows)
    assert counts["conclusive"] > 0.98 * rows
    assert counts["covered"] / counts["conclusive"] == pytest.approx(
        0.95, abs=3 * (0.0475 / rows) ** 0.5
    )
    assert counts["alarms"] == 0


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
