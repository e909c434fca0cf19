"""`reference: next`, against closed forms that share no code with it."""

import numpy as np
import pytest

from benchmarks.in_memory import Computer
from spde_core.studies.convergence.rows import SeriesTable
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import validate_study
from tests import faults
from tests.helpers import codes, convergence, noted, refused, verdicts

WHITE = {"covariance": 1}
SMOOTH = {"covariance": "l**-4", "noise": "cos(u)/2", "diffusivity": 0.1}


def study(equation, paths=8, **section):
    return {"paths": paths, "equation": equation, "convergence": {"reference": "next"} | section}


def series_of(keys):
    (part,) = Expansion(validate_study(keys)).parts.values()
    return part.series[0]


def kernel(J, n, cells):
    """(mode, cell): what implicit Euler leaves at T = 1 of white noise in each of some cells."""
    steps_to_go = n - np.arange(cells) * n // cells
    return (1 + (np.pi * np.arange(1, J + 1)[:, None]) ** 2 / n) ** -steps_to_go


def distance(J, n, finer_J, finer_n):
    difference = kernel(finer_J, finer_n, finer_n)
    difference[:J] -= kernel(J, n, finer_n)
    return np.sqrt((difference**2).sum() / finer_n)


def slope(sizes, errors):
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def assert_within_sampling_error(errors, orders, against, expected):
    assert (abs(errors["final"] - expected) < 3.5 * errors["final_se"]).all()
    fit = orders.loc[("uniform", "final", against)]
    assert abs(fit["order"] - slope(errors[against], expected)) < 3.5 * fit["order_se"]
    assert verdicts(errors) == {"holds"}
    return fit


def test_white_noise_has_the_order_one_quarter_from_a_quarter_of_the_steps():
    steps = [16, 32, 64, 128, 256]
    expected = [distance(127, n, 127, 2 * n) for n in steps]
    assert expected == pytest.approx([0.05881, 0.04946, 0.04159, 0.03497, 0.02941], abs=6e-6)
    assert slope(steps, expected) == pytest.approx(0.250, abs=5e-4)

    keys = study(WHITE, paths=512, J=127, n=steps)
    errors, orders = convergence(keys)
    assert assert_within_sampling_error(errors, orders, "n", expected)["notes"] == ""
    assert errors["reference_n"].tolist() == [32, 64, 128, 256, 512]
    assert set(errors["reference"]) == {"next"}
    assert sum(scheme.grid_steps for scheme in series_of(keys).cases[0].schemes) == 1008


@pytest.mark.system
def test_the_default_reference_keeps_its_bias_and_its_note_offers_next():
    steps = [16, 32, 64, 128, 256]
    section = {"J": 127, "n": steps, "method": "monte-carlo"}
    errors, orders = convergence({"equation": WHITE, "convergence": section})
    expected = [distance(127, n, 127, 4096) for n in steps]
    assert expected[::4] == pytest.approx([0.14690, 0.06031], abs=6e-6)
    assert slope(steps, expected) == pytest.approx(0.320, abs=5e-4)
    fit = assert_within_sampling_error(errors, orders, "n", expected)
    assert noted(fit["notes"], "coarse-reference", "`reference: next`")
    assert set(errors["reference"]) == {"finer"}

    exact, _ = convergence(
        {"equation": WHITE, "convergence": {"J": 127, "n": steps, "tail": False}}
    )
    assert exact["final"].tolist()[::4] == pytest.approx([0.15449, 0.07529], abs=6e-6)
    assert slope(steps, exact["final"]) == pytest.approx(0.259, abs=5e-4)


def test_space_and_time_together_where_no_resolution_is_twice_another():
    errors, orders = convergence(study(WHITE, paths=1024, J=[2, 3, 5], n="J**2"))
    expected = [distance(J, J**2, 2 * J, 4 * J**2) for J in (2, 3, 5)]
    assert_within_sampling_error(errors, orders, "J", expected)


def test_space_alone_notes_a_step_that_damps_the_refined_modes():
    errors, orders = convergence(study(WHITE, paths=512, J=[8, 16, 32], n=16))
    expected = [distance(J, 16, 2 * J, 16) for J in (8, 16, 32)]
    fit = assert_within_sampling_error(errors, orders, "J", expected)
    assert codes(fit["notes"]) == ["damping-step"]


@pytest.mark.system
def test_intervals_of_the_order_cover():
    steps, paths, trials = [4, 8, 16, 32], 512, 400
    truth = slope(steps, [distance(15, n, 15, 2 * n) for n in steps])
    series = series_of(study(WHITE, paths=paths * trials, J=15, n=steps))
    whole, covered = Computer()(series.cases[0]), 0
    for some in np.arange(paths * trials).reshape(trials, paths):
        sample = whole._replace(samples=whole.samples[some], first_draws=whole.first_draws[some])
        fit = SeriesTable(series, [sample]).orders[0]
        assert (fit["error"], fit["against"]) == ("final", "n")
        covered += fit["order_low"] <= truth <= fit["order_high"]
    assert abs(covered / trials - 0.95) < 3 * np.sqrt(0.95 * 0.05 / trials)


@pytest.mark.parametrize(
    ("equation", "section", "expected"),
    [
        ({}, {"J": 4, "n": [10, 30]}, ["4 4 20", "4 4 60"]),
        ({}, {"J": 8, "L": [2, 4], "n": 4}, ["8 4 4", "8 8 4"]),
        ({}, {"J": [2, 4], "n": [4, 16]}, ["4 4 16", "8 8 64"]),
        ({}, {"J": [3, 7], "n": 4, "spatial": "differences"}, ["7 7 4", "15 15 4"]),
        (
            {"domain": "square"},
            {"J": [9, 49], "n": 4, "spatial": "differences"},
            ["49 49 4", "225 225 4"],
        ),
        ({"domain": "square"}, {"J": ["2x3", "4x3"], "n": 4}, ["4x3 4x3 4", "8x3 8x3 4"]),
        ({"domain": "sphere"}, {"degree": [1, 3], "n": 4}, ["9 9 4", "49 49 4"]),
        (
            {"domain": "disc"},
            {"refinements": [0, 1], "L": 3, "n": "4**refinements"},
            ["2 3 4", "4 3 16"],
        ),
    ],
)
def test_what_twice_as_fine_means(equation, section, expected):
    sizes = series_of(study(SMOOTH | equation, **section)).reference_sizes
    assert [f"{size['J']} {size['L']} {size['n']}" for size in sizes] == expected


@pytest.mark.system
def test_each_integrator_meets_itself_and_an_unstable_one_takes_no_other_along():
    integrators = ["explicit-euler", "crank-nicolson"]
    equation = {"noise": 0, "initial": [1, 0, 0, 1e-3], "diffusivity": 0.2}
    errors, orders = convergence(study(equation, J=4, n=[4, 32, 64], integrator=integrators))
    assert (errors["reference_integrator"] == errors["integrator"]).all()
    z = 0.2 * (np.pi * np.array([1, 4])) ** 2

    def explicit(n):
        return np.array([1, 1e-3]) * (1 - z / n) ** n

    def trapezoidal(n):
        return np.array([1, 1e-3]) * ((2 * n - z) / (2 * n + z)) ** n

    expected = [
        np.linalg.norm(f(n) - f(2 * n)) for f in (explicit, trapezoidal) for n in (4, 32, 64)
    ]
    assert errors["final"].tolist() == pytest.approx(expected, rel=1e-9)
    fit = orders.loc[("explicit-euler", "final", "n")]
    assert noted(fit["notes"], "unstable-resolution", "n = 4")
    assert fit["order"] == pytest.approx(1, abs=0.05)


@pytest.mark.system
def test_the_weak_difference_on_a_disc_has_each_scheme_on_its_own_polygon():
    disc = {"noise": 0, "domain": "disc", "boundary": "neumann", "initial": 1}
    errors, _ = convergence(study(disc, refinements=[0, 1], n=1, functional="integral(u)"))
    sides = next(
        n for n in (4, 6, 8) if np.isclose(errors["value"][0], n / 2 * np.sin(2 * np.pi / n))
    )
    areas = np.array([n / 2 * np.sin(2 * np.pi / n) for n in sides * np.array([1, 2, 4])])
    assert errors["weak"].tolist() == pytest.approx(np.diff(areas))


@pytest.mark.system
def test_differences_that_do_not_fall_get_a_note():
    """Implicit Euler damps a fast wave away, until its steps are far shorter than these."""
    wave = {"noise": 0, "linear": "100*i*u", "initial": "sin(pi*x)"}
    _, orders = convergence(study(wave, J=1, n=[1024, 2048]))
    assert codes(orders.loc[("uniform", "final", "n"), "notes"]) == ["no-convergence"]


def test_the_replay_sees_a_fault_in_the_distances(monkeypatch):
    faults.longer_steps_in_distances(monkeypatch)
    errors, _ = convergence(study(SMOOTH, J=[2, 4], n="2*J"))
    assert set(errors["replay_verdict"]) == {"violated"}


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        (study(SMOOTH, J=4, n=[2, 4], reference="nxt"), ("reference", "unknown", "Use next")),
        (study(SMOOTH, J=4, n=[2, 4], reference="solution"), ("reference", "no-solution", "")),
        (study(WHITE, J=4, n=[2, 4], method="exact"), ("method", "no-exact-value", "`reference`")),
        (study(WHITE, J=4, n=[2, 4], tail=False), ("tail", "conflict", "")),
        (study(SMOOTH, J=4, L=2, n=[2, 4], schedule="8"), ("reference", "too-coarse", "no finer")),
        (
            study(SMOOTH, J="sqrt(n)", n=[16, 64], spatial="elements"),
            ("reference", "meshes-do-not-nest", "J = 6"),
        ),
        (study({"covariance": [1] * 4}, J=8, L=[2, 4], n=2), ("reference", "too-short", "L = 8")),
    ],
)
def test_refusals(keys, refusal):
    key, code, saying = refusal
    with refused(f"convergence.{key}", code, saying):
        series_of(keys)


def test_no_paths_beside_a_reference_are_refused_for_that_reason():
    with refused("paths", "no-exact-value", "`reference`"):
        series_of(study(WHITE, paths=0, J=4, n=[2, 4]))
