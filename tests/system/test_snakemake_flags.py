"""Snakemake's own flags do what its users expect, and lose no path."""

import shutil

import pytest

from tests import faults
from tests.helpers import HEAT, Workspace

pytestmark = pytest.mark.system
STUDY = {
    "name": "flags",
    "paths": 200,
    "equation": HEAT,
    "sweep": {"J": 2, "n": 4},
    "convergence": {"J": 2, "n": [2, 4]},
}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    space = Workspace(tmp_path_factory.mktemp("flags"), STUDY)
    space.run()
    return space


@pytest.fixture
def copied(finished, tmp_path):
    shutil.copytree(finished.path, tmp_path / "copy")
    return Workspace(tmp_path / "copy", STUDY)


def test_touch_passes_current_results_alone(copied, finished):
    copied.run("--touch")
    copied.change(paths=300)
    assert "--touch: the results in results/flags are not those" in copied.run("--touch", expect=2)
    assert copied.numbers == finished.numbers
    copied.run()
    assert copied.table()["paths"].tolist() == [300]


def test_forceall_computes_every_case_and_keeps_the_old(copied, finished):
    assert "3 of 3 cases" in copied.run("-n", "--forceall")
    assert "3 of 3 cases" in copied.run("-n", "--forcerun", "shard")
    assert len(list(copied.results.glob("cases/*"))) == 3
    copied.run("--forceall")
    assert set(copied.saved_batches().values()) == {2}
    assert copied.numbers == finished.numbers
    assert "Found 3 superseded" in copied.call("spde-sweep", "clean", copied.results)


def test_delete_all_output_leaves_the_paths_alone(copied, finished):
    copied.run("--delete-all-output", "-n")
    assert (copied.results / "ratios.zarr").exists()
    copied.run("--delete-all-output")
    assert {path.name for path in copied.results.iterdir()} == {"cases", "logs", ".work"}
    copied.run()
    assert set(copied.saved_batches().values()) == {1}
    assert copied.numbers == finished.numbers


@pytest.mark.parametrize("flags", [("--directory", "elsewhere"), ("--config", "name=other")])
def test_a_violated_check_has_its_exit_code_wherever_the_results_go(flags, tmp_path):
    space = Workspace(tmp_path, {"name": "loud", "equation": HEAT, "sweep": {"J": 2, "n": 4}})
    space.plant(faults.LOUDER_KICKS_IN_EVERY_JOB)
    assert "Violated" in space.run(*flags, expect=3)


def test_a_profile_of_the_users_own_comes_before_ours(tmp_path):
    space = Workspace(tmp_path, STUDY)
    profile = tmp_path / "home" / "snakemake" / "slurm"
    profile.mkdir(parents=True)
    (profile / "config.yaml").write_text("cores: 1\ndefault-resources: {slurm_account: mine}\n")
    space.environment["XDG_CONFIG_HOME"] = str(tmp_path / "home")
    assert "slurm_account=mine" in space.run("-n", "--profile", "slurm")


def test_verbose_and_snakemakes_own_report(copied):
    assert "Building DAG" in copied.run("--verbose")
    copied.call(*copied.snakemake("--report", "theirs.html"))
    page = (copied.path / "theirs.html").read_text()
    assert all(name in page for name in ("final_error.png", "ratios.csv", "orders.csv"))
