"""What computes a task. It touches no file, so Dask workers need no shared disk."""

import ctypes
import platform
import signal
import sys
import threading
import time
from copy import copy
from typing import NamedTuple, cast

import numpy as np

from spde_core import kernels
from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.running import fingerprint
from spde_core.running.case import Case, CaseValues
from spde_core.running.probe import require_probe
from spde_core.running.process_settings import one_blas_thread
from spde_core.running.sums import Sums, added
from spde_core.usercode.failures import UsersError
from spde_core.usercode.parcels import Parcel

_latest = threading.local()
"""Holds the `case` of each thread's latest task."""
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class TaskResult(NamedTuple):
    """What a task has computed, and the time that it took."""

    case_values: CaseValues | None
    rows: Array
    sums: Sums
    cpu_seconds: float
    seconds: float
    kernel_warnings: list[str]
    error: UsersError | None = None
    """What the user's code has raised in place of a result. Dask would log it with our stack."""


class OtherCodeError(InputError):
    """A worker has other numerical code than the run, and so could give other numbers."""


def dask_setup(worker: object) -> None:
    """Let our own workers ignore Ctrl-C, at which the shard closes them. Dask calls this."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def require_code(expected: str) -> None:
    """Refuse to compute unless this process has the numerical code with this hash."""
    if fingerprint.numerical_code() != expected:
        raise OtherCodeError(
            "execution.scheduler",
            "a worker has other numerical code than this run. Install the same spde-sweep, NumPy, "
            "SciPy and Numba on all workers, and restart them.",
        )


def compute_on_worker(
    parcel: Parcel, with_case_values: bool, batches: range, code: str
) -> TaskResult:
    """Compute a task on a Dask worker, which must have the numerical code `code`."""
    require_code(code)
    if getattr(_latest, "case", None) is None:
        _keep_freed_memory()
    try:
        with one_blas_thread():
            case, probe = parcel.opened()
            if probe and not _is_the_latest(case):
                require_probe(case, probe)
            return compute(case, with_case_values, batches)
    except Exception as error:
        if not (users_error := UsersError.of(error)):
            raise
        return TaskResult(None, np.empty(0), {}, 0.0, 0.0, [], users_error.carrying(error))


def compute(case: Case, with_case_values: bool, batches: range) -> TaskResult:
    """Compute some batches of a case, and its own values if they are asked for."""
    cpu_start, start = time.thread_time(), time.monotonic()
    if not _is_the_latest(case):
        # The next task is likely of the same case, and can use its transforms. A copy, so that
        # they do not stay alive with the caller's case.
        _latest.case = copy(case)
    _latest.case.paths = case.paths
    case_values = _latest.case.case_values() if with_case_values else None
    rows, sums = np.empty((len(batches), case.batch_paths, case.columns)), cast(Sums, {})
    for place, batch in enumerate(batches):
        rows[place], batch_sums = _latest.case.batch_with_sums(batch)
        sums = added(sums, batch_sums)
    seconds = time.thread_time() - cpu_start, time.monotonic() - start
    return TaskResult(
        case_values, rows.reshape(-1, case.columns), sums, *seconds, kernels.fallback_warnings
    )


def _is_the_latest(case: Case) -> bool:
    latest = getattr(_latest, "case", None)
    return latest is not None and (latest.name, latest.reading) == (case.name, case.reading)


def forget_case() -> None:
    """Free the transforms and the meshes of this thread's latest case."""
    _latest.case = None


def _keep_freed_memory() -> None:
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        # Dask has glibc return freed memory at once, and page faults then take half of the time.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)
