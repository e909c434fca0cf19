"""Dask workers as batch jobs, through dask-jobqueue."""

import asyncio
import importlib.util
import logging
import shutil
import socket
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from spde_core.errors import InputError
from spde_core.sweep.study.models import JobqueueSection

_log = logging.getLogger(__name__)
_NO_DASHBOARD = "127.0.0.1:0"
_SUBMIT_COMMANDS = {"slurm": "sbatch", "pbs": "qsub", "lsf": "bsub", "sge": "qsub"}
_SECONDS_TO_RESTART_A_WORKER = 15


def require_jobqueue(section: JobqueueSection) -> None:
    from dask.utils import parse_bytes

    if importlib.util.find_spec("dask_jobqueue") is None:
        problem = "dask-jobqueue is not installed. Install spde-sweep with its [cluster] extra."
        raise InputError("execution.jobqueue", problem)
    if shutil.which(_SUBMIT_COMMANDS[section.kind]) is None:
        problem = f"`{_SUBMIT_COMMANDS[section.kind]}` is not on the PATH. Run on a login node."
        raise InputError("execution.jobqueue.kind", problem)
    try:
        enough = parse_bytes(section.memory) >= 10**8
    except ValueError:
        enough = False
    if not enough:
        problem = f"'{section.memory}' is not a job's memory. Give it with a unit, as in 8GB."
        raise InputError("execution.jobqueue.memory", problem)


@contextmanager
def queued_cluster(section: JobqueueSection, scratch: Path) -> Iterator[Any]:
    import dask_jobqueue
    from distributed import Security

    # The credentials reach the workers as files, which dask-jobqueue deletes when we exit.
    private = scratch / "credentials"
    private.mkdir(mode=0o700, exist_ok=True)
    scheduler: dict[str, Any] = {"dashboard": False, "dashboard_address": _NO_DASHBOARD}
    if section.interface is None:
        scheduler["host"] = section.host or socket.gethostname()
    account = "account" if section.kind in ("slurm", "pbs") else "project"
    try:
        cluster = getattr(dask_jobqueue, f"{section.kind.upper()}Cluster")(
            cores=section.cores,
            processes=section.cores,
            memory=section.memory,
            walltime=section.walltime,
            queue=section.queue,
            interface=section.interface,
            job_extra_directives=section.directives,
            worker_extra_args=["--no-dashboard", "--dashboard-address", _NO_DASHBOARD],
            python=sys.executable,
            protocol="tls://",
            security=Security.temporary(),
            shared_temp_directory=str(private),
            log_directory=str(scratch),
            scheduler_options=scheduler,
            silence_logs="critical",
            **{account: section.account},
        )
    except (RuntimeError, ValueError) as error:
        problem = f"the scheduler did not start ({error}). Check `host` or `interface`."
        raise InputError("execution.jobqueue", problem) from None
    with cluster:
        cluster.sync(_submit, cluster, section.jobs)
        _log.info(f"Submitted {section.jobs} jobs; work begins when one starts. Logs: {scratch}")
        cluster.loop.add_callback(_replace_ended_jobs, cluster, section.jobs)
        yield cluster


async def _submit(cluster: Any, jobs: int) -> None:
    cluster.scale(jobs=jobs)
    try:
        await cluster
        # Scaling only logs a rejection; awaiting the job raises it.
        for job in list(cluster.workers.values()):
            await job
    except RuntimeError as error:
        said = " ".join(str(error).rpartition("stderr:")[2].split())
        problem = f"the queue rejected a job ({said}). Check `queue`, `account` and the sizes."
        raise InputError("execution.jobqueue", problem) from None


async def _replace_ended_jobs(cluster: Any, jobs: int) -> None:
    """Dask's own scaling goes on counting a job of several workers after it has ended."""
    seconds_absent: Counter[str] = Counter()
    while cluster.status.name == "running":
        workers = [f"{worker.name}-" for worker in cluster.scheduler.workers.values()]
        for job in list(cluster.worker_spec):
            if any(name.startswith(f"{job}-") for name in workers):
                seconds_absent[job] = 0
            elif job in seconds_absent:
                seconds_absent[job] += 1
            if seconds_absent[job] > _SECONDS_TO_RESTART_A_WORKER:
                _log.info("A job has ended; submitting another.")
                del cluster.worker_spec[job], seconds_absent[job]
                await cluster
                cluster.scale(jobs=jobs)
        await asyncio.sleep(1)
