"""Where tasks run: in this process, or on the workers of a Dask client."""

import asyncio
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from functools import lru_cache, partial
from itertools import islice
from typing import TYPE_CHECKING, Any, Protocol

from spde_core.running import fingerprint
from spde_core.running.clusters.worker import TaskResult, compute, compute_on_worker, forget_case
from spde_core.running.planning.tasks import Task, Work
from spde_core.running.probe import repeatable_probe
from spde_core.usercode.parcels import Parcel

if TYPE_CHECKING:
    from distributed import Client

Finished = Iterator[tuple[Task, Callable[[], TaskResult]]]
"""Each task as it ends, with a function that gives its result or raises its error."""


class SchedulerLostError(ConnectionError):
    """The connection to Dask has ended, which is no fault of any case."""


class Pool(Protocol):
    """Something that computes tasks."""

    workers: int

    def run(self, tasks: Iterator[Task], work: Work) -> Finished:
        """Compute the tasks of this work, and yield each as it ends."""


class ThisProcess:
    """Computes each task in the caller's thread, when its result is asked for."""

    workers = 1

    def run(self, tasks: Iterator[Task], work: Work) -> Finished:
        try:
            for task in tasks:
                case = work.cases[task.case]
                yield task, partial(compute, case, task.with_case_values, task.batches)
        finally:
            forget_case()


class DaskPool:
    """Computes on a Dask client's workers, and calls `upkeep` now and then while it waits."""

    def __init__(self, client: "Client", upkeep: Callable[[], None] | None = None) -> None:
        self._client, self._upkeep, self.workers = client, upkeep, 1

    def run(self, tasks: Iterator[Task], work: Work) -> Finished:
        from distributed import as_completed

        client, code, unsent = self._client, fingerprint.numerical_code(), enumerate(tasks)
        sent: dict[Any, Task] = {}
        finished, window = as_completed(loop=client.loop), 0

        @lru_cache(maxsize=1)  # the tasks come case by case
        def parcel_of(name: str) -> Parcel:
            case = work.cases[name]
            return work.code.parcel((case, repeatable_probe(case) if case.has_users_code else None))

        def top_up() -> None:
            # A window of tasks, so that the scheduler's memory does not grow with the study.
            nonlocal window
            if len(sent) <= window // 2:
                self.workers = max(1, sum(client.nthreads().values()))
                window = 64 + 8 * self.workers
                for position, task in islice(unsent, max(1, window - len(sent))):
                    arguments = (parcel_of(task.case), task.with_case_values, task.batches, code)
                    future = client.submit(
                        compute_on_worker, *arguments, pure=False, priority=-position
                    )
                    sent[future] = task
                    finished.add(future)

        top_up()
        while sent:
            while self._upkeep:
                self._upkeep()
                if finished.has_ready():
                    break
                time.sleep(0.02)
            future = next(finished)
            task = sent.pop(future)
            top_up()
            yield task, partial(self._result, future)
            future.release()

    def _result(self, future: Any) -> TaskResult:
        """Return a task's result, or raise its error in our own terms."""
        from distributed import KilledWorker

        fetch = self._fetched(future, self._upkeep).result if self._upkeep else future.result
        try:
            return TaskResult(*fetch())
        except KilledWorker:
            raise MemoryError from None
        except Exception as error:
            if future.status != "error":
                raise SchedulerLostError(f"the Dask scheduler was lost ({error})") from None
            raise

    def _fetched(self, future: Any, upkeep: Callable[[], None]) -> Future[Any]:
        """Wait for a result's transfer, and keep the cluster up meanwhile.

        A result dies with its worker, and only `upkeep` brings a worker to compute it again.
        """

        async def fetch() -> Any:
            return await self._client.gather(future, asynchronous=True)

        loop: Any = self._client.loop
        fetching = asyncio.run_coroutine_threadsafe(fetch(), loop.asyncio_loop)
        while wait([fetching], timeout=0.1).not_done:
            upkeep()
        return fetching
