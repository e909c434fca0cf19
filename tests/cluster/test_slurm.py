"""Snakemake's Slurm executor and dask-jobqueue, on two real nodes."""

import os
import re
import signal
import subprocess

import psutil
import pytest
import yaml

from tests.guides import GUIDES, follow
from tests.helpers import ROOT, Workspace
from tests.processes import (
    ADAPTIVE_STUDY,
    HELPER,
    LONG_STUDY,
    assert_recovered,
    processes_of,
    wait_until,
)

pytestmark = pytest.mark.cluster
# The shipped profile, and what a Slurm without an accounting database needs beside it.
PROFILE = [
    *("--profile", "slurm", "--slurm-status-command", "squeue"),
    *("--slurm-init-seconds-before-status-checks", "2", "--seconds-between-status-checks", "2"),
    *("--default-resources", "slurm_partition=test"),
]
JOBQUEUE = {"jobs": 2, "cores": 2, "memory": "3GB", "walltime": "00:10:00", "host": "127.0.0.1"}


def jobs(space, states="all"):
    """The jobs of this test, oldest first."""
    fields = {"id": "%i", "state": "%T", "node": "%N", "memory": "%m", "time": "%l"}
    fields |= {"comment": "%k", "folder": "%Z"}
    command = [
        "squeue",
        "--noheader",
        f"--states={states}",
        "--sort=i",
        "--format",
        "|".join(fields.values()),
    ]
    lines = subprocess.check_output(command, text=True).splitlines()
    found = [dict(zip(fields, line.split("|"), strict=True)) for line in lines]
    return [job for job in found if job["folder"] == str(space.path)]


def test_shards_as_jobs_with_one_cancelled(space, undisturbed):
    space.change(execution={"job_cores": 2, "job_minutes": 0.05})
    planned = int(re.search(r"Jobs: (\d+)", space.run("-n", *PROFILE))[1])
    run = space.start(
        "snakemake",
        *space.snakemake("--profile", ROOT / "workflow/profiles/slurm")[1:],
        *PROFILE[2:],
    )
    wait_until(lambda: jobs(space))
    (space.path / "study.yaml").write_text("name: [the next study, half typed")
    wait_until(space.saved_batches)
    for worker in processes_of(space, "spawn_main"):
        assert "SLURM_JOB_ID" in worker.environ(), "work on the login node"
    cancelled = jobs(space, "running")[-1]
    subprocess.run(["scancel", cancelled["id"]], check=True)
    assert run.wait(timeout=800) == 0, space.output
    assert_recovered(space, undisturbed)

    shards = [job for job in jobs(space) if "shard" in job["comment"]]
    assert len({job["comment"] for job in shards}) == planned > 1
    assert {job["node"] for job in shards} == {"node1", "node2"}
    first, retry = (job for job in shards if job["comment"] == cancelled["comment"])
    assert (first["state"], retry["state"]) == ("CANCELLED", "COMPLETED")
    assert int(retry["time"].split(":")[0]) == 2 * int(first["time"].split(":")[0])
    assert int(retry["memory"].rstrip("M")) == 2 * int(first["memory"].rstrip("M"))
    logs = [path.read_text() for path in space.results.glob("logs/shard-*.log")]
    assert any(sum(case in log for log in logs) > 1 for case in space.table()["case"])
    assert "rule_gather" in {job["comment"].split("_wildcards")[0] for job in jobs(space)}
    (gather_log,) = space.results.glob("logs/gather-*.log")
    assert "Published the tables and the report." in gather_log.read_text()


@pytest.mark.parametrize(
    ("execution", "flags"),
    [({"job_cores": 2}, PROFILE), ({"jobqueue": JOBQUEUE}, [])],
    ids=["profile", "jobqueue"],
)
def test_jobs_run_a_users_code_as_it_was(execution, flags, from_a_wheel, undisturbed_own_code):
    space = from_a_wheel
    space.change(execution=execution)
    subprocess.run(["scontrol", "update", "PartitionName=test", "State=DOWN"], check=True)
    try:
        run = space.start("spde-sweep", "run", "study.py", *flags)
        wait_until(lambda: jobs(space, "pending"))
        (space.path / "study.py").unlink()
        space.edit_helper("STRENGTH = 1.0", "STRENGTH = 0.5")
        assert not space.saved_batches()
    finally:
        subprocess.run(["scontrol", "update", "PartitionName=test", "State=UP"], check=True)
    assert run.wait(timeout=400) == 0, space.output
    assert_recovered(space, undisturbed_own_code)
    assert (space.results / "code" / "helper.py").read_text() == HELPER


def test_the_guide(tmp_path):
    def on_our_slurm(command):
        if "--profile" not in command:
            return command
        return [word.replace("=compute", "=test") for word in command] + PROFILE[2:-2]

    space = follow(GUIDES / "run-on-a-cluster.md", tmp_path, adapt=on_our_slurm)
    assert any("shard" in job["comment"] for job in jobs(space))


def test_an_upgrade_runs_its_rounds_as_jobs(released):
    study = yaml.safe_load((ROOT / "tests/release/study.yaml").read_text()) | {"paths": 1200}
    space = Workspace(released.parent, study | {"execution": {"job_cores": 2}})
    assert "Reused 3 of the stores" in space.run(*PROFILE)
    assert set(space.table()["paths"]) == {1200}
    assert any("replan" in job["comment"] for job in jobs(space))


def test_rounds_as_jobs_survive_a_kill_between_them(tmp_path, undisturbed_rounds):
    space = Workspace(tmp_path, ADAPTIVE_STUDY | {"execution": {"job_cores": 2}})
    run = space.start("spde-sweep", "run", *PROFILE)
    wait_until(lambda: list(space.results.glob(".work/runs/*/round-1.json")))
    os.killpg(run.pid, signal.SIGKILL)
    run.wait()
    wait_until(lambda: not jobs(space, "running,pending"))
    assert len(space.saved_batches()) < len(undisturbed_rounds.saved_batches())
    space.run(*PROFILE)
    assert_recovered(space, undisturbed_rounds)
    assert sum("replan" in job["comment"] for job in jobs(space)) > 2


def test_jobqueue_keeps_its_workers_through_the_rounds(tmp_path, undisturbed_rounds):
    space = Workspace(
        tmp_path, ADAPTIVE_STUDY | {"execution": {"jobqueue": JOBQUEUE | {"jobs": 1}}}
    )
    space.run()
    assert_recovered(space, undisturbed_rounds)
    assert len(jobs(space)) == 1


def test_jobqueue_replaces_cancelled_jobs(tmp_path, undisturbed):
    space = Workspace(tmp_path / "Ann's 100% (new)", LONG_STUDY | {"name": "my study"})
    space.change(execution={"jobqueue": JOBQUEUE})
    run = space.start("spde-sweep", "run")
    wait_until(lambda: space.saved_batches() and len(jobs(space, "running")) == 2)
    running = jobs(space, "running")
    assert {job["node"] for job in running} == {"node1", "node2"}
    assert any(
        part.startswith("tls://")
        for p in processes_of(space, "dask_worker")
        for part in p.cmdline()
    )
    listening = {
        link.laddr.ip
        for process in processes_of(space)
        for link in process.net_connections()
        if link.status == psutil.CONN_LISTEN
    }
    assert listening == {"127.0.0.1"}
    assert all("--host" in p.cmdline() for p in processes_of(space, "dask_worker"))
    keys = list(space.results.rglob(".dask-jobqueue*"))
    assert keys
    assert all(path.parent.stat().st_mode & 0o077 == 0 for path in keys)
    subprocess.run(["scancel", *(job["id"] for job in running)], check=True)
    assert run.wait(timeout=400) == 0, space.output
    assert_recovered(space, undisturbed)
    wait_until(lambda: not jobs(space, "running,pending"), seconds=30)
    assert not any(path.exists() for path in keys)


def test_jobqueue_replaces_a_job_of_one_core_that_ends_at_once(space, undisturbed):
    # Dask forgets such a job this long after it has lost its worker.
    space.environment["DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT"] = "1s"
    space.plant("""
        import os, subprocess, sys, threading, time

        def cancel_once_connected():
            from distributed import Status, Worker
            while not any(worker.status == Status.running for worker in Worker._instances):
                time.sleep(0.01)
            open("cancelled", "x").close()
            subprocess.run(["scancel", os.environ["SLURM_JOB_ID"]])

        is_worker = any("spawn_main" in part for part in sys.orig_argv)
        if is_worker and "SLURM_JOB_ID" in os.environ and not os.path.exists("cancelled"):
            threading.Timer(2, cancel_once_connected).start()
    """)
    space.change(execution={"jobqueue": JOBQUEUE | {"jobs": 1, "cores": 1}})
    assert space.start("spde-sweep", "run").wait(timeout=200) == 0, space.output
    assert_recovered(space, undisturbed)
    first, _ = jobs(space)
    assert first["state"] == "CANCELLED"


def test_jobqueue_leaves_no_job_when_snakemake_is_killed(space):
    space.change(execution={"jobqueue": JOBQUEUE})
    snakemake = space.start(*space.snakemake("--cores", "1"))
    wait_until(space.saved_batches)
    snakemake.kill()
    snakemake.wait()
    wait_until(lambda: not jobs(space, "running,pending") and not processes_of(space), seconds=60)
    assert {job["state"] for job in jobs(space)} <= {"CANCELLED", "COMPLETED", "COMPLETING"}


def test_jobqueue_says_why_a_job_is_rejected(space):
    space.change(execution={"jobqueue": JOBQUEUE | {"queue": "absent"}})
    assert "invalid partition" in space.run(expect=1).lower()
    assert "Traceback" not in space.output


def test_jobqueue_says_why_a_job_dies_before_it_connects(space):
    space.plant("""
        import os, sys
        if "SLURM_JOB_ID" in os.environ:
            print("libfoo.so is missing on this node", file=sys.stderr, flush=True)
            os._exit(1)
    """)
    space.change(execution={"jobqueue": JOBQUEUE})
    output = space.run(expect=1)
    assert "(FAILED) before its workers connected" in output
    assert "libfoo.so is missing on this node" in output
    assert "Traceback" not in output


def test_jobqueue_refuses_too_little_memory_beforehand(space):
    space.change(execution={"jobqueue": JOBQUEUE | {"memory": "400MB"}})
    assert "execution.jobqueue.memory: '400MB' is too little" in space.run(expect=2)
    assert not jobs(space)
