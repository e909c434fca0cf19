"""The errors that a study can ask for, E φ(X(T)) itself, and the sphere's degree."""

import numpy as np
import pytest

from spde_core.observers.peaks import ON_REQUEST
from spde_core.studies.convergence import part
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import validate_study
from tests import faults
from tests.helpers import convergence, refused, summary

SPHERE = {"domain": "sphere", "covariance": "(k > 0)*k**-3", "initial": "z + x*y", "length": 2}


def test_each_error_of_a_decaying_wave():
    equation = {"covariance": 0, "initial": "sin(pi*x)", "diffusivity": 0.5}
    section = {"J": 2, "n": [4, 100], "errors": list(ON_REQUEST)}
    section["reference"] = {"n": 400, "integrator": "etd"}
    errors, orders = convergence({"paths": 2, "equation": equation, "convergence": section})
    for (_, row), n in zip(errors.iterrows(), (4, 100), strict=True):
        lam, i = 0.5 * np.pi**2, np.arange(n + 1)
        gap = abs(np.exp(-lam * i / n) - (1 + lam / n) ** -i)
        assert [row["final_max"], row["pathwise_max"]] == pytest.approx([gap[-1], gap.max()])
        assert row["pathwise"] == pytest.approx(gap.max() / 2**0.5)
        sampled_times = [row["largest_max"], 2**0.5 * row["largest"]]
        assert sampled_times == pytest.approx([gap.max()] * 2, rel=1e-9 if n < 32 else 0.01)
        assert row["value"] == pytest.approx((1 + lam / n) ** (-2 * n) / 2)
    assert set(errors["replay_verdict"]) == {"holds"}
    assert orders.loc[("uniform", "pathwise", "n"), "order"] == pytest.approx(0.9, abs=0.05)


def test_the_errors_are_ordered_and_the_replay_sees_them(monkeypatch):
    section = {"J": [2, 4], "n": 8, "errors": list(ON_REQUEST)}
    study = {"paths": 400, "equation": {"covariance": 1, "noise": "cos(u)"}, "convergence": section}
    errors, _ = convergence(study)
    for end in ("", "_max"):
        assert (errors["final" + end] <= errors["largest" + end]).all()
        assert (errors["largest" + end] < errors["pathwise" + end]).all()
    assert (errors["final"] < errors["final_max"]).all()

    faults.smaller_peaks(monkeypatch)
    assert set(convergence(study)[0]["replay_verdict"]) == {"violated"}


def test_a_study_has_only_the_errors_that_it_asks_for_and_gives_the_weak_order():
    study = {"equation": {"covariance": [1]}, "convergence": {"J": 1, "n": [256, 512]}}
    assert not {"degree", *ON_REQUEST} & set(convergence(study)[0])
    assert "order of the weak error: 0.98" in summary(study).as_text()


@pytest.mark.system
@pytest.mark.parametrize("grid", ["equidistant", "terminal"])
def test_one_mode_per_degree_gives_the_same_errors(grid, monkeypatch):
    section = {"degree": [2, 5], "n": "J/4", "schedule": "optimal", "grid": grid}
    study = {"equation": SPHERE | {"noise": "1 + t"}, "convergence": section}
    whole, _ = convergence(study)
    monkeypatch.setattr(part, "_BY_DEGREE_PAST", 9)
    summed, _ = convergence(study)
    assert summed["cpu_seconds"].isna().all()
    for name in (
        "J",
        "cost",
        "merged_steps",
        "final",
        "integrated",
        "weak",
        "final_limit",
        "value",
    ):
        np.testing.assert_allclose(summed[name], whole[name], rtol=1e-6)


def test_the_order_in_the_degree_up_to_1024():
    section = {"degree": [256, 512, 1024], "n": 1, "integrator": "accelerated"}
    errors, orders = convergence({"equation": SPHERE, "convergence": section})
    k = np.arange(1025.0, 1e6)
    assert errors["final"][2] ** 2 == pytest.approx(
        (2 * (2 * k + 1) / k**4 / (k + 1)).sum(), rel=1e-5
    )
    assert errors["J"][2] == errors["cost"][2] == 1025**2
    assert orders.loc[("accelerated", "final", "degree"), "order"] == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize(
    ("equation", "section", "refusal"),
    [
        ({"covariance": 1}, {}, ("convergence.degree", "wrong-domain")),
        (SPHERE, {"J": 4}, ("convergence.degree", "conflict", "replaces `J`")),
        (
            SPHERE | {"covariance": "l**-2"},
            {},
            ("convergence.degree", "past-limit", "past 255, and so it needs .* in k or lam"),
        ),
        (
            SPHERE | {"noise": "u"},
            {},
            ("convergence.degree", "past-limit", "past 255, and so it needs exact errors"),
        ),
        (SPHERE, {"errors": "pathwize"}, ("convergence.errors", "unknown", "pathwise")),
    ],
)
def test_refusals(equation, section, refusal):
    study = {"equation": equation, "convergence": {"degree": [4, 300], "n": 2} | section}
    with refused(*refusal):
        Expansion(validate_study(study))
