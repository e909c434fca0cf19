"""Code that gives other numbers on the same input is named, and chaos is not taken for it."""

# ruff: noqa: NPY002

import itertools

import numpy as np
import pytest

from spde_core import Integrator, run_study
from spde_core.usercode.repeats import differ
from tests.helpers import HEAT, warned

pytestmark = [
    pytest.mark.usefixtures("in_an_empty_folder"),
    pytest.mark.filterwarnings("ignore:.*a random generator of its own"),
]

SECTIONS = {
    "statistics": {"J": 2, "n": 4},
    "convergence": {"J": 2, "n": [4, 8], "reference": "next"},
    "expectation": {"J": 2, "n": "4*2**level", "tolerance": 0.5},
    "sweep": {"J": 2, "n": 4},
}


@pytest.fixture(autouse=True)
def _seeded():
    np.random.seed(0)


def jitter(values, size=0.1):
    return values + size * np.random.standard_normal(values.shape)


class Euler(Integrator):
    def __init__(self, change=lambda step, c: c):
        self.change = change

    def step(self, step):
        euler = (step.coefficients + step.change) / (1 + step.dt * step.eigenvalues)
        return self.change(step, euler)


class Shaken(Euler):
    def output(self, step, coefficients):
        return jitter(coefficients)


def run(kind, equation=None, **keys):
    study = {"equation": HEAT | (equation or {"noise": "cos(u)"}), kind: SECTIONS[kind] | keys}
    return run_study(study | ({} if kind == "expectation" else {"paths": 104}), progress=False)


def replayed(results):
    return next(table for table in results.tables.values() if "replay_verdict" in table)


def caught(name, kind, equation=None, **keys):
    """Run a study whose replay must blame this code alone, and return the table of the checks."""
    with warned("failed-study"):
        results = run(kind, equation, **keys)
    table = replayed(results)
    assert set(table["replay_verdict"]) == {"violated"}
    assert f"replay: `{name}` gave other numbers on the same input" in results.verdict
    assert "`step.normals`" in results.verdict
    return table


@pytest.mark.parametrize("kind", ["statistics", "convergence", "expectation"])
def test_a_random_step_is_named_with_its_true_misfit(kind):
    table = caught("Euler.step", kind, integrator=Euler(lambda step, c: jitter(c)))
    assert table["replay_misfit"].min() > 0.05


@pytest.mark.parametrize(
    ("name", "equation", "keys"),
    [
        ("Euler.step", {}, {"integrator": Euler(lambda step, c: jitter(c, 1e-9))}),
        ("Shaken.output", {}, {"integrator": Shaken()}),
        ("drift", {"drift": lambda t, x, u: jitter(u)}, {"integrator": Euler()}),
        ("noise", {"noise": lambda t, x, u: jitter(u)}, {}),
        ("initial", {"initial": lambda x: np.random.rand() * np.sin(np.pi * x)}, {}),
        ("functional", {}, {"functional": lambda c: jitter(c[:, 0])}),
    ],
)
def test_the_random_piece_is_named(name, equation, keys):
    caught(name, "convergence", equation, **keys)


@pytest.mark.parametrize("key", ["noise", "noise_matrix"])
def test_a_sweep_names_its_random_noise(key):
    noises = {
        "noise": lambda t, x, u: jitter(u),
        "noise_matrix": lambda t, c: jitter(np.ones((len(c), 2, 2))),
    }
    table = caught(key, "sweep", {key: noises[key]})
    assert table["replay_misfit"].min() > 0.01


def test_a_jump_is_found_on_a_path_that_the_replay_does_not_follow():
    def jump(step, c):
        return c + np.random.rand() * (np.arange(len(c)) == 9)[:, None]

    table = caught("Euler.step", "statistics", integrator=Euler(jump))
    assert table["replay_misfit"].max() < 1e-12


def test_only_the_rows_of_the_random_scheme_fail():
    random = Euler(lambda step, c: jitter(c))
    random.name = "random"
    with warned("failed-study"):
        table = replayed(run("convergence", integrator=[random, Euler()]))
    verdicts = set(zip(table["integrator"], table["replay_verdict"], strict=True))
    assert verdicts == {("random", "violated"), ("Euler", "holds")}


WORK = {}


def into_a_work_array(t, x, u):
    return np.cos(u, out=WORK.setdefault(u.shape, np.empty(u.shape)))


def squared_in_place(c):
    c **= 2
    return c[:, 0]


def with_a_history(step, c):
    return c / next(step.memory.setdefault("count", itertools.count(1)))


@pytest.mark.parametrize(
    ("equation", "keys"),
    [
        ({}, {"integrator": Euler(lambda step, c: np.sin(1e9 * c))}),
        ({}, {"integrator": Euler(lambda step, c: c + 0.1 * step.normals(2))}),
        ({}, {"integrator": Euler(with_a_history)}),
        ({"noise": into_a_work_array}, {"observables": {"mine": squared_in_place}}),
    ],
    ids=["chaos", "normals", "history", "work arrays"],
)
def test_repeatable_code_holds(equation, keys):
    assert set(replayed(run("statistics", equation, **keys))["replay_verdict"]) == {"holds"}


def test_neither_a_failed_nor_a_huge_path_hides_another():
    values = np.array([[np.nan, np.inf], [1e100, 1], [1, 0]])
    assert not differ(values, values * (1 + 1e-15))
    assert differ(values, values + np.array([0, 1e-6]))
