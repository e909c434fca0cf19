import subprocess
import sys

import pytest

from tests.helpers import ROOT, Workspace
from tests.processes import SHORT_STUDY, OwnCodeWorkspace, PausingWorkspace, end_processes


@pytest.fixture(scope="session")
def wheel_programs(tmp_path_factory):
    """The `bin` of an environment that has the package from its wheel."""
    folder = tmp_path_factory.mktemp("wheel")
    pip = folder / "env/bin/pip"
    subprocess.run([sys.executable, "-m", "venv", "env"], cwd=folder, check=True)
    subprocess.run([pip, "wheel", "--quiet", "--no-deps", ROOT], cwd=folder, check=True)
    # Compiling every module of every dependency would take most of the time.
    options = ["--quiet", "--no-compile", "--constraint", ROOT / "constraints.txt"]
    subprocess.run([pip, "install", *options, *folder.glob("*.whl")], check=True)
    return pip.parent


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """A run of the study that these tests disturb, in one process and with nothing planted."""
    space = Workspace(tmp_path_factory.mktemp("undisturbed"), SHORT_STUDY)
    space.run("--cores", "1")
    return space


@pytest.fixture
def space(tmp_path):
    """A folder with that study. Whatever a failed test leaves running in it is ended."""
    space = PausingWorkspace(tmp_path)
    yield space
    end_processes(space)


@pytest.fixture
def installed_own_code(tmp_path, wheel_programs):
    """A study.py that can be paused, run from the wheel."""
    space = OwnCodeWorkspace(tmp_path, wheel_programs)
    space.environment["PYTHONPATH"] = str(tmp_path / "planted")
    yield space
    end_processes(space)


@pytest.fixture
def installed(tmp_path, wheel_programs):
    """A study that can be paused, run from the wheel, beside a profile that replaces ours."""
    space = PausingWorkspace(tmp_path, wheel_programs)
    (tmp_path / "profiles" / "default").mkdir(parents=True)
    (tmp_path / "profiles" / "default" / "config.yaml").write_text("printshellcmds: true\n")
    yield space
    end_processes(space)
