import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.processes import OwnCodeWorkspace, end_processes


@pytest.fixture(autouse=True)
def throw_away_slurm():
    """These tests cancel jobs and mount disks, so they refuse any Slurm but their own."""
    if not os.environ.get("SPDE_TEST_SLURM"):
        pytest.exit("Run the cluster tests with `make test-cluster`.", returncode=2)
    yield
    subprocess.run(["scancel", "--partition=test"], check=True)


@pytest.fixture(scope="session")
def wheel_programs(tmp_path_factory):
    """The `bin` of an environment with the package from its wheel, and our own libraries.

    These tests have no network, so `make test-cluster` builds the wheel beforehand.
    """
    (wheel,) = Path(sys.prefix, "wheel").glob("*.whl")
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run([folder / "bin/pip", "install", "--quiet", "--no-deps", wheel], check=True)
    (packages,) = folder.glob("lib/*/site-packages")
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    return folder / "bin"


@pytest.fixture
def from_a_wheel(tmp_path, wheel_programs):
    """A study.py with its helper, for the installed command."""
    space = OwnCodeWorkspace(tmp_path, wheel_programs)
    space.environment["PYTHONPATH"] = str(tmp_path / "planted")
    assert space.call("spde-sweep", "snakefile").startswith(str(wheel_programs.parent))
    yield space
    end_processes(space)
