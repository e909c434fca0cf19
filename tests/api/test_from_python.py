"""`run_study` and `open_results`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from distributed import Client
from matplotlib.figure import Figure

from spde_core import Equation, Integrator, open_results, run_study
from spde_core.studies.sweep.case import RegularityCase
from tests import faults
from tests.helpers import HEAT, Workspace, ratios, refused, warned

STUDY = {
    "name": "mine",
    "paths": 300,
    "equation": HEAT | {"noise": "s*cos(u)"},
    "sweep": {"s": [0.5, 1], "J": 4, "n": [4, 8]},
    "convergence": {"s": 1, "J": 4, "n": [4, 8], "schedule": ["uniform", "optimal"]},
    "expectation": {"s": 1, "tolerance": 0.05},
}
SMALL = {"paths": 200, "equation": HEAT | {"noise": "cos(u)"}, "sweep": {"J": 3, "n": 4}}

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


@pytest.mark.system
def test_it_shares_its_numbers_and_stores_with_the_command(tmp_path, monkeypatch):
    space = Workspace(tmp_path / "command", STUDY)
    space.run("--cores", "1")
    theirs, ours = open_results(space.results), run_study(STUDY)
    for name in ("ratios", "pooled_budget", "orders", "expectation", "levels"):
        xr.testing.assert_equal(getattr(ours, name), getattr(theirs, name))
    for name in ("ratios", "convergence", "expectation"):
        xr.testing.assert_equal(getattr(ours, name), xr.open_zarr(ours.folder / f"{name}.zarr"))
    monkeypatch.setattr(RegularityCase, "batch", None)
    again = run_study(space.path / "study.yaml", directory=space.path / "results")
    assert again.verdict == theirs.verdict
    assert (space.results / "report.html").exists()


def test_figures_report_and_display():
    found = run_study(STUDY)
    assert {"ratio_against_n", "final_error_against_n", "levels", "time_grids"} < set(found.figures)
    assert isinstance(found.figures["budget"], Figure)
    assert found.figures["budget"]._repr_png_().startswith(b"\x89PNG")
    assert "holds throughout" in found._repr_html_()
    assert found.orders["order"].sel(schedule="optimal", error="final", against="n").size == 1


def test_tables_are_the_files_with_one_row_per_case():
    equation = HEAT | {"noise": "quadrature_error*cos(u)"}
    sweep = {"J": [2, 3], "n": 4, "quadrature_error": [0.5]}
    found = run_study(SMALL | {"equation": equation, "sweep": sweep})
    assert found.tables.keys() == {path.stem for path in found.folder.glob("*.csv")}
    table, file = found.tables["ratios"], pd.read_csv(found.folder / "ratios.csv")
    assert list(table) == list(file)
    assert table["ratio"].tolist() == pytest.approx(file["ratio"].tolist(), rel=1e-14)
    assert len(table) == 2


def test_a_table_that_the_study_lacks():
    with pytest.raises(AttributeError, match="Add a `convergence` section"):
        _ = run_study(SMALL).orders


def test_numpy_values_ranges_and_an_equation():
    sweep = {"J": np.int64(3), "n": range(4, 6), "iota": np.array([0, 0.1])}
    found = run_study(SMALL | {"equation": Equation(**SMALL["equation"]), "sweep": sweep})
    assert found.ratios["ratio"].sel(n=4, iota=0).item() == ratios(SMALL)["ratio"].item()


def test_a_callable_that_changes_is_computed_again():
    scale = [1.0]
    study = SMALL | {"equation": HEAT | {"noise": lambda t, x, u: scale[0] * np.cos(u)}}
    first = run_study(study).ratios["rhs"].item()
    assert first == pytest.approx(ratios(SMALL)["rhs"].item(), rel=1e-12)
    scale[0] = 2.0
    second = run_study(study)
    assert second.ratios["rhs"].item() > 2 * first
    reopened = open_results(second.folder)
    assert "<Python: " in reopened.ratios.attrs["study"]["equation"]["noise"]
    assert "the same Python code" in reopened.write_report().read_text()


@pytest.mark.system
def test_changed_code_does_not_inherit_the_levels_that_the_old_code_needed():
    scale, calls = [2.0], []

    def noise(t, x, u):
        calls[-1] += 1
        return scale[0] * np.cos(u)

    study = {"equation": HEAT | {"noise": noise}, "expectation": {"tolerance": 0.02}}
    for directory in ("used", "used", "fresh"):
        calls.append(0)
        run_study(study, directory=directory)
        scale[0] = 0.1
    assert calls[0] > calls[1] == calls[2]


def test_a_callable_functional_gives_the_weak_error_of_its_formula():
    scale, study = [1.0], {"paths": 64, "equation": SMALL["equation"]}
    section = {"J": [2, 4], "n": [4, 8]}
    formula = run_study(study | {"convergence": section}).convergence["weak"]
    study["convergence"] = section | {"functional": lambda c: scale[0] * (c**2).sum(axis=1)}
    xr.testing.assert_allclose(run_study(study).convergence["weak"], formula, rtol=1e-9)
    scale[0] = 3.0
    xr.testing.assert_allclose(run_study(study).convergence["weak"], 3 * formula, rtol=1e-9)


@pytest.mark.system
def test_callable_functionals_meet_their_closed_forms():
    def at_the_middle(c):
        return c @ (np.sqrt(2) * np.sin(np.pi / 2 * np.arange(1, c.shape[1] + 1)))

    equation = {"diffusivity": 0.1, "covariance": "l**-4", "initial": "sin(pi*x)"}
    functionals = [at_the_middle, lambda c: at_the_middle(c) ** 2, lambda c: c[:, 0], "norm"]
    section = {"functional": functionals, "tolerance": 0.02}
    found = run_study({"equation": equation, "expectation": section})
    odd = np.arange(1, 1000, 2.0)
    rates = 0.1 * (np.pi * odd) ** 2
    mean, variance = np.exp(-rates[0]), (odd**-4 * -np.expm1(-2 * rates) / rates).sum()
    exact = {"at_the_middle(c)": mean, "lambda(c)": mean**2 + variance}
    for name, value in (exact | {"lambda_2(c)": mean / np.sqrt(2)}).items():
        row = found.expectation.sel(functional=name)
        assert abs(row["value"] - value).item() < 3 * row["rms_error"].item() < 0.06
    assert found.passed
    assert "the same Python code" in open_results(found.folder).write_report().read_text()


@pytest.mark.parametrize(
    ("functional", "code", "fact"),
    [
        (lambda c: c.sum(axis=0), "wrong-result", "shape"),
        (lambda x, u: u, "wrong-signature", r"\(c\)"),
    ],
)
def test_a_wrong_functional_is_refused_before_any_work(tmp_path, functional, code, fact):
    for key, section in (("convergence", {"J": 2, "n": [4, 8]}), ("expectation", {"tolerance": 1})):
        with refused(f"{key}.functional", code, fact):
            run_study({"equation": HEAT, key: section | {"functional": functional}})
    assert not (tmp_path / "results").exists()


def test_a_noise_matrix():
    def swapped(t, c):
        return np.array([[0, 1], [1, 0]]) * np.cos(c)[:, :, None]

    equation = {"covariance": [1, 0.5], "noise_matrix": swapped}
    found = run_study({"paths": 2000, "equation": equation, "sweep": {"J": 2, "schedule": [3, 2]}})
    assert (found.ratios["replay_verdict"] == found.ratios["budget_verdict"]).all()
    assert found.passed


class Euler(Integrator):
    share = 1.0

    def step(self, step):
        moved = step.project(step.u + self.share * step.g * step.dW)
        return moved / (1 + step.dt * step.eigenvalues)

    def identity(self):
        return "a promise that it does not keep"


def test_an_integrator_that_changes_is_computed_again():
    mine, section = Euler(), {"J": 3, "n": [4, 8]}
    study = {"paths": 200, "equation": SMALL["equation"]}
    study["convergence"] = section | {"integrator": ["implicit-euler", mine]}
    errors = run_study(study).convergence["final"]
    np.testing.assert_allclose(*errors.squeeze().transpose("integrator", ...), rtol=1e-9)
    mine.share = 0.0
    assert (run_study(study).convergence["final"] > 2 * errors).sel(integrator="Euler").all()


def test_a_bug_in_the_users_code_is_raised_and_frees_the_folder():
    mine = Euler()
    mine.share = "text"
    section = {"J": 3, "n": [4, 8], "integrator": mine}
    with pytest.raises(TypeError):
        run_study({"equation": SMALL["equation"], "convergence": section})
    assert run_study(SMALL).passed


def test_a_violated_check_warns(monkeypatch):
    faults.louder_kicks(2)(monkeypatch)
    with warned("failed-study", "Do not use these numbers"):
        assert not run_study(SMALL).passed


@pytest.mark.system
def test_on_the_callers_client():
    addresses = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    study = SMALL | {"precision": 0.05, "paths": 10**5}
    study["equation"] = HEAT | {"noise": lambda t, x, u: np.cos(u)}
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", **addresses) as client:
        remote = run_study(study, client=client).ratios
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 1
    xr.testing.assert_equal(remote["ratio"], run_study(study).ratios["ratio"])


def test_bad_arguments(tmp_path):
    with refused("study", "wrong-type", "Give a dictionary"):
        run_study(3)
    with refused("client", "wrong-type"):
        run_study(SMALL, client="127.0.0.1:8786")
    (tmp_path / "bad.yaml").write_text(yaml.dump(SMALL | {"sweep": {"J": 0, "n": 4}}))
    with refused("sweep.J", "not-a-count"):
        run_study("bad.yaml")
    with refused(str(tmp_path / "nowhere"), "no-run"):
        open_results("nowhere")
    assert not (tmp_path / "results").exists()


def test_results_of_the_first_release(released):
    found = open_results(released / "exact")
    stored = xr.open_zarr(found.folder / "ratios.zarr")
    xr.testing.assert_equal(found.ratios["ratio"], stored["ratio"])
    assert "final_error" in found.figures
