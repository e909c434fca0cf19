"""Containers: no writable folder but the working one, a CPU quota and little memory."""

import os
import sys
from pathlib import Path

import pytest

from tests.helpers import HEAT, NONLINEAR, ROOT, Workspace

pytestmark = pytest.mark.cluster
STUDY = {"name": "small", "equation": HEAT | {"noise": NONLINEAR}, "sweep": {"J": [2, 3], "n": 4}}


def confined(space, setup, *command):
    return space.call("unshare", "--mount", "sh", "-ec", f'{setup}; exec "$@"', "sh", *command)


def test_a_read_only_install_with_no_home(tmp_path):
    space = Workspace(tmp_path, STUDY)
    kept = {key: value for key, value in space.environment.items() if not key.startswith("XDG_")}
    space.environment = kept | {"HOME": str(ROOT / "no-home"), "PACKAGE": str(ROOT)}
    read_only = 'mount --bind "$PACKAGE" "$PACKAGE"; mount -o remount,ro,bind "$PACKAGE"'
    assert "holds throughout" in confined(space, read_only, "spde-sweep", "run")
    code = (
        "from spde_core import *; print(simulate(Equation(covariance=1), Discretisation(1, [1])))"
    )
    assert "coefficients" in confined(space, read_only, sys.executable, "-c", code)


@pytest.mark.parametrize(
    ("limits", "reason"),
    [
        (
            {
                "cpu.max": "100000 100000",
                "cpu/cpu.cfs_quota_us": 100000,
                "cpu/cpu.cfs_period_us": 100000,
            },
            "CPUs allow",
        ),
        ({"memory.max": 900 * 2**20, "memory/memory.limit_in_bytes": 900 * 2**20}, "memory allows"),
    ],
)
def test_all_cores_keeps_to_the_limits(limits, reason, tmp_path):
    """The limits are files in the layouts of both versions of cgroups."""
    space = Workspace(tmp_path, STUDY | {"paths": 40_000, "sweep": {"J": [8, 9], "n": 512}})
    own = Path("/proc/self/cgroup").read_text().splitlines()[-1].split(":")[-1].lstrip("/")
    for name, value in limits.items():
        for path in (tmp_path / "cgroup" / name, tmp_path / "cgroup" / own / name):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{value}\n")
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("it takes two cores to see one of them left idle")
    output = confined(space, "mount --bind cgroup /sys/fs/cgroup", "spde-sweep", "run")
    assert f"Starting 1 of 2 workers, which is what the {reason}." in output
