"""`moment` and `maximal`, against their definitions written out and the Gaussian closed form."""

import numpy as np
import pandas as pd
import pytest

from spde_core import Discretisation, Equation, limits, simulate
from spde_core.conventions import Conventions
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import validate_study
from tests import faults
from tests.helpers import HEAT, computed, ratios, refused, results, summary, verdicts

ASKED = {"moment": [2, 3, 4], "maximal": True}


def sweep(equation=HEAT, paths=2000, **keys):
    return {"paths": paths, "equation": equation, "sweep": {"J": 3, "n": 6} | keys}


def test_the_gaussian_closed_form_at_the_fourth_moment():
    rates, q, dt = 0.1 * (np.pi * np.arange(1, 4)) ** 2, np.arange(1, 4) ** -2.0, 1 / 6
    variances = q * dt * np.cumsum((1 + rates * dt) ** (-2.0 * np.arange(1, 7)[:, None]), axis=0)
    for row in ratios(sweep(paths=20_000, moment=4, iota=[0, 0.25])).itertuples():
        a = rates ** (2 * row.iota + 1) * variances
        lhs = np.sqrt(dt * (a.sum(axis=1) ** 2 + 2 * (a**2).sum(axis=1)).sum())
        assert row.ratio_exact == pytest.approx(lhs / (rates ** (2 * row.iota) @ q), rel=1e-12)
        assert abs(row.lhs - lhs) < 4 * row.lhs_se
        assert row.ratio_low < row.ratio < row.ratio_high
        assert (row.verdict, row.exact_verdict) == ("not applicable", "holds")


@pytest.mark.parametrize(
    "equation",
    [
        HEAT | {"noise": "1 + 3*t", "drift": "sin(u)"},
        {"fields": ["a", "b"], "covariance": "l**-2", "noise": {"a": 1, "b": "2 - t"}},
    ],
)
def test_exact_moments_on_grids_of_their_own(equation):
    keys = {"moment": [4, 6], "schedule": "optimal", "grid": {"kind": "graded", "c_disc": 5}}
    rows = ratios(sweep(equation, 40_000, integrator=["implicit-euler", "averaged"], **keys))
    assert (abs(rows["ratio"] - rows["ratio_exact"]) < 4 * rows["ratio_se"]).all()
    assert (rows["ratio_se"] < 0.03 * rows["ratio"]).all()


def test_each_paths_terms_against_the_definition(either_kernels):
    """With ξ = 0 and no drift, Y is the solution."""
    equation, steps = {"covariance": "l**-2", "noise": "cos(3*u) + t"}, [6, 4, 1]
    study = sweep(equation, 16, schedule=steps, iota=0.25, **ASKED)
    (case,) = Expansion(validate_study(study)).cases.values()
    ours = dict(zip(case.variables, computed(case).samples[:, :, 0].T, strict=True))
    run = simulate(Equation(**equation), Discretisation(3, steps), paths=16)
    c, times = run["coefficients"].to_numpy(), run["time"].to_numpy()
    x = (np.arange(4000) + 0.5) / 4000
    h, rates = np.sqrt(2) * np.sin(np.pi * np.outer([1, 2, 3], x)), (np.pi * np.arange(1, 4)) ** 2
    rho = np.zeros((16, len(times) - 1))
    for level, n in enumerate(steps):
        for step, time in enumerate(times[:-1]):
            start = np.abs(times - np.floor(time * n + 1e-9) / n).argmin()
            g = np.cos(3 * c[:, start] @ h) + times[start]
            rho[:, step] += ((g * h[level]) @ h.T / 4000) ** 2 @ rates**0.5 / (level + 1) ** 2
    for p in (3, 4):
        np.testing.assert_allclose(
            ours[f"lhs_{p}"], (c[:, 1:] ** 2 @ rates**1.5) ** (p / 2) @ np.diff(times)
        )
        np.testing.assert_allclose(ours[f"rhs_{p}"], rho ** (p / 2) @ np.diff(times), rtol=1e-6)
    np.testing.assert_allclose(ours["maximal"], (c**2 @ rates**0.5).max(axis=1))


def test_the_papers_rows_stay_as_they_are():
    given = HEAT | {"noise": "cos(u)"}
    plain, asked = (ratios(sweep(given, **keys)) for keys in ({}, ASKED))
    assert not {"moment", "maximal_ratio"} & set(plain)
    same = plain.columns.drop(["case", "replay_misfit"])
    pd.testing.assert_frame_equal(
        asked.loc[asked["moment"] == 2, same], plain[same], check_dtype=False
    )
    assert asked["ratio"].is_monotonic_increasing
    assert verdicts(asked) == {"holds"}
    assert "no verdict" in " ".join(summary(sweep(given, 200, moment=4)).headline)


def test_a_probed_integrand_has_no_bias(monkeypatch):
    study = sweep(HEAT | {"noise": "cos(u)"}, 20_000, moment=[4, 6], schedule="dyadic")
    exact = ratios(study)
    monkeypatch.setattr(Conventions, "samples_rhs", True)
    probed = ratios(study)
    assert (abs(probed["rhs"] - exact["rhs"]) < 4 * probed["rhs_se"]).all()
    assert (probed["rhs_se"] < 0.02 * probed["rhs"]).all()
    assert set(probed["replay_verdict"]) == {"holds"}
    with refused("sweep.moment", "sampled-rhs"):
        ratios(sweep(moment=3))


def test_sparse_solves_give_the_same_left_sides(monkeypatch):
    study = sweep(paths=24, J=8, spatial="elements", moment=4, maximal=True)
    by_modes = ratios(study)
    monkeypatch.setattr(limits, "EIGENPAIRS", 0)
    by_solves = ratios(study)
    assert by_solves["lhs"][0] == pytest.approx(by_modes["lhs"][0], rel=1e-9)
    assert by_solves["replay_verdict"][0] == "holds"


def test_the_replay_and_the_exact_value_see_a_wrong_norm(monkeypatch):
    faults.larger_norm_in_higher_moments(monkeypatch)
    (row,) = ratios(sweep(paths=40_000, moment=4)).itertuples()
    assert (row.replay_verdict, row.exact_verdict) == ("violated", "violated")


def test_the_moments_of_a_gaussian_error():
    """With one mode the final error is normal, and E e⁴ = 3·(E e²)²."""
    section = {"J": 1, "n": [4, 8], "moment": [2, 4], "errors": "pathwise"}
    found = results({"paths": 20_000, "equation": {"covariance": 1}, "convergence": section}).tables
    second, fourth = (rows for _, rows in found["convergence"].groupby("moment"))
    gap = fourth["final"].to_numpy() - 3**0.25 * second["final"].to_numpy()
    assert (abs(gap) < 4 * fourth["final_se"]).all()
    assert (fourth["weak"].to_numpy() == second["weak"]).all()
    order = found["orders"].query("moment == 4 and error == 'final' and against == 'n'")["order"]
    assert order.item() == pytest.approx(np.log2(np.divide(*fourth["final"])))


@pytest.mark.parametrize(
    ("study", "refusal"),
    [
        (sweep(moment=1), ("sweep.moment", "out-of-range", "from 2 to 16")),
        (sweep(paths=0, maximal=True), ("sweep.maximal", "no-exact-value", "no exact value")),
        (
            sweep(HEAT | {"noise": "u"}, 0, moment=4),
            ("sweep.moment", "no-exact-value", "Give some paths"),
        ),
    ],
)
def test_refusals(study, refusal):
    with refused(*refusal):
        ratios(study)


def test_exact_values_alone_and_a_parameter_of_that_name():
    (row,) = ratios(sweep(paths=0, moment=4)).itertuples()
    assert row.ratio == row.ratio_exact == row.ratio_high
    rows = ratios(sweep(HEAT | {"noise": "moment"}, 0, moment=[1, 3]))
    assert rows["rhs"][1] == pytest.approx(9 * rows["rhs"][0])
