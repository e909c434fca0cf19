"""What computes a task. It touches no file, so Dask workers need no shared disk."""

import ctypes
import platform
import signal
import sys
import threading
import time
from copy import copy
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.running import fingerprint
from spde_core.running.case import Case, CaseValues

_latest = threading.local()
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class TaskResult(NamedTuple):
    case_values: CaseValues | None
    rows: Array
    cpu_seconds: float
    seconds: float


class OtherCodeError(InputError):
    pass


def dask_setup(worker: object) -> None:
    """Dask calls this in our own workers. At Ctrl-C the shard closes them, with no traceback."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def require_code(expected: str) -> None:
    if fingerprint.numerical_code() != expected:
        raise OtherCodeError(
            "execution.scheduler",
            "a worker has other numerical code than this run. Install the same spde-sweep, NumPy, "
            "SciPy and Numba on all workers, and restart them.",
        )


def compute_on_worker(case: Case, with_case_values: bool, batches: range, code: str) -> TaskResult:
    require_code(code)
    if getattr(_latest, "case", None) is None:
        _prepare_process()
    return compute(case, with_case_values, batches)


def compute(case: Case, with_case_values: bool, batches: range) -> TaskResult:
    cpu_start, start = time.thread_time(), time.monotonic()
    if getattr(_latest, "case", None) is None or _latest.case.name != case.name:
        # The next task is likely of the same case, and can use its transforms. A copy, so that
        # they do not stay alive with the caller's case.
        _latest.case = copy(case)
        for cached in ("problem", "member_problems"):
            vars(_latest.case).pop(cached, None)
    _latest.case.paths = case.paths
    found = _latest.case.case_values() if with_case_values else None
    rows = np.concatenate([np.empty((0, case.columns)), *map(_latest.case.batch, batches)])
    return TaskResult(found, rows, time.thread_time() - cpu_start, time.monotonic() - start)


def forget_case() -> None:
    _latest.case = None


def _prepare_process() -> None:
    # More threads would oversubscribe the cores, and could change the order of sums.
    threadpool_limits(1)
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        # Dask has glibc return freed memory at once, and page faults then take half of the time.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)
