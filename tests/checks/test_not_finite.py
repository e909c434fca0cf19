"""A value that is not finite agrees only with a path that has failed too."""

import math

import numpy as np
import pytest

from benchmarks.in_memory import Computer
from spde_core import Discretisation, Equation
from spde_core.checks.replay import TOLERANCE, relative_misfit, seeded_replay, watched_paths
from spde_core.running.storage import adoption
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import seeded_steps
from tests import faults
from tests.helpers import HEAT, convergence, ratios, results

NAN, INF = math.nan, math.inf


@pytest.mark.parametrize(
    ("ours", "literal", "size", "misfit"),
    [
        ([NAN, 1], [1, 1], 1, INF),
        ([1, 1], [1, NAN], 1, INF),
        ([1, INF], [1, 1], 1, INF),
        ([1, 1], [1, 2], NAN, INF),
        ([NAN, 1], [1, NAN], 1, INF),
        ([NAN, 1.5], [NAN, 1], 1, 0.5),
        ([INF, 1.5], [NAN, 1], 1, 0.5),
        ([INF, 1.5], [1e300, 1], 1, 0.5),
        ([[NAN, 1.5], [NAN, 1]], [[NAN, 1], [1, 1]], 1, 0.5),
    ],
)
def test_a_misfit(ours, literal, size, misfit):
    assert relative_misfit(np.array(ours), np.array(literal), size) == misfit


@pytest.mark.parametrize(
    "fault",
    [
        faults.undefined_literal_kick,
        faults.undefined_literal_energy,
        faults.undefined_residual_of_a,
    ],
)
def test_a_second_reading_that_is_undefined_raises_an_alarm(fault, monkeypatch):
    fault(monkeypatch)
    table = ratios({"paths": 8, "equation": HEAT, "sweep": {"J": 2, "n": 4}})
    assert table["replay_verdict"].item() == "violated"


def test_an_undefined_misfit_of_the_space_raises_an_alarm(monkeypatch):
    faults.undefined_residual_of_the_space(monkeypatch)
    study = {"paths": 8, "equation": HEAT | {"noise": "cos(u)"}, "sweep": {"J": 2, "n": 4}}
    assert ratios(study)["replay_verdict"].item() == "violated"


def test_an_undefined_exact_error_of_a_mode_raises_an_alarm(monkeypatch):
    faults.undefined_exact_error_of_a_mode(monkeypatch)
    errors, _ = convergence({"paths": 0, "equation": HEAT, "convergence": {"J": 2, "n": [2, 4]}})
    assert set(errors["exact_verdict"]) == {"violated"}


@pytest.mark.parametrize("section", ["sweep", "statistics"])
def test_spare_paths_that_fail_raise_no_alarm(section):
    equation = {"covariance": 1.0, "noise": "sqrt(u)", "initial": "sin(pi*x)", "diffusivity": 0.01}
    study = {"paths": 2, "equation": equation, section: {"J": 1, "n": 4}}
    computer = Computer()
    table = results(study, computer=computer).tables["ratios" if section == "sweep" else section]
    ((rows,),) = computer.batches.values()
    assert np.isnan(rows[watched_paths(len(rows))]).any()
    assert set(table["replay_verdict"]) == {"holds"}


@pytest.mark.parametrize("integrator", ["drift-implicit", "midpoint", "heun"])
def test_a_stage_that_fails_raises_no_alarm(integrator):
    equation = Equation(covariance=2, initial="sin(pi*x)/2", diffusivity=0.01, drift="sqrt(u)")
    problem = Problem(equation, Discretisation(1, 8, integrator=integrator))
    seed = np.random.SeedSequence(1)
    replay = seeded_replay(problem, seed, 8)
    with np.errstate(all="ignore"):
        for step in seeded_steps(problem, seed, 8)[0]:
            replay.see(step)
    assert 0 < np.isnan(replay.state).sum() < 8
    assert replay.misfit < TOLERANCE


@pytest.mark.parametrize(
    ("old", "new", "agree"),
    [([1, INF], [2, INF], False), ([1, 1], [1, NAN], False), ([1, NAN, INF], [1, NAN, INF], True)],
)
def test_adoption_compares_the_values_beside_an_infinite_one(old, new, agree):
    assert adoption._agree({"exact": old}, {"exact": new}) == agree
