"""The shipped studies. Most run small here, and at their full size in `make calibrate`."""

import pytest
import xarray as xr

from spde_core import run_study
from spde_core.checks.judgement import CHECKS
from spde_core.cli import bundled
from tests.helpers import ROOT, Workspace, example

pytestmark = pytest.mark.system


@pytest.mark.parametrize(
    ("name", "sweep"),
    [
        ("additive", {"J": 16, "n": 32}),
        ("allen-cahn", {"J": 32, "n": 64}),
        ("sharpness", {"n": [16, 1024]}),
        ("sphere", {"J": 64, "n": 16}),
        ("square", {"J": 32, "n": 16}),
    ],
)
def test_every_check_holds_in_small_cases(name, sweep, tmp_path):
    study = example(name)
    study["sweep"] |= sweep
    if "convergence" in study:
        study["convergence"]["n"] = [32, 64]
    found = run_study(study, directory=tmp_path, progress=False)
    assert found.passed
    assert set(found.tables["ratios"].filter(CHECKS).values.ravel()) - {"not applicable"} == {
        "holds"
    }
    assert ("sample_path" in found.figures) == (name != "sharpness")


@pytest.mark.calibration
@pytest.mark.parametrize("name", ["additive", "allen-cahn", "sharpness", "sphere", "square"])
def test_every_check_holds(name, tmp_path):
    space = Workspace(tmp_path, example(name))
    space.run()
    assert set(space.table().filter(CHECKS).values.ravel()) - {"not applicable"} == {"holds"}
    assert (space.results / "figures" / "sample_path.png").exists() == (name != "sharpness")


def test_default_study(tmp_path):
    space = Workspace(tmp_path, example(bundled.DEFAULT_STUDY.stem))
    space.call("snakemake", "--snakefile", ROOT / "Snakefile", "--cores", "2")
    table = space.table()
    assert table["case"].nunique() >= 48
    assert set(table["bound"]) == {2, 8}
    assert (table[["verdict", "sharp_verdict", "budget_verdict"]] == "holds").all().all()
    assert (table["ratio_low"] < table["max_weight"]).all()
    assert table["quadrature_error"].max() < 1e-4
    # A noise amplitude that is 0.2 % off moves the misfit by 0.4 %, far past the alarm at 3.6 se.
    pooled = space.table("pooled_budget")
    assert set(pooled["budget_verdict"]) == {"holds"}
    assert pooled["misfit_se"].min() < 0.004 / 6
    # The cases are independent, so at one ι their z values are a standard normal sample.
    z = table.loc[table["iota"] == 0, "budget_z"]
    assert abs(z.mean()) < 3.5 / len(z) ** 0.5
    assert z.std() == pytest.approx(1, abs=3.5 / (2 * len(z)) ** 0.5)


def small_and_full(**keys):
    full = pytest.param({}, marks=pytest.mark.calibration, id="full")
    return pytest.mark.parametrize("changes", [pytest.param(keys, id="small"), full])


def orders_of(name, changes, tmp_path, *series):
    study = example(name)
    study["convergence"] |= changes
    found = run_study(study, directory=tmp_path, progress=False)
    assert found.passed
    orders = found.tables["orders"].query("error == 'final' and against == 'cost'")
    return found, orders.set_index(list(series))


@small_and_full(n=[16, 32, 64])
def test_milstein_has_twice_the_order_of_euler(changes, tmp_path):
    found, orders = orders_of("milstein", changes, tmp_path, "integrator")
    assert orders["order"].tolist() == pytest.approx([0.5, 0.5, 1], abs=0.06)
    difference = "" if changes else "0.0108"
    assert f"Fewest CPU seconds per path for a final difference of {difference}" in found.verdict
    assert "work_precision" in found.figures


@small_and_full(J=[8, 16])
def test_accelerated_passes_the_barrier(changes, tmp_path):
    _, orders = orders_of("accelerated", changes, tmp_path, "integrator")
    assert orders["order"].tolist() == pytest.approx([1 / 6, 1 / 4], abs=0.015)


def test_terminal_grids_pass_it_too(tmp_path):
    found, orders = orders_of("terminal", {}, tmp_path, "gamma", "schedule")
    # The terminal orders come from below, by a logarithm.
    assert orders["order"].tolist() == pytest.approx([1 / 6, 1 / 2, 1 / 2, 1], rel=0.1)
    assert "needs 2,2" in found.verdict
    assert "time_grids" in found.figures


def test_a_finding_does_not_fail_the_run(tmp_path):
    space = Workspace(tmp_path, example("crank-nicolson"))
    assert "That is a finding" in space.run()
    assert xr.open_zarr(space.results / "ratios.zarr").sizes["integrator"] == 3
