"""Here because a disk that can really fill up needs root."""

import shutil
import subprocess

import pytest

from tests.helpers import HEAT, Workspace
from tests.processes import assert_recovered, summaries

pytestmark = pytest.mark.cluster


def test_full_disk(space, undisturbed):
    disk = space.path / "results"
    disk.mkdir()
    # Whichever task ends first must fit, and one may hold a whole case of 2.2 MB. There are four.
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=3m", "tmpfs", disk], check=True)
    try:
        output = space.run(expect=1)
        assert "No space left on device" in output
        assert "same command" in output.splitlines()[-1]
        assert "Traceback" not in output
        assert space.saved_batches()
        subprocess.run(["mount", "-o", "remount,size=50m", disk], check=True)
        space.run()
        assert_recovered(space, undisturbed)
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_full_disk_spares_the_last_finished_run(tmp_path):
    study = {"name": "kept", "paths": 200, "equation": HEAT, "sweep": {"J": 2, "n": 4}}
    space, disk = Workspace(tmp_path, study), tmp_path / "results"
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=50m", "tmpfs", disk], check=True)
    try:
        space.run()
        before = summaries(space.results)
        # That leaves room for the new paths and tables, but not for the report.
        size = shutil.disk_usage(disk).used + sum(map(len, before.values())) * 2 // 3
        subprocess.run(["mount", "-o", f"remount,size={size}", disk], check=True)
        assert "No space left on device" in space.run("--config", "seed=1", expect=1)
        assert list(space.results.glob(".work/runs/*/draft/study.json"))
        assert summaries(space.results) == before
        assert "A later run has begun" in space.call("spde-sweep", "show", space.results)
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)
