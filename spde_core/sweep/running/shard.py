"""One shard: its tasks go to Dask workers, and each result is saved as it arrives."""

import json
import logging
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any

from spde_core.errors import InputError, PathOverflowError
from spde_core.sweep import files, fingerprint
from spde_core.sweep.case_files import CaseFiles
from spde_core.sweep.folder import Folder
from spde_core.sweep.running import clusters
from spde_core.sweep.running.plan import Plan, Task
from spde_core.sweep.running.progress import Progress
from spde_core.sweep.running.worker import OtherCodeError, Outcome, compute

if TYPE_CHECKING:
    from distributed import Client

_log = logging.getLogger(__name__)


class WorkersDiedError(OSError):
    pass


class ShardRun:
    def __init__(self, folder: Folder, plan: Plan, number: int) -> None:
        self._folder, self._shard = folder, plan.shards[number]
        self._failures_file = folder.runs / plan.run / f"failures-{number}.json"
        expansion = plan.expand()
        self._cases, self._study = expansion.cases, expansion.study
        self._failures: dict[str, str] = {}
        self._workers_died = False

    def run(self, workers: int) -> None:
        """A case that fails is recorded, and the others go on."""
        files.remove(self._failures_file)
        tasks = list(self._unfinished())
        if tasks:
            scratch = self._failures_file.parent
            with clusters.connect(
                self._study.execution, min(workers, len(tasks)), scratch
            ) as client:
                self._compute(client, tasks)
        if self._workers_died:
            # Unlike an overflow, this may pass in a retry with more memory.
            raise WorkersDiedError("workers died again and again, perhaps for lack of memory")

    def _unfinished(self) -> Iterator[Task]:
        """An earlier attempt at this shard may have saved some of its tasks."""
        missing: dict[str, tuple[bool, set[int]]] = {}
        for task in self._shard.tasks:
            if task.case not in missing:
                facts, batches = CaseFiles(self._folder, self._cases[task.case]).missing()
                missing[task.case] = facts, set(batches)
            needs_facts, needed = missing[task.case]
            if needed.intersection(task.batches):
                yield task._replace(facts=task.facts and needs_facts)
            elif task.facts and needs_facts:
                yield task._replace(stop=task.start)

    def _compute(self, client: "Client", tasks: list[Task]) -> None:
        from distributed import as_completed

        left = Counter(task.case for task in tasks)
        publishes = set(self._shard.publishes)
        progress = Progress(sum(task.seconds for task in tasks), len(left))
        code, cpu_seconds = fingerprint.numerical_code(), 0.0
        unsent = (item for item in enumerate(tasks) if item[1].case not in self._failures)
        sent: dict[Any, Task] = {}
        finished = as_completed(loop=client.loop)

        window = 0

        def top_up() -> None:
            # A window of tasks, so that the scheduler's memory does not grow with the study.
            nonlocal window
            if len(sent) <= window // 2:
                window = 64 + 8 * sum(client.nthreads().values())
                for position, task in islice(unsent, max(1, window - len(sent))):
                    arguments = (self._cases[task.case], task.facts, task.batches, code)
                    future = client.submit(compute, *arguments, pure=False, priority=-position)
                    sent[future] = task
                    finished.add(future)

        top_up()
        for future in finished:
            task = sent.pop(future)
            top_up()
            if outcome := self._outcome(future, task):
                cpu_seconds += outcome.cpu_seconds
                left[task.case] -= 1
                self._save(task, outcome, publish=not left[task.case] and task.case in publishes)
                progress.cases_done += not left[task.case]
            future.release()
            progress.add(task.seconds)
        _log.info(f"Computed {progress.cases_done} cases in {cpu_seconds:.1f} s of core CPU time.")

    def _outcome(self, future: Any, task: Task) -> Outcome | None:
        from distributed import KilledWorker

        try:
            return Outcome(*future.result())
        except OtherCodeError:
            raise
        except (InputError, PathOverflowError) as error:
            cause = str(error)
        except (KilledWorker, MemoryError):
            cause = "its workers died or ran out of memory. Give them more, or use fewer cores."
            self._workers_died = True
        except Exception as error:
            if future.status != "error":
                raise ConnectionError(f"the Dask scheduler was lost ({error})") from None
            _log.debug("traceback of %s", task.case, exc_info=True)
            cause = f"{type(error).__name__}: {error} (the shard's log has the traceback)"
        self._record_failure(task.case, cause)
        return None

    def _record_failure(self, case: str, cause: str) -> None:
        self._failures.setdefault(case, cause)
        titled = {name: [self._cases[name].title, why] for name, why in self._failures.items()}
        files.write_text(self._failures_file, json.dumps(titled))

    def _save(self, task: Task, outcome: Outcome, publish: bool) -> None:
        on_disk = CaseFiles(self._folder, self._cases[task.case])
        if outcome.facts is not None:
            on_disk.save_facts(outcome.facts)
        if task.batches:
            on_disk.save_batches(task.batches, outcome.rows)
            _log.debug(f"saved {task.case} batches {task.start} to {task.stop - 1}")
        if publish:
            try:
                on_disk.publish(self._study.equation.model_dump(exclude_none=True))
            except PathOverflowError as error:
                self._record_failure(task.case, str(error))


def recorded_failures(folder: Folder, run: str) -> dict[str, list[str]]:
    """[title, cause] for each case that failed in the run."""
    failures: dict[str, list[str]] = {}
    for path in sorted((folder.runs / run).glob("failures-*.json")):
        failures |= json.loads(path.read_bytes())
    return failures
