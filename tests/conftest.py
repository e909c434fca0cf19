import os
from contextlib import suppress

# Tests run side by side, and small products gain nothing from threads.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import psutil
import pytest
from hypothesis import settings

from spde_core import kernels
from tests.processes import LONG_STUDY, processes_of
from tests.studies import Workspace

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(params=["numba", "numpy"])
def either_kernels(request):
    before = kernels.selected()
    kernels.select(request.param)
    yield
    kernels.select(before)


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """A local run of the study that the fault and cluster tests disturb."""
    space = Workspace(tmp_path_factory.mktemp("undisturbed"), LONG_STUDY)
    space.run("--cores", "2")
    return space


@pytest.fixture
def space(tmp_path):
    """A folder with that study. Whatever a failed test leaves running in it is ended."""
    space = Workspace(tmp_path, LONG_STUDY)
    yield space
    for process in processes_of(space):
        with suppress(psutil.Error):
            process.kill()
