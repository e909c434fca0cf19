import os
import tarfile

# Tests run side by side, and small products gain nothing from threads.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pytest
from hypothesis import settings

from spde_core import kernels
from tests.processes import ADAPTIVE_STUDY, LONG_STUDY, end_processes
from tests.studies import ROOT, Workspace

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(params=["numba", "numpy"])
def either_kernels(request):
    before = kernels.selected()
    kernels.select(request.param)
    yield
    kernels.select(before)


@pytest.fixture
def in_an_empty_folder(tmp_path, monkeypatch):
    """`run_study` writes to the working directory."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """A local run of the study that the fault and cluster tests disturb."""
    space = Workspace(tmp_path_factory.mktemp("undisturbed"), LONG_STUDY)
    space.run("--cores", "2")
    return space


@pytest.fixture(scope="session")
def undisturbed_rounds(tmp_path_factory):
    space = Workspace(tmp_path_factory.mktemp("rounds"), ADAPTIVE_STUDY)
    space.run("--cores", "2")
    return space


@pytest.fixture
def space(tmp_path):
    """A folder with that study. Whatever a failed test leaves running in it is ended."""
    space = Workspace(tmp_path, LONG_STUDY)
    yield space
    end_processes(space)


@pytest.fixture
def released(tmp_path):
    """The results that 0.1.0 wrote for the studies in tests/release, without their reports."""
    with tarfile.open(ROOT / "tests" / "data" / "results-0.1.0.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "results"
