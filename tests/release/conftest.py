import tarfile

import pytest

from tests.studies import ROOT


@pytest.fixture
def released(tmp_path):
    """The results that 0.1.0 wrote for the studies beside this file, without their reports."""
    with tarfile.open(ROOT / "tests" / "data" / "results-0.1.0.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "results"
