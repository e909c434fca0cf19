import subprocess
import sys

import pytest

from tests.helpers import ROOT, Workspace
from tests.processes import LONG_STUDY, end_processes


@pytest.fixture(scope="session")
def wheel_programs(tmp_path_factory):
    """The `bin` of an environment that has the package from its wheel."""
    folder = tmp_path_factory.mktemp("wheel")
    pip = folder / "env/bin/pip"
    subprocess.run([sys.executable, "-m", "venv", "env"], cwd=folder, check=True)
    subprocess.run([pip, "wheel", "--quiet", "--no-deps", ROOT], cwd=folder, check=True)
    pins = ["--constraint", ROOT / "constraints.txt"]
    subprocess.run([pip, "install", "--quiet", *pins, *folder.glob("*.whl")], check=True)
    return pip.parent


@pytest.fixture
def installed(tmp_path, wheel_programs):
    """The long study, run from the wheel, beside a profile that replaces ours."""
    space = Workspace(tmp_path, LONG_STUDY, wheel_programs)
    (tmp_path / "profiles" / "default").mkdir(parents=True)
    (tmp_path / "profiles" / "default" / "config.yaml").write_text("printshellcmds: true\n")
    yield space
    end_processes(space)
