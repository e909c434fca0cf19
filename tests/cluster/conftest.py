import os
import subprocess

import pytest


@pytest.fixture(autouse=True)
def throw_away_slurm():
    """These tests cancel jobs and mount disks, so they refuse any Slurm but their own."""
    if not os.environ.get("SPDE_TEST_SLURM"):
        pytest.exit("Run the cluster tests with `make test-cluster`.", returncode=2)
    yield
    subprocess.run(["scancel", "--partition=test"], check=True)
