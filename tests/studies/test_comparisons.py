"""Studies that compare integrators, schedules and budgets."""

import numpy as np
import pytest

from spde_core import Discretisation, Equation, exact_error
from spde_core.scheme.integrators.crank_nicolson import CrankNicolson
from spde_core.scheme.integrators.milstein import Milstein
from spde_core.spaces.sizes import Size
from spde_core.studies.convergence.efficiency import comparisons
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import validate_study
from tests import faults
from tests.helpers import HEAT, all_noted, convergence, example, ratios, refused, summary

NOISY = {"paths": 200, "equation": HEAT | {"noise": "cos(u)"}}
WHITE = {"equation": {"covariance": 1}}


def expanded(study):
    return Expansion(validate_study(study))


def test_crank_nicolson_breaks_the_bound_and_that_is_no_fault():
    study = example("crank-nicolson")
    study["sweep"]["J"] = 32
    weights = ratios(study).set_index(["integrator", "schedule"])["max_weight"]
    assert weights["crank-nicolson", "[16, 16]"] == pytest.approx(0.5, abs=1e-6)
    assert weights["crank-nicolson", "[16, 15]"] == pytest.approx(15.4597, abs=1e-4)
    assert weights.drop("crank-nicolson", level=0).max() < 0.5
    outcome = summary(study)
    assert not outcome.alarms
    assert "15.4597" in outcome.as_text()


def test_a_fault_in_another_integrator_still_fails(monkeypatch):
    faults.louder_kicks(1.2)(monkeypatch)
    study = NOISY | {"paths": 4000, "sweep": {"J": 3, "n": 4, "integrator": CrankNicolson.name}}
    table = ratios(study)
    assert set(table[["budget_verdict", "replay_verdict"]].values.ravel()) == {"violated"}


def test_integrators_share_one_reference_and_its_paths():
    names = ["implicit-euler", "crank-nicolson", "milstein"]
    section = {"J": 3, "n": [4, 8], "integrator": names}
    (case,) = expanded(NOISY | {"convergence": section}).cases.values()
    assert isinstance(case.scheme.integrator, Milstein)
    section["reference"] = {"integrator": "etd"}
    together, _ = convergence(NOISY | {"convergence": section})
    alone, _ = convergence(NOISY | {"convergence": section | {"integrator": names[1]}})
    assert set(together["reference_integrator"]) == {"etd"}
    assert together["final"][2:4].tolist() == alone["final"].tolist()


def test_sizes_may_differ_by_integrator():
    n = {"accelerated": "J", "implicit-euler": "J**2"}
    section = {"J": [2, 4], "n": n, "integrator": list(n)}
    study = {"equation": {"covariance": 1, "drift": "sin(u)"}, "convergence": section}
    (part,) = expanded(study).parts.values()
    series = part.series
    assert [[size["n"] for size in own.sizes] for own in series] == [[2, 4], [4, 16]]
    assert series[0].reference_sizes[0] == {"J": Size(16), "L": Size(16), "n": 256}
    with refused("convergence.n", "missing-entry", "no entry for the integrator 'etd'"):
        expanded(study | {"convergence": section | {"integrator": [*n, "etd"]}})


def test_an_unstable_integrator_is_announced_and_takes_no_other_with_it():
    section = {"J": 24, "n": [100, 200], "integrator": ["explicit-euler", "etd"]}
    study = NOISY | {"equation": {"covariance": "l**-2", "noise": "cos(u)"}}
    study |= {"convergence": section | {"reference": {"n": 400}}}
    assert "explicit-euler is unstable" in expanded(study).warnings[0].text
    errors, _ = convergence(study)
    assert (errors["final"][2:] < 0.1).all()
    assert not (errors["final"][:2] < 1e10).any()


def test_studies_without_the_key_have_no_such_column():
    assert "integrator" not in ratios({"paths": 0, "equation": HEAT, "sweep": {"J": 2, "n": 2}})
    with refused("sweep.integrator", "not-linear"):
        expanded(NOISY | {"sweep": {"J": 2, "n": 2, "integrator": "milstein"}})


@pytest.mark.parametrize(("key", "section"), [("integrator", "sweep"), ("tail", "convergence")])
def test_a_parameter_may_have_the_name_of_a_newer_key(key, section):
    equation = {"covariance": f"l**-{key}"}
    study = {"paths": 0, "equation": equation, section: {key: [2, 3], "J": 2, "n": [2, 4]}}
    assert len(expanded(study).cases) == 4


@pytest.mark.parametrize(("spread", "verdict"), [(0.01, "b"), (0.3, "no clear difference")])
def test_costs_are_interpolated_and_ranked_only_if_they_differ(spread, verdict):
    errors, _ = convergence(
        WHITE | {"convergence": {"J": 2, "n": [4, 16], "integrator": ["etd", "averaged"]}}
    )
    seconds = np.array([1.5, 150, 1, 100])
    errors = errors.assign(integrator=list("aabb"), final=[1, 0.1] * 2, cpu_seconds=seconds)
    errors = errors.assign(cpu_seconds_se=spread * seconds)
    item = next(
        item
        for item in comparisons(errors, 0.1**0.5)
        if (item.error, item.measure) == ("final", "cpu_seconds")
    )
    assert list(item.costs.values()) == pytest.approx([15, 10])
    assert item.verdict.startswith(verdict)


@pytest.mark.system
@pytest.mark.parametrize("error", ["final", "integrated"])
@pytest.mark.parametrize("schedule", ["uniform", "terminal"])
def test_a_budget_is_spent_as_well_as_a_full_search_would(schedule, error):
    equation, grid = Equation(covariance=1), schedule.replace("uniform", "equidistant")
    section = {"cost": [20, 60], "schedule": schedule, "grid": grid, "error": error}
    errors, _ = convergence(WHITE | {"convergence": section})

    def least(L):
        schemes = (
            Discretisation.from_schedule(equation, schedule, J=L, L=L, n=n, grid=grid)
            for n in range(60, 0, -1)
        )
        scheme = next(scheme for scheme in schemes if scheme.steps.sum() <= 60)
        return getattr(exact_error(equation, scheme), error)

    assert (errors["cost"] <= [20, 60]).all()
    assert errors[error][1] < 1.01 * min(map(least, range(1, 17)))


def test_other_noise_is_planned_from_a_stand_in_and_has_a_reference_that_is_finer_near_the_end():
    section = {"cost": [12, 24], "schedule": "terminal", "grid": "terminal"}
    study = NOISY | {"equation": {"covariance": "l**-2", "noise": "cos(u)"}, "convergence": section}
    (case,) = expanded(study).cases.values()
    reference, finest = case.problem.timeline, case.problems[-1].timeline
    for level in range(case.members[-1].L):
        last = [np.diff(own.times[own.positions[level]])[-1] for own in (reference, finest)]
        assert last[0] < last[1] / 8
    assert all_noted(convergence(study)[0], "surrogate-equation")


def test_an_error_below_the_information_limit_is_an_alarm(monkeypatch):
    study = WHITE | {"convergence": {"J": 4, "n": [4, 8], "integrator": "averaged"}}
    assert set(convergence(study)[0]["limit_verdict"]) == {"holds"}
    faults.too_small_exact_error(monkeypatch)
    assert set(convergence(study)[0]["limit_verdict"]) == {"violated"}


def test_without_the_tail_the_order_in_time_shows():
    section = {"J": 2, "n": [512, 1024], "tail": False}
    _, orders = convergence(WHITE | {"convergence": section})
    assert orders.loc[("uniform", "final", "n"), "order"] == pytest.approx(1, abs=0.03)
