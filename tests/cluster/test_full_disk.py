"""Here because a disk that can really fill up needs root."""

import subprocess

import pytest

from tests.processes import assert_recovered

pytestmark = pytest.mark.cluster


def test_full_disk(space, undisturbed):
    disk = space.path / "results"
    disk.mkdir()
    # Whichever task ends first must fit, and one may hold a whole case of 2.2 MB. There are four.
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=3m", "tmpfs", disk], check=True)
    try:
        output = space.run(expect=1)
        assert "No space left on device" in output
        assert "same command" in output.splitlines()[-1]
        assert "Traceback" not in output
        assert space.saved_batches()
        subprocess.run(["mount", "-o", "remount,size=50m", disk], check=True)
        space.run()
        assert_recovered(space, undisturbed)
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)
