"""The three kinds of Dask cluster: local, through dask-jobqueue, and already running."""

import importlib.util
import logging
import shutil
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spde_core.errors import InputError
from spde_core.sweep import fingerprint
from spde_core.sweep.running.worker import OtherCodeError, dask_setup, require_code
from spde_core.sweep.study.models import ExecutionSection, JobqueueSection

if TYPE_CHECKING:
    from distributed import Client

_LOOPBACK = "127.0.0.1"
_SUBMIT_COMMANDS = {"slurm": "sbatch", "pbs": "qsub", "lsf": "bsub", "sge": "qsub"}
_SETTINGS = {
    # Dask serves HTTP even without a dashboard, and without TLS. Leave nothing there.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.worker-ttl": "30 minutes",
}


def require_available(execution: ExecutionSection) -> None:
    """What can be checked before any work starts."""
    if jobqueue := execution.jobqueue:
        from dask.utils import parse_bytes

        if importlib.util.find_spec("dask_jobqueue") is None:
            problem = "dask-jobqueue is not installed. Install spde-sweep with its [cluster] extra."
            raise InputError("execution.jobqueue", problem)
        if shutil.which(_SUBMIT_COMMANDS[jobqueue.kind]) is None:
            problem = (
                f"`{_SUBMIT_COMMANDS[jobqueue.kind]}` is not on the PATH. Run on a login node."
            )
            raise InputError("execution.jobqueue.kind", problem)
        try:
            enough = parse_bytes(jobqueue.memory) >= 10**8
        except ValueError:
            enough = False
        if not enough:
            problem = f"'{jobqueue.memory}' is not a job's memory. Give it with a unit, as in 8GB."
            raise InputError("execution.jobqueue.memory", problem)
    for key, path in execution.tls or ():
        if not Path(path).is_file():
            raise InputError(f"execution.tls.{key}", f"there is no file '{path}'. Check the path.")


@contextmanager
def connect(execution: ExecutionSection, workers: int, scratch: Path) -> Iterator["Client"]:
    """Clusters that we start accept only holders of credentials that die with this process."""
    import dask.config
    from distributed import Client

    with dask.config.set(_SETTINGS), ExitStack() as stack:
        if execution.scheduler:
            client = stack.enter_context(_running(execution))
            _require_our_code(client)
        else:
            private = stack.enter_context(
                tempfile.TemporaryDirectory(dir=scratch.resolve(), ignore_cleanup_errors=True)
            )
            cluster = (
                _queued(execution.jobqueue, private, scratch.resolve())
                if execution.jobqueue
                else _local(workers, private)
            )
            client = stack.enter_context(Client(stack.enter_context(cluster)))
        yield client


def _local(workers: int, directory: str) -> Any:
    from distributed import LocalCluster, Security

    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=_LOOPBACK,
        protocol="tls://",
        security=Security.temporary(),
        dashboard_address=f"{_LOOPBACK}:0",
        worker_dashboard_address=f"{_LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
        preload=[dask_setup.__module__],
        local_directory=directory,
        silence_logs=logging.CRITICAL,
    )


def _queued(section: JobqueueSection, directory: str, logs: Path) -> Any:
    import dask_jobqueue
    from distributed import Security

    scheduler: dict[str, Any] = {"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
    if section.interface is None:
        scheduler["host"] = section.host or socket.gethostname()
    account = "account" if section.kind in ("slurm", "pbs") else "project"
    cluster = getattr(dask_jobqueue, f"{section.kind.upper()}Cluster")(
        cores=section.cores,
        processes=section.cores,
        memory=section.memory,
        walltime=section.walltime,
        queue=section.queue,
        interface=section.interface,
        job_extra_directives=section.directives,
        worker_extra_args=["--no-dashboard", "--dashboard-address", f"{_LOOPBACK}:0"],
        python=sys.executable,
        protocol="tls://",
        security=Security.temporary(),
        shared_temp_directory=directory,
        log_directory=str(logs),
        scheduler_options=scheduler,
        silence_logs="critical",
        **{account: section.account},
    )
    # Unlike scale(), this replaces a job that is cancelled or runs out of time.
    cluster.adapt(minimum_jobs=section.jobs, maximum_jobs=section.jobs)
    return cluster


def _running(execution: ExecutionSection) -> "Client":
    from distributed import Client, Security

    security = None
    if tls := execution.tls:
        security = Security(
            require_encryption=True,
            tls_ca_file=tls.ca,
            tls_client_cert=tls.certificate,
            tls_client_key=tls.key,
        )
    try:
        return Client(execution.scheduler, security=security, timeout=20)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        problem = f"no connection to '{execution.scheduler}' ({error})."
        raise InputError("execution.scheduler", f"{problem} Check the address and `tls`.") from None


def _require_our_code(client: "Client") -> None:
    """Each task checks again, for the workers that join later."""
    try:
        client.run(require_code, fingerprint.numerical_code())
    except (ImportError, AttributeError) as error:
        problem = f"a worker cannot load this spde-sweep ({error}). Install it on all workers."
        raise OtherCodeError("execution.scheduler", problem) from None
