import gc
import os
import signal
import subprocess

# Tests run side by side, and small products gain nothing from threads.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pytest
from hypothesis import settings

from spde_core import kernels
from tests.helpers import ROOT, Workspace
from tests.processes import ADAPTIVE_STUDY, LONG_STUDY, OwnCodeWorkspace, end_processes

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

# Under `make test-system &` in a script, our processes would inherit that Ctrl-C is ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def brief_timings(monkeypatch):
    """A study times each of its schemes, which would take longer than most tests' paths."""
    monkeypatch.setattr("spde_core.observers.timing._SECONDS_PER_ROUND", 0.001)
    monkeypatch.setattr("spde_core.observers.timing._ROUNDS", 3)


@pytest.fixture(params=["numba", "numpy"])
def either_kernels(request):
    before = kernels.selected()
    kernels.select(request.param)
    yield
    kernels.select(before)


@pytest.fixture
def sparse(monkeypatch):
    """Elements treat a small mesh as they do a large one, which has no eigenpairs."""
    monkeypatch.setattr("spde_core.limits.EIGENPAIRS", 0)


@pytest.fixture(params=["eigenvectors", "sparse"])
def either_form(request):
    if request.param == "sparse":
        request.getfixturevalue("sparse")


@pytest.fixture
def in_an_empty_folder(tmp_path, monkeypatch):
    """`run_study` writes to the working directory."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """A local run of the study that the cluster tests disturb."""
    space = Workspace(tmp_path_factory.mktemp("undisturbed"), LONG_STUDY)
    space.run("--cores", "2")
    return space


@pytest.fixture(scope="session")
def undisturbed_rounds(tmp_path_factory):
    space = Workspace(tmp_path_factory.mktemp("rounds"), ADAPTIVE_STUDY)
    space.run("--cores", "2")
    return space


@pytest.fixture(scope="session")
def undisturbed_own_code(tmp_path_factory):
    """A run of a study.py in one process, with nothing planted."""
    space = OwnCodeWorkspace(tmp_path_factory.mktemp("own"))
    (space.path / "planted" / "sitecustomize.py").unlink()
    space.run("--cores", "1")
    return space


@pytest.fixture
def own_code(tmp_path):
    space = OwnCodeWorkspace(tmp_path / "own")
    yield space
    end_processes(space)


@pytest.fixture
def space(tmp_path):
    """A folder with that study. Whatever a failed test leaves running in it is ended."""
    space = Workspace(tmp_path, LONG_STUDY)
    yield space
    end_processes(space)


@pytest.fixture
def released(tmp_path):
    """The results that the releases wrote for the studies in tests/release, without reports."""
    for path in (ROOT / "tests" / "data").glob("results-*.tar.gz"):
        # Python's tarfile takes ten times as long over these many small files.
        subprocess.run(["tar", "-xzf", path, "--no-same-owner", "-C", tmp_path], check=True)
    return tmp_path / "results"


def pytest_collection_finish():
    """The imports have made a million lasting objects, which no collection need search."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a costly fixture run in one process, which then makes it once."""
    shared = {
        "wheel_programs": "long",
        "undisturbed_own_code": "own",
        "undisturbed": None,
        "finished": None,
    }
    for item in items:
        if used := [
            group or item.path.stem for name, group in shared.items() if name in item.fixturenames
        ]:
            item.add_marker(pytest.mark.xdist_group(used[0]))
