"""Observables in time, their averages, and the mean fields, against closed forms."""

from functools import reduce

import numpy as np
import pytest
import scipy
import xarray as xr

from benchmarks.coverage import WELL, double_well, gibbs_mean_square
from spde_core import (
    Discretisation,
    Equation,
    PathOverflowError,
    field,
    run_study,
    simulate,
)
from spde_core.running.storage import files
from spde_core.running.storage.case_files import CaseFiles
from spde_core.running.storage.folder import Folder
from spde_core.running.sums import added
from spde_core.studies.expansion import Expansion
from spde_core.studies.statistics.rows import NOT_SETTLED
from spde_core.studies.study import validate_study
from tests import faults
from tests.helpers import codes, computed, example, noted, refused, results, summary, verdicts

OU = {"diffusivity": 0.1, "covariance": "l**-2", "initial": [1, 0, 0.5]}
MODES = np.arange(1, 5)
RATES, START = 0.1 * (np.pi * MODES) ** 2, np.array([1, 0, 0.5, 0])


def study(equation=OU, paths=2000, **keys):
    return {"paths": paths, "equation": equation, "statistics": {"J": 4, "n": 16} | keys}


def table(*given, name="statistics", **keys):
    return results(study(*given, **keys)).tables[name]


def case_of(*given, **keys):
    (case,) = Expansion(validate_study(study(*given, **keys))).cases.values()
    return case


def sines(x):
    return np.sqrt(2) * np.sin(np.pi * np.outer(x, MODES))


def ornstein_uhlenbeck(times):
    """The means and the variances of the modes, as (time, mode)."""
    decay = np.exp(-np.outer(times, RATES))
    return START * decay, (1 - decay**2) / (2 * RATES * MODES**2)


def test_ornstein_uhlenbeck_at_all_times(tmp_path):
    """The accelerated scheme has no error in time."""
    observables = {"point": "at(u, 0.3)", "square": "norm**2", "above": "at(u, 0.3) > 1"}
    keys = {"observables": observables, "integrator": "accelerated"}
    found = run_study(study(paths=4000, **keys), directory=tmp_path, progress=False)
    rows = found.tables["statistics"].set_index("observable")
    times, (h,) = rows.loc["point", "time"].to_numpy(), sines([0.3])
    np.testing.assert_array_equal(times, np.arange(9) / 8)
    means, variances = ornstein_uhlenbeck(times)
    law = scipy.stats.norm(means @ h, np.sqrt(variances @ h**2) + 1e-30)
    expected = {"point": law.mean(), "square": (means**2 + variances).sum(axis=1)}
    for name, values in (expected | {"above": law.sf(1)}).items():
        own = rows.loc[name]
        assert (abs(own["mean"] - values) < 4 * own["mean_se"] + 1e-12).all()
        assert (own["step_error"] < 1e-12).all()
    point, share = rows.loc["point"], 4 * np.sqrt(2 / 4000)
    np.testing.assert_allclose(point["variance"], law.var(), rtol=share, atol=1e-20)
    for p in (5, 50, 95):
        gap = abs(point[f"quantile_{p:02}"] - law.ppf(p / 100))
        assert (gap < 4 * 2.2 * law.std() / np.sqrt(4000) + 1e-12).all()
    assert verdicts(rows) == {"holds"}
    assert set(rows["notes"]) == {""}

    data = found.profiles()
    at_points = sines(data["x"])
    in_space = variances @ at_points.T**2
    assert (
        abs(data["u_mean"] - means @ at_points.T) <= 4.5 * np.sqrt(in_space / 4000) + 1e-12
    ).all()
    np.testing.assert_allclose(data["u_variance"], in_space, rtol=share, atol=1e-20)
    np.testing.assert_allclose(data["u_spectrum"], means**2 + variances, rtol=share, atol=1e-20)


@pytest.mark.parametrize("n", [16, 15])
def test_the_step_error_is_that_of_half_the_steps(n):
    rows = table(n=n, times=[1], observables="at(u, 0.3)")
    lengths = np.diff(np.append(np.arange(0, n, 2), n)) / n
    halved = 1 / np.prod(1 + np.outer(lengths, RATES), axis=0)
    change = sines([0.3])[0] @ (START * (halved - (1 + RATES / n) ** -n))
    assert abs(rows["step_error"][0] - abs(change)) < 4 * rows["step_error_se"][0]
    assert rows["step_error_se"][0] < rows["mean_se"][0] / 10, "the paths are the same"


def test_the_step_error_is_noted_where_it_exceeds_the_sampling_error():
    rows = table(OU | {"noise": 0.1}, 200, n=[4, 1024], times=2)
    assert [codes(cell) == ["step-error"] for cell in rows["notes"]] == [True, True, False, False]
    assert rows["time"].tolist() == [0.5, 1, 0.5, 1]


def test_half_the_steps_may_blow_up_without_failing_the_case():
    equation = {"covariance": "l**-2", "drift": "-12*u**3", "initial": [1], "diffusivity": 1e-3}
    rows = table(equation | {"noise": 0.01}, 104, n=20, times=1)
    assert np.isfinite(rows["mean"][0])
    assert rows["step_error"][0] == np.inf
    assert noted(rows["notes"][0], "infinite-step-error")


def test_a_time_between_nodes_says_whose_values_it_has():
    rows = table(paths=104, times=[0.25, 0.3], observables=["norm", "t"])
    assert rows["mean"][0] == rows["mean"][1]
    assert rows["mean"][2:].tolist() == rows["node_time"][2:].tolist() == [0.25, 0.25]
    assert [noted(cell, "between-nodes") for cell in rows["notes"]] == [False, True] * 2


def test_the_energy_of_a_wave_for_three_integrators():
    given = example("wave-energy")
    given["statistics"] |= {"J": 8, "n": 128, "times": 4}
    rows = results(given).tables["statistics"].set_index("integrator")
    k, dt, steps = np.arange(1, 9), 10 / 128, 32 * np.arange(1, 5)[:, None]
    q, z = (np.pi * k) ** -2.0, (np.pi * k * dt) ** 2
    first, damping = np.pi**2 / 16, 1 / (1 + z)
    expected = {
        "exponential-euler": first + (steps * dt * q / 2).sum(axis=1),
        "crank-nicolson": first + (steps * dt * q / 2 / (1 + z / 4)).sum(axis=1),
        "implicit-euler": first * damping[0] ** steps[:, 0]
        + (dt * q / 2 * (1 - damping**steps) / z).sum(axis=1),
    }
    for name, values in expected.items():
        assert (abs(rows.loc[name, "mean"] - values) < 4 * rows.loc[name, "mean_se"]).all()


@pytest.mark.system
def test_a_double_wells_average_against_its_gibbs_density():
    truth, (pooled, rows) = gibbs_mean_square(), double_well(samples=200, paths=104, n=200)
    assert abs(pooled["mean"] - truth) < 3.5 * pooled["mean_se"] + pooled["step_error"]
    covered = np.mean([row["mean_low"] < truth < row["mean_high"] for row in rows])
    assert 0.95 - 3 * np.sqrt(0.95 * 0.05 / 200) < covered < 1
    assert sum(NOT_SETTLED in row["notes"] for row in rows) <= 7


def test_an_average_that_starts_too_early_is_noted():
    given = study(WELL | {"initial": 3, "end_time": 4}, 200, n=200, average_from=0)
    assert any(str(NOT_SETTLED) in note for note in summary(given).notes)


@pytest.mark.parametrize("grid", ["equidistant", {"kind": "jittered", "c_disc": 3}])
def test_an_average_is_the_integral_over_its_window(grid):
    keys = {"observables": "t", "average_from": 0.3, "schedule": "optimal", "grid": grid}
    (row,) = table(paths=2, name="averages", **keys).itertuples()
    assert (row.mean, row.trend, row.step_error) == pytest.approx((0.65, 0.35, 0))


def test_an_event_that_no_path_has_met_keeps_an_interval():
    (row,) = table(paths=1000, times=1, observables="norm > 50").itertuples()
    assert (row.mean, row.mean_low) == (0, pytest.approx(0, abs=1e-12))
    assert row.mean_high == pytest.approx(
        scipy.stats.binomtest(0, 1000).proportion_ci(method="wilson").high
    )
    assert noted(
        table(times=1, observables="norm + (norm > 50)")["notes"][0], "one-sided-comparison"
    )


SYSTEM = {
    "fields": ["u", "v"],
    "linear": {"u": "i*u_xx/9", "v": "v_xx/9"},
    "noise": {"u": "v", "v": 1},
}
SPACES = {
    "interval": ({}, {"J": 5}, {"x": 0.25}),
    "differences": ({"boundary": "periodic"}, {"J": 8, "spatial": "differences"}, {"x": 0.25}),
    "square": ({"length": [1, 2]}, {"J": "3x4"}, {"x": 0.25, "y": 1.5}),
    "elements": ({"boundary": {"left": {"value": 1}}}, {"J": 4, "spatial": "p2"}, {"x": 0.25}),
    "l-shape": ({"domain": "l-shape"}, {"refinements": 2}, {"x": -0.5, "y": 0.5}),
    "sphere": ({"domain": "sphere"}, {"J": 9}, {"phi": np.pi / 2, "theta": np.pi / 2}),
    "system": (SYSTEM, {"J": 4}, {"x": 0.25}),
}


@pytest.mark.parametrize("name", SPACES)
def test_samples_and_point_values_are_those_of_simulate(name, tmp_path):
    keys, size, point = SPACES[name]
    equation = {"covariance": "l**-2", "noise": "1 + u/4"} | keys
    typed = "0, 1, 0" if name == "sphere" else ", ".join(map(str, point.values()))
    section = size | {"n": 4, "times": 2, "samples": 3, "observables": f"abs(at(u, {typed}))"}
    given = {"paths": 3, "equation": equation, "statistics": section}
    found = run_study(given, directory=tmp_path, progress=False)
    run = simulate(Equation(**equation), Discretisation(steps=4, **size), paths=3, keep=[0.5, 1])
    values = field(Equation(**equation), run, 5).sel(point, method="nearest")
    values = values.sel(field="u") if name == "system" else values
    np.testing.assert_allclose(found.tables["statistics"]["mean"], abs(values).mean("path"))
    (store,) = found.folder.glob("samples/*.zarr")
    kept = xr.open_zarr(store)["u"].load()
    if name == "l-shape":
        np.testing.assert_allclose(kept, run["coefficients"], atol=1e-12)
        np.testing.assert_array_equal(kept["y"], run["node_y"])
    elif name != "sphere":
        np.testing.assert_allclose(kept.sel(point), values, atol=1e-12)
    assert verdicts(found.tables["statistics"]) == {"holds"}
    assert {"observables", "profiles", "spectrum"} <= found.figures.keys()


@pytest.mark.parametrize("spatial", ["spectral", "elements"])
def test_the_spectrum_of_a_known_function(spatial):
    initial = "sin(pi*x)*sin(pi*y) + 3*sin(3*pi*x)*sin(4*pi*y)"
    equation = {"domain": "square", "covariance": 1, "initial": initial}
    case = case_of(equation, 2, J="24x24", L=1, n=2, times=[0], spatial=spatial)
    named = case.profiles.means(computed(case).sums)
    np.testing.assert_allclose(named["u_spectrum"][1][0, :6], [1 / 4, 0, 0, 0, 9 / 4, 0], atol=2e-3)


def test_a_callable_may_take_the_time_and_a_spectrum_needs_no_points(tmp_path):
    equation = {"eigenvalues": "l**2", "covariance": 1, "initial": [1]}
    observables = {"first": lambda c: c[:, 0], "undamped": lambda t, c: np.exp(t) * c[:, 0]}
    given = study(equation, 104, observables=observables, times=1, samples=2)
    found = run_study(given, directory=tmp_path, progress=False)
    first, undamped = found.tables["statistics"]["mean"]
    assert undamped == pytest.approx(np.e * first)
    assert found.samples()["u"].dims == ("path", "time", "mode")


def test_expectations_and_weak_errors_take_the_same_formulas():
    formula, equation = "t*at(x*u_x + u, 0.3)", OU | {"noise": 0, "end_time": 2}
    slopes = np.sqrt(2) * np.pi * MODES * np.cos(0.3 * np.pi * MODES)
    expected = 2 * (0.3 * slopes + sines([0.3])[0]) @ (START * np.exp(-2 * RATES))
    shared = {"functional": formula, "integrator": "exponential-euler", "J": 4}
    sections = {"convergence": shared | {"n": [2, 4]}, "expectation": shared | {"tolerance": 0.1}}
    tables = results({"paths": 8, "equation": equation} | sections).tables
    assert [tables[name]["value"][0] for name in sections] == pytest.approx([expected] * 2)


def test_a_precision_is_a_share_of_each_mean_or_of_the_spread_about_zero():
    given = study(OU | {"initial": 0}, 10**5, times=2, observables=["norm", "at(u, 0.5)"])
    rows = results(given | {"precision": 0.05}).tables["statistics"]
    assert set(rows["precision_verdict"]) == {"reached"}
    assert 1.96**2 / 0.05**2 < rows["paths"][0] < 4000


def test_sums_have_the_same_bits_however_the_batches_are_saved(tmp_path):
    case = case_of(paths=2, samples=1)
    case.paths = 6 * case.batch_paths
    batches = [case.batch_with_sums(number) for number in range(6)]
    pieces = {"whole": [range(6)], "overlapping": [range(5, 6), range(2, 4), range(3), range(3, 5)]}
    for name, ranges in pieces.items():
        on_disk = CaseFiles(Folder(tmp_path / name), case)
        on_disk.save_case_values(case.case_values())
        for own in ranges:
            rows, sums = zip(*(batches[number] for number in own), strict=True)
            on_disk.save_batches(own, np.concatenate(rows), reduce(added, sums))
        on_disk.publish(OU)
        for key in ("paths", "values", "squares", "spectra", "samples_0000"):
            np.testing.assert_array_equal(on_disk.read().sums[key], computed(case).sums[key])


def test_more_paths_extend_a_store_whose_fields_do_not_grow(tmp_path):
    sizes = []
    for paths in (300, 3000):
        found = run_study(study(paths=paths, J=64, times=4), directory=tmp_path, progress=False)
        sizes.append(
            files.size_of(found.folder / "cases") + files.size_of(found.folder / "profiles")
        )
    assert sizes[1] - sizes[0] < 8 * 3000 * (2 * 4 + 1)
    fresh = run_study(study(paths=3000, J=64, times=4), directory=tmp_path / "new", progress=False)
    xr.testing.assert_equal(found.profiles(), fresh.profiles())
    assert found.tables["statistics"].equals(fresh.tables["statistics"])


@pytest.mark.parametrize("fault", [faults.louder_kicks(1.0001), faults.larger_observables])
def test_the_replay_sees_a_fault(fault, monkeypatch):
    fault(monkeypatch)
    assert set(table(paths=8)["replay_verdict"]) == {"violated"}


def test_an_undefined_observable_is_named():
    with pytest.raises(PathOverflowError, match=r"observables\.root"):
        table(observables={"root": "sqrt(at(u, 0.5))"})


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"times": [2]}, ("statistics.times", "outside-the-run")),
        ({"times": 0}, ("statistics.times", "not-a-count", "1 or more")),
        ({"average_from": 1}, ("statistics.average_from", "outside-the-run")),
        ({"samples": 1000, "J": 2**14, "times": 100}, ("statistics.samples", "memory")),
        ({"n": 1}, ("statistics.n", "one-step")),
        (
            {"observables": {"a": "u"}},
            ("statistics.observables.a", "not-a-number", r"integral\(u\)"),
        ),
        ({"observables": {"a": "at(u, 2)"}}, ("statistics.observables.a", "outside-the-domain")),
        (
            {"observables": {"a": "at(u, 0.5, 0.5)"}},
            ("statistics.observables.a", "wrong-arguments", r"at\(u, 0.5\)"),
        ),
        ({"observables": {"a": "at(u, x)"}}, ("statistics.observables.a", "wrong-arguments")),
        (
            {"observables": {"a": "at(u", "0.5)": None}},
            ("statistics.observables", "empty", "quotes"),
        ),
        (
            {"observables": {"=a": "norm"}},
            ("statistics.observables", "bad-name", "Start it with a letter"),
        ),
    ],
)
def test_refusals(keys, refusal):
    with refused(*refusal):
        case_of(**keys)


def test_a_point_outside_the_mesh_and_at_in_a_drift_are_refused():
    section = {"n": 2, "refinements": 1, "observables": "at(u, (0.5, -0.5))"}
    given = {"equation": {"domain": "l-shape", "covariance": 1}, "statistics": section}
    with refused("statistics.observables.at(u, (0.5, -0.5))", "outside-the-domain"):
        results(given)
    with refused("drift", "unknown-function", "unknown function 'at'"):
        Equation(covariance=1, drift="at(u, 0.5)")
