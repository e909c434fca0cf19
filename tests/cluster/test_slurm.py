"""Snakemake's Slurm executor and dask-jobqueue, on two real nodes."""

import subprocess

import pytest

from tests.processes import assert_recovered, processes_of, wait_until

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
    run = space.start("spde-sweep", "run", *PROFILE)
    wait_until(space.saved_batches)
    for worker in processes_of(space, "spawn_main"):
        assert "SLURM_JOB_ID" in worker.environ(), "work on the login node"
    cancelled = jobs(space, "running")[-1]
    subprocess.run(["scancel", cancelled["id"]], check=True)
    assert run.wait(timeout=800) == 0, space.output
    assert_recovered(space, undisturbed)

    shards = [job for job in jobs(space) if "shard" in job["comment"]]
    assert {job["node"] for job in shards} == {"node1", "node2"}
    first, retry = (job for job in shards if job["comment"] == cancelled["comment"])
    assert (first["state"], retry["state"]) == ("CANCELLED", "COMPLETED")
    assert int(retry["time"].split(":")[0]) == 2 * int(first["time"].split(":")[0])
    assert int(retry["memory"].rstrip("M")) == 2 * int(first["memory"].rstrip("M"))
    logs = [path.read_text() for path in space.results.glob("logs/shard-*.log")]
    assert any(sum(case in log for log in logs) > 1 for case in space.table()["case"])
    assert {"rule_gather", "rule_ratios", "rule_page"} <= {
        job["comment"].split("_wildcards")[0] for job in jobs(space)
    }


def test_jobqueue_replaces_cancelled_jobs(space, undisturbed):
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
    keys = list(space.results.rglob(".dask-jobqueue*"))
    assert keys
    assert all(path.parent.stat().st_mode & 0o077 == 0 for path in keys)
    subprocess.run(["scancel", *(job["id"] for job in running)], check=True)
    assert run.wait(timeout=400) == 0, space.output
    assert_recovered(space, undisturbed)
    wait_until(lambda: not jobs(space, "running,pending"), seconds=30)
    assert not any(path.exists() for path in keys)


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
