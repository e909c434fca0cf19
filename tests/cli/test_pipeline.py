"""Real Snakemake, Dask and Zarr, from the study file to the numbers."""

import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from spde_core import Discretisation, Equation, simulate
from tests import faults
from tests.helpers import HEAT, ROOT, Workspace

REFERENCE = json.loads((ROOT / "tests" / "data" / "reference.json").read_text())
STUDY = {
    "name": "première étude (1)",
    "seed": 7,
    "paths": 1500,
    "equation": HEAT | {"diffusivity": 1, "noise": "1 + sigma*u"},
    "sweep": {
        "sigma": [0, 0.2],
        "J": 16,
        "n": 64,
        "schedule": ["uniform", "optimal"],
        "iota": [0, 0.25],
    },
    "convergence": {"sigma": 0.2, "J": 4, "n": [4, 12], "schedule": ["uniform", "optimal"]},
}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    space = Workspace(tmp_path_factory.mktemp("run") / "a folder's name, é", STUDY)
    assert "6 of 6 cases" in space.call(*space.snakemake("-n"))
    assert not space.results.exists(), "a dry run writes nothing"
    space.call(*space.snakemake("--cores", "2"))
    assert space.output.splitlines()[-1].endswith("report.html")
    assert "Job 0 works on 6 cases with sigma = 0.0, 0.2; J = 16" in space.output
    return space


@pytest.fixture
def copied(finished, tmp_path):
    shutil.copytree(finished.path, tmp_path / "copy")
    return Workspace(tmp_path / "copy", STUDY)


def test_ratios_match_the_reference_values(finished):
    table = finished.table().set_index(["sigma", "schedule", "iota"])
    assert len(table) == 8
    assert (
        (table[["verdict", "sharp_verdict", "exact_verdict", "budget_verdict"]] == "holds")
        .all()
        .all()
    )
    for key, entry in zip(
        [(0, "uniform", 0), (0, "optimal", 0.25)], REFERENCE["exact_regularity"], strict=False
    ):
        row = table.loc[key]
        assert row["ratio_exact"] == pytest.approx(entry["ratio"], rel=1e-9)
        assert abs(row["ratio"] - entry["ratio"]) < 3.5 * row["ratio_se"] < 0.05 * row["ratio"]
        assert (row["bound"], row["c_disc"], row["paths"]) == (2, 1, 1500)


def test_stores_open_in_plain_xarray_and_equal_the_api(finished):
    row = finished.table().iloc[-1]
    with warnings.catch_warnings(action="error"):
        summary = xr.open_zarr(finished.results / "ratios.zarr").load()
        case = xr.open_zarr(finished.results / "cases" / f"{row['case']}.zarr").load()
        errors = xr.open_zarr(finished.results / "convergence.zarr").load()
    chosen = summary.sel(
        sigma=0.2, J=16, L=16, n=64, schedule="optimal", grid="equidistant", iota=0.25
    )
    assert (chosen["ratio"].item(), chosen["verdict"].item()) == (row["ratio"], "holds")
    assert (
        errors["final"].sel(schedule="optimal").values.ravel().tolist()
        == finished.table("convergence")["final"][2:].tolist()
    )

    equation = Equation(**STUDY["equation"], parameters={"sigma": 0.2})
    scheme = Discretisation.from_schedule(equation, "optimal", J=16, L=16, n=64)
    run = simulate(equation, scheme, paths=1500, seed=7, iota=0.25, keep="final")
    np.testing.assert_array_equal(case["lhs"].sel(iota=0.25), run["lhs"])
    assert row["ratio"] == pytest.approx(float(run["lhs"].sum() / run["rhs"].sum()), rel=1e-14)
    assert (case.attrs["seed"], case.attrs["format_version"]) == (7, 1)
    assert case.attrs["parameters"]["schedule"] == "optimal"
    assert case.attrs["versions"]["numpy"] == np.__version__


def test_every_figure_is_png_and_pdf(finished):
    names = {"ratio_against_n", "time_grids", "monte_carlo_against_exact", "budget"}
    names |= {"bound", "order", "sample_path", "final_error", "integrated_error", "weak_error"}
    for kind, signature in (("png", b"\x89PNG"), ("pdf", b"%PDF")):
        found = {
            path.stem: path.read_bytes()[:4] for path in finished.results.glob(f"figures/*.{kind}")
        }
        assert found == dict.fromkeys(names, signature)


def test_second_run_does_nothing_however_it_is_typed(finished):
    assert "Nothing to be done" in finished.call(*finished.snakemake("--cores", "1"))
    text = (finished.path / "study.yaml").read_text()
    (finished.path / "typed.yaml").write_text(text.replace("1500", "1.5e3"), encoding="utf-16")
    repeated = finished.call("spde-sweep", "run", "--cores", "1", "typed.yaml")
    assert "Nothing to be done" in repeated
    assert "holds throughout" in repeated
    assert len(repeated.splitlines()) <= 30


@pytest.mark.system
def test_growing_a_study_computes_only_what_is_new(copied, tmp_path):
    before = copied.saved_batches()
    sweep = STUDY["sweep"] | {"schedule": ["dyadic", "optimal", "uniform"]}
    copied.change(paths=2500, sweep=sweep)
    copied.run("--cores", "2")
    assert set(before) < set(copied.saved_batches())
    assert set(copied.saved_batches().values()) == {1}

    fresh = Workspace(
        tmp_path / "fresh", {**copied.study, "sweep": sweep | {"schedule": "optimal"}}
    )
    fresh.run("--cores", "1")
    lines = fresh.numbers.splitlines()
    assert len(lines) == 5
    assert set(lines) < set(copied.numbers.splitlines())
    assert fresh.table("orders").equals(copied.table("orders"))


@pytest.mark.system
def test_new_seed_reuses_nothing_and_clean_removes_the_old(copied):
    old = copied.table()
    copied.study = {key: value for key, value in STUDY.items() if key != "convergence"}
    copied.change()
    copied.run("--config", "seed=8", "--cores", "2")
    assert (copied.table()["ratio"] != old["ratio"]).all()
    assert not (copied.results / "orders.csv").exists(), "it belonged to the old study"

    assert "Found 6 superseded" in copied.call("spde-sweep", "clean", copied.results)
    assert len(list(copied.results.glob("cases/*"))) == 10
    copied.call("spde-sweep", "clean", copied.results, "--delete")
    assert {path.stem for path in copied.results.glob("cases/*")} == set(copied.table()["case"])


def test_bad_input_stops_snakemake_before_any_work(tmp_path):
    space = Workspace(tmp_path, STUDY | {"sweep": STUDY["sweep"] | {"J": 0}})
    output = space.call(*space.snakemake("--cores", "1"), expect=2)
    assert "Error in sweep.J: " in output
    assert "Traceback" not in output
    assert not (tmp_path / "results").exists()


@pytest.mark.system
def test_an_overflow_names_its_case_and_spares_the_others(tmp_path):
    """The parameter has the name of a column that came after the first release."""
    equation = HEAT | {"noise": "exp(sharp_basis*u**2)"}
    sweep = {"sharp_basis": [0, 50], "J": 4, "n": 16}
    space = Workspace(tmp_path, {"name": "wild", "equation": equation, "sweep": sweep})
    last = space.run(expect=1).splitlines()[-1]
    assert last.startswith("Failed: sharp_basis (parameter) = 50")
    assert "overflowed" in last
    assert "Traceback" not in space.output
    table = pd.read_csv(space.results / "ratios.csv")
    assert table[["sharp_basis", "sharp_basis_"]].values.tolist() == [[0, "sampling"]]
    assert xr.open_zarr(space.results / "ratios.zarr")["ratio"].sel(sharp_basis=0).size == 1
    assert len(pd.read_csv(space.results / "failures.csv")) == 1


@pytest.mark.system
def test_a_violated_bound_fails_the_run_and_keeps_the_results(tmp_path):
    space = Workspace(tmp_path, {"name": "loud", "equation": HEAT, "sweep": {"J": 4, "n": 16}})
    space.plant(faults.LOUDER_KICKS_IN_EVERY_JOB)
    last = space.run(expect=3).splitlines()[-1]
    assert last.startswith("Violated at J = 4, L = 4, n = 16")
    assert "is above 2" in last
    assert "localrule" not in space.output
    assert "localrule shard" in (space.results / "logs" / "snakemake.log").read_text()
    assert space.table()["verdict"].tolist() == ["violated"]
    assert "Do not use these numbers" in (space.results / "report.html").read_text()
    space.call("spde-sweep", "show", space.results, expect=3)
