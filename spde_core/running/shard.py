"""One shard: its tasks go to Dask workers, and each result is saved as it arrives."""

import json
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any

from spde_core.errors import InputError, PathOverflowError
from spde_core.running import clusters, files, fingerprint
from spde_core.running.adoption import adopt
from spde_core.running.case_files import CaseFiles
from spde_core.running.folder import Folder
from spde_core.running.plan import Plan, Task, Work
from spde_core.running.progress import Progress
from spde_core.running.worker import OtherCodeError, Outcome, compute

if TYPE_CHECKING:
    from distributed import Client

_log = logging.getLogger(__name__)


class WorkersDiedError(OSError):
    pass


class ShardRun:
    def __init__(
        self, folder: Folder, work: Work, plan: Plan, round_number: int, number: int
    ) -> None:
        self._folder, self._shard = folder, plan.round(folder, round_number).shards[number]
        self._failures_file = folder.runs / plan.run / f"failures-{round_number}-{number}.json"
        self._notices_file = folder.runs / plan.run / f"adoptions-{round_number}-{number}.jsonl"
        self._cases, self._work = work.cases, work
        self._failures: dict[str, str] = {}
        self._workers_died = False

    def run(self, workers: int) -> None:
        """A case that fails is recorded, and the others go on."""
        files.remove(self._failures_file)
        tasks = list(self._unfinished())
        if tasks:
            execution, workers = self._work.execution, min(workers, len(tasks))
            workers = clusters.local_workers(workers, self._shard.worker_mb)
            with clusters.connect(execution, workers, self._failures_file.parent) as connection:
                self._compute(*connection, tasks)
        if self._workers_died:
            # Unlike an overflow, this may pass in a retry with more memory.
            raise WorkersDiedError("workers died again and again, perhaps for lack of memory")

    def _unfinished(self) -> Iterator[Task]:
        """An earlier attempt at this shard may have saved some of its tasks."""
        missing: dict[str, tuple[bool, set[int]]] = {}
        for task in self._shard.tasks:
            if task.candidates:
                if CaseFiles(self._folder, self._cases[task.case]).is_untouched():
                    yield task
                continue
            if task.case not in missing:
                facts, batches = CaseFiles(self._folder, self._cases[task.case]).missing()
                missing[task.case] = facts, set(batches)
            needs_facts, needed = missing[task.case]
            if needed.intersection(task.batches):
                yield task._replace(facts=task.facts and needs_facts)
            elif task.facts and needs_facts:
                yield task._replace(stop=task.start)

    def _compute(
        self, client: "Client", upkeep: Callable[[], None] | None, tasks: list[Task]
    ) -> None:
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
        while sent:
            while upkeep:
                upkeep()
                if finished.has_ready():
                    break
                time.sleep(0.02)
            future = next(finished)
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
        if task.candidates and self._adopts(task, outcome):
            return
        if outcome.facts is not None:
            on_disk.save_facts(outcome.facts)
        if task.batches:
            on_disk.save_batches(task.batches, outcome.rows)
            _log.debug(f"saved {task.case} batches {task.start} to {task.stop - 1}")
        if publish and not task.candidates:
            try:
                on_disk.publish(self._work.equation)
            except PathOverflowError as error:
                self._record_failure(task.case, str(error))

    def _adopts(self, task: Task, outcome: Outcome) -> bool:
        """What an adopted store still lacks is the next round's work."""
        assert outcome.facts is not None
        stores = [self._folder.cases / name for name in task.candidates]
        notice = adopt(self._folder, self._cases[task.case], stores, outcome.facts, outcome.rows)
        if notice:
            _log.debug(f"compared {task.case} with an earlier store: {notice}")
            with self._notices_file.open("a", encoding="utf-8") as file:
                file.write(json.dumps(notice) + "\n")
        return bool(notice and notice["adopted"])


def adoption_lines(folder: Folder, run: str) -> list[str]:
    """One for all the stores that the run adopted, and one for each that differed."""
    texts = (path.read_text() for path in sorted((folder.runs / run).glob("adoptions-*.jsonl")))
    notices = [json.loads(line) for text in texts for line in text.splitlines()]
    adopted = Counter(notice["version"] for notice in notices if notice["adopted"])
    lines = [
        f"Adopted {count} of the stores of spde-sweep {version}: this code gives their numbers."
        for version, count in adopted.items()
    ]
    return lines + [
        f"Computed again, since this code's numbers differ from the store of spde-sweep "
        f"{notice['version']}, which is kept: {notice['title']}"
        for notice in notices
        if not notice["adopted"]
    ]


def recorded_failures(folder: Folder, run: str) -> dict[str, list[str]]:
    """[title, cause] for each case that failed in the run."""
    failures: dict[str, list[str]] = {}
    for path in sorted((folder.runs / run).glob("failures-*.json")):
        failures |= json.loads(path.read_bytes())
    return failures
