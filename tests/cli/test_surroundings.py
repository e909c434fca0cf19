"""The command in a read-only folder, behind a closed pipe, and with some of its results deleted."""

import os
import shutil
import subprocess

import pytest

from spde_core import run_study
from spde_core.running.planning.plan import Plan, make_plan
from spde_core.running.storage import files
from spde_core.running.storage.folder import Folder
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import validate_study
from tests.helpers import HEAT, Workspace

STUDY = {
    "name": "small",
    "paths": 8,
    "equation": HEAT,
    "statistics": {"J": 2, "n": 2, "times": 1, "samples": 2},
}
# Root obeys the permissions of files only without this capability.
AS_A_USER = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
if os.geteuid() != 0:
    AS_A_USER = []


@pytest.fixture
def computed(tmp_path):
    run_study(STUDY, directory=tmp_path / "results", progress=False)
    return Workspace(tmp_path, STUDY)


def in_read_only(space, folder, *arguments):
    paths = [folder, *folder.rglob("*")]
    for path in paths:
        path.chmod(path.stat().st_mode & ~0o222)
    command = [*AS_A_USER, "spde-sweep", *map(str, arguments)]
    done = subprocess.run(
        command, cwd=space.path, env=space.environment, capture_output=True, text=True
    )
    for path in paths:
        path.chmod(path.stat().st_mode | 0o200)
    assert "Traceback" not in done.stderr
    return done.returncode, done.stdout + done.stderr


def in_the_system_suite(*values):
    return pytest.param(*values, marks=pytest.mark.system)


@pytest.mark.parametrize(
    ("read_only", "command", "code", "said"),
    [
        (".", "run", 2, "Make it writable, or choose another folder"),
        (".", "init -o other.yaml", 2, "Permission denied. Choose another"),
        in_the_system_suite(".", "run -n", 2, "nothing can be written there"),
        in_the_system_suite(".", "check", 0, "is valid"),
        in_the_system_suite(".", "show results/small", 0, "Report: "),
        in_the_system_suite(".", "clean results/small", 0, "Found 0 superseded"),
        in_the_system_suite(".", "clean results/small --delete", 2, "Make it writable"),
        in_the_system_suite("results", "run", 2, "Make it writable"),
        in_the_system_suite("results/small/cases", "run", 2, "Make it writable"),
    ],
)
def test_a_read_only_folder(computed, read_only, command, code, said):
    found, output = in_read_only(computed, computed.path / read_only, *command.split())
    assert found == code, output
    assert said in output


@pytest.mark.system
def test_a_study_in_a_read_only_folder_runs_in_another(tmp_path):
    space = Workspace(tmp_path / "theirs", STUDY)
    code, output = in_read_only(space, space.path, "run", "--directory", tmp_path / "ours")
    assert code == 0, output
    assert (tmp_path / "ours/results/small/report.html").exists()


@pytest.mark.parametrize(
    ("command", "with_errors"),
    [
        ("init --list", False),
        *(in_the_system_suite(line, False) for line in ("run -n", "--help", "schema", "check")),
        in_the_system_suite("show results/small", False),
        in_the_system_suite("run --verbose", True),
    ],
)
def test_a_reader_that_has_left(computed, command, with_errors):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        ["spde-sweep", *command.split()],
        cwd=computed.path,
        env=computed.environment | {"PYTHONUNBUFFERED": ""},
        stdout=writer,
        stderr=writer if with_errors else subprocess.PIPE,
        timeout=200,
    )
    os.close(writer)
    assert done.returncode == 0, done.stderr
    assert with_errors or b"BrokenPipe" not in done.stderr


@pytest.mark.parametrize("lost", ["samples", "profiles/*", "samples/*/u/c.*", "study.json"])
def test_run_study_makes_again_what_is_deleted(computed, lost):
    path = next(computed.results.glob(lost))
    files.remove(path)
    run_study(STUDY, directory=computed.results.parent, progress=False)
    assert path.exists()


@pytest.mark.system
def test_the_command_makes_again_what_is_deleted(tmp_path):
    space = Workspace(tmp_path, STUDY | {"convergence": {"J": 2, "n": [2, 4]}})
    space.run()
    folder, expansion = Folder(space.results), Expansion(validate_study(space.study))
    outputs = [
        path
        for pattern in ("*.*", "figures/**/*.*", "samples/*", "profiles/*")
        for path in space.results.glob(pattern)
        if not path.name.startswith(".")
    ]
    assert {path.suffix for path in outputs} == {
        *(".csv", ".zarr", ".json", ".tex", ".html", ".png", ".pdf")
    }
    for path in outputs:
        shutil.move(path, tmp_path / "aside")
        assert make_plan(expansion, folder, 1, None) != Plan.load(folder), path
        shutil.move(tmp_path / "aside", path)
    assert make_plan(expansion, folder, 1, None) == Plan.load(folder)

    for name in ("samples", "convergence.tex", "figures/final_error.pdf"):
        files.remove(folder / name)
    space.run()
    assert all(path.exists() for path in outputs)
    assert set(space.saved_batches().values()) == {1}
