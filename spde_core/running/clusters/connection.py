"""The three kinds of Dask cluster: local, through dask-jobqueue, and already running."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spde_core.errors import InputError
from spde_core.running import fingerprint
from spde_core.running.clusters.jobqueue import queued_cluster, require_jobqueue
from spde_core.running.clusters.worker import OtherCodeError, dask_setup, require_code
from spde_core.running.planning.plan import PROCESS_MB, worker_mb
from spde_core.running.planning.tasks import Work
from spde_core.running.process_settings import SharedSetting
from spde_core.studyfile.sections import ExecutionSection

if TYPE_CHECKING:
    from distributed import Client

_log = logging.getLogger(__name__)
_LOOPBACK = "127.0.0.1"
_SETTINGS = {
    # Dask serves HTTP even without a dashboard, and without TLS. Leave nothing there.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.worker-ttl": "30 minutes",
    # Dask would forget the job of a lost worker, and nothing could then replace that job.
    "distributed.deploy.lost-worker-timeout": "1000 days",
}


@SharedSetting
def _our_settings() -> AbstractContextManager[object]:
    import dask.config

    return dask.config.set(_SETTINGS)


def require_available(work: Work) -> None:
    """Refuse now a cluster that is sure to fail, before any work starts."""
    execution = work.execution
    if not execution.is_local:
        work.code.require_travel("execution")
    if execution.jobqueue:
        require_jobqueue(execution.jobqueue, worker_mb(work.cases.values()))
    for key, path in execution.tls or ():
        if not Path(path).is_file():
            raise InputError(f"execution.tls.{key}", f"there is no file '{path}'. Check the path.")


def local_workers(wanted: int, megabytes_each: int) -> int:
    """Return how many of the wanted workers fit this machine.

    Snakemake's `--cores all` knows neither a container's CPU quota nor the memory.
    """
    from dask.system import cpu_count
    from distributed.system import memory_limit

    cores = cpu_count()
    in_memory = int((memory_limit() / 2**20 - PROCESS_MB) // megabytes_each)
    workers = max(1, min(wanted, cores, in_memory))
    if workers < wanted:
        reason = "CPUs allow" if cores <= in_memory else "memory allows"
        _log.warning(f"Starting {workers} of {wanted} workers, which is what the {reason}.")
    return workers


@contextmanager
def connect(
    execution: ExecutionSection, workers: int, scratch: Path
) -> Iterator[tuple["Client", Callable[[], None] | None]]:
    """Yield a client of the study's cluster, and what to call while waiting for it, if anything.

    Clusters that we start accept only holders of credentials that die with this process.
    """
    from distributed import Client

    with _our_settings(), ExitStack() as stack:
        upkeep = None
        if execution.scheduler:
            client = stack.enter_context(_client_of_scheduler(execution))
            _require_our_code(client)
        elif execution.jobqueue:
            cluster, upkeep = stack.enter_context(
                queued_cluster(execution.jobqueue, scratch.resolve())
            )
            client = stack.enter_context(Client(cluster))
        else:
            client = stack.enter_context(Client(stack.enter_context(_local_cluster(workers))))
        yield client, upkeep


def _local_cluster(workers: int) -> Any:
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
        silence_logs=logging.CRITICAL,
    )


def _client_of_scheduler(execution: ExecutionSection) -> "Client":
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
        cause = f"no connection to '{execution.scheduler}' ({error})."
        raise InputError("execution.scheduler", f"{cause} Check the address and `tls`.") from None


def _require_our_code(client: "Client") -> None:
    """Check the code of the present workers. Each task checks again, for later ones."""
    try:
        client.run(require_code, fingerprint.numerical_code())
    except (ImportError, AttributeError) as error:
        cause = f"a worker cannot load this spde-sweep ({error}). Install it on all workers."
        raise OtherCodeError("execution.scheduler", cause) from None
