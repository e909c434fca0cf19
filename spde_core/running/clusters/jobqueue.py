"""Dask workers as batch jobs, through dask-jobqueue."""

import importlib.util
import ipaddress
import logging
import shlex
import shutil
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from spde_core.errors import InputError
from spde_core.running.clusters.queue_watch import QueueWatch
from spde_core.studyfile.sections import JobqueueSection

_log = logging.getLogger(__name__)
_NO_DASHBOARD = "127.0.0.1:0"
_SUBMIT_COMMANDS = {"slurm": "sbatch", "pbs": "qsub", "lsf": "bsub", "sge": "qsub"}


def require_jobqueue(section: JobqueueSection, worker_mb: float) -> None:
    """Refuse jobs with too little memory for their workers, or a machine with no queue."""
    from dask.utils import parse_bytes

    try:
        megabytes = parse_bytes(section.memory) / 2**20
    except ValueError:
        message = f"'{section.memory}' is not a job's memory. Give it with a unit, as in 8GB."
        raise InputError("execution.jobqueue.memory", message) from None
    if megabytes < section.cores * worker_mb:
        raise InputError(
            "execution.jobqueue.memory",
            f"'{section.memory}' is too little for {section.cores} workers, which need about "
            f"{worker_mb:,.0f} MB each. Give {section.cores * worker_mb / 900 + 0.05:.1f}GB "
            "or more, or lower `cores`.",
        )
    if importlib.util.find_spec("dask_jobqueue") is None:
        message = "dask-jobqueue is not installed. Install spde-sweep with its [cluster] extra."
        raise InputError("execution.jobqueue", message)
    if shutil.which(_SUBMIT_COMMANDS[section.kind]) is None:
        message = f"`{_SUBMIT_COMMANDS[section.kind]}` is not on the PATH. Run on a login node."
        raise InputError("execution.jobqueue.kind", message)


@contextmanager
def queued_cluster(
    section: JobqueueSection, scratch: Path
) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Submit the jobs. Yield their cluster, and what to call now and then to keep them up."""
    import dask_jobqueue
    from distributed import Security

    # The credentials reach the workers as files.
    private = scratch / "credentials"
    private.mkdir(mode=0o700, exist_ok=True)
    scheduler: dict[str, Any] = {"dashboard": False, "dashboard_address": _NO_DASHBOARD}
    # With a limit of its own, Dask pauses a worker that nears it, and then waits for ever.
    worker_flags = ["--no-dashboard", "--dashboard-address", _NO_DASHBOARD, "--memory-limit", "0"]
    if section.interface is None:
        scheduler["host"] = section.host or socket.gethostname()
    if section.host and _is_loopback(section.host):
        worker_flags += ["--host", shlex.quote(section.host)]
    account_option = "account" if section.kind in ("slurm", "pbs") else "project"
    cluster_class = getattr(dask_jobqueue, f"{section.kind.upper()}Cluster")
    try:
        cluster = cluster_class(
            job_cls=_quoting(cluster_class.job_cls, scratch),
            cores=section.cores,
            processes=section.cores,
            memory=section.memory,
            walltime=section.walltime,
            queue=section.queue,
            interface=section.interface,
            job_extra_directives=section.directives,
            worker_extra_args=worker_flags,
            python=shlex.quote(sys.executable),
            protocol="tls://",
            security=Security.temporary(),
            shared_temp_directory=str(private),
            log_directory=str(scratch),
            scheduler_options=scheduler,
            silence_logs="critical",
            **{account_option: section.account},
        )
    except (RuntimeError, ValueError, OSError) as error:
        message = f"the scheduler did not start ({error}). Check `host` or `interface`."
        raise InputError("execution.jobqueue", message) from None
    with ExitStack() as stack:
        stack.callback(_delete_credentials, cluster)
        stack.enter_context(cluster)
        watch = QueueWatch(cluster, section.kind, section.jobs, scratch)
        _log.warning(f"Submitted {section.jobs} jobs; work begins when one starts. Logs: {scratch}")
        yield cluster, watch.check


def _delete_credentials(cluster: Any) -> None:
    """Close the temporary files that dask-jobqueue would leave to the garbage collector."""
    for key in ("ca_file", "cert", "key"):
        if file := getattr(cluster, f"_job_{key}", None):
            file.close()


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _quoting(job_class: Any, scratch: Path) -> Any:
    """Return a class of jobs that quote our folder, which dask-jobqueue writes as it stands."""

    def job_script(job: Any) -> str:
        lines = []
        for line in job_class.job_script(job).splitlines():
            # Slurm reads % in a log's path as the start of a pattern.
            path = str(scratch).replace("%", "%%") if line.startswith("#SBATCH") else str(scratch)
            lines.append(line.replace(str(scratch), shlex.quote(path)))
        return "\n".join([*lines, ""])

    async def close(job: Any) -> None:
        await job_class.close(job)
        # The cluster insists on this when it closes, and dask-jobqueue leaves it to the collector.
        job.status = type(job.status).closed

    return type(job_class.__name__, (job_class,), {"job_script": job_script, "close": close})
