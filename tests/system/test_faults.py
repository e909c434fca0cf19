"""Real faults in real processes, installed from the wheel. Each ends as an undisturbed run."""

import os
import shutil
import signal
import socket
import ssl
import subprocess
import time
from contextlib import suppress

import psutil
import pytest

from tests.helpers import Workspace
from tests.processes import SHORT_STUDY, assert_recovered, processes_of, wait_until

pytestmark = pytest.mark.system


@pytest.fixture
def space(installed):
    return installed


def under_way(space):
    """Start a run, and hold it once some of its batches are saved."""
    space.pause()
    snakemake = space.start(*space.snakemake("--cores", "2"))
    wait_until(space.saved_batches)
    return snakemake


def workers(space):
    return processes_of(space, "spawn_main")


def test_worker_killed(space, undisturbed):
    snakemake = under_way(space)
    workers(space)[0].kill()
    space.resume()
    assert snakemake.wait(timeout=200) == 0, space.output
    assert_recovered(space, undisturbed)


@pytest.mark.parametrize("fault", ["ctrl-c", "kill snakemake", "kill shard"])
def test_interrupted_run_resumes(fault, space, undisturbed):
    snakemake = under_way(space)
    if fault == "ctrl-c":
        os.killpg(snakemake.pid, signal.SIGINT)
    elif fault == "kill snakemake":
        snakemake.kill()
    else:
        workers(space)[0].parent().kill()
    assert snakemake.wait(timeout=30) != 0
    wait_until(lambda: not processes_of(space), seconds=20)
    assert len(space.saved_batches()) < len(undisturbed.saved_batches()), "it ended too late"
    assert "Traceback" not in space.output

    space.resume()
    space.call(*space.snakemake("--cores", "2"))
    assert_recovered(space, undisturbed)


@pytest.mark.parametrize("on_ctrl_c", [signal.SIG_DFL, signal.SIG_IGN], ids=["alone", "with &"])
def test_kill_ends_the_command_and_its_jobs(on_ctrl_c, space):
    space.pause()
    run = space.start(
        *("spde-sweep", "run", "--cores", "2"),
        preexec_fn=lambda: signal.signal(signal.SIGINT, on_ctrl_c),
    )
    wait_until(space.saved_batches)
    run.terminate()
    assert run.wait(timeout=30) == 130
    wait_until(lambda: not processes_of(space), seconds=20)
    assert "The same command resumes the run" in space.output
    assert "Traceback" not in space.output


def test_damaged_stores_are_computed_again(undisturbed, tmp_path):
    shutil.copytree(undisturbed.path, tmp_path / "copy")
    space = Workspace(tmp_path / "copy", SHORT_STUDY)
    deleted, missing, truncated, intact = sorted(space.results.glob("cases/*.zarr"))
    shutil.rmtree(deleted)
    (missing / "rhs" / "c.0.0").unlink()
    os.truncate(truncated / "lhs" / "c.0.0", 100)
    space.run()
    assert space.numbers == undisturbed.numbers
    for (case, _), times in space.saved_batches().items():
        assert times == (1 if case == intact.stem else 2)

    before = space.saved_batches()
    chunk = next((space.results / "ratios.zarr" / "ratio").glob("c.*"))
    chunk.unlink()
    space.run()
    assert chunk.exists()
    assert space.saved_batches() == before


def test_second_run_on_one_folder_is_refused(space, undisturbed, tmp_path_factory):
    first = under_way(space)
    # From another working folder, where Snakemake's own lock would not see the first.
    other = Workspace(tmp_path_factory.mktemp("other"), SHORT_STUDY)
    (other.path / "results").symlink_to(space.path / "results")
    assert "another run is using results/long" in other.run(expect=2)
    assert "Traceback" not in other.output
    space.resume()
    assert first.wait(timeout=200) == 0
    assert_recovered(space, undisturbed)


def test_a_killed_run_leaves_no_lock_where_there_is_no_flock(space, undisturbed):
    space.plant("""
        import errno, fcntl, os
        real = fcntl.flock
        def flock(file, operation):
            descriptor = file if isinstance(file, int) else file.fileno()
            if "/results/" in os.readlink(f"/proc/self/fd/{descriptor}"):
                raise OSError(errno.ENOSYS, "no flock on this file system")
            return real(file, operation)
        fcntl.flock = flock
    """)
    snakemake = under_way(space)
    second = subprocess.run(
        space.snakemake("-c1"), cwd=space.path, env=space.environment, capture_output=True
    )
    assert b"another run is using" in second.stderr
    snakemake.kill()
    snakemake.wait()
    assert (space.results / ".work" / "lock-holder.json").exists()
    wait_until(lambda: not processes_of(space), seconds=20)
    space.resume()
    space.run()
    assert_recovered(space, undisturbed)


def greeting_without_certificate(port):
    """Dask sends a handshake to every client that it lets in."""
    context = ssl.create_default_context()
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with (
        suppress(ssl.SSLError, ConnectionError),
        socket.create_connection(("127.0.0.1", port), timeout=20) as plain,
        context.wrap_socket(plain) as secured,
    ):
        return secured.recv(1)
    return b""


def test_local_cluster_is_private_and_keeps_to_its_cores(space):
    from distributed import Client

    snakemake = under_way(space)
    listening = [
        link.laddr
        for process in processes_of(space)
        for link in process.net_connections()
        if link.status == psutil.CONN_LISTEN
    ]
    assert {address.ip for address in listening} == {"127.0.0.1"}
    assert [worker.environ()["OPENBLAS_NUM_THREADS"] for worker in workers(space)] == ["1", "1"]
    shard = workers(space)[0].parent()
    own_ports = {link.laddr.port for link in shard.net_connections()}
    # The scheduler's port and the nanny's.
    remote = {link.raddr.port for link in workers(space)[0].net_connections() if link.raddr}
    assert remote & own_ports
    for port in remote & own_ports:
        with pytest.raises(OSError, match=r"Timed out|reset|closed"):
            Client(f"tcp://127.0.0.1:{port}", timeout=2)
        assert greeting_without_certificate(port) == b""
    # Progress is first logged after five seconds, and the connections above may take less.
    time.sleep(5)
    space.resume()
    assert snakemake.wait(timeout=200) == 0
    assert "% done" in space.output
    assert " left" in space.output
