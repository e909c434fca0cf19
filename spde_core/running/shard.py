"""One shard: its tasks go to a pool, and each result is saved as it arrives."""

import json
import logging
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from spde_core.errors import InputError, PathOverflowError
from spde_core.notes import Note
from spde_core.running.case import values_in_words
from spde_core.running.clusters import connection
from spde_core.running.clusters.pools import DaskPool, Pool, SchedulerLostError, ThisProcess
from spde_core.running.clusters.worker import OtherCodeError, TaskResult
from spde_core.running.failures import Failure
from spde_core.running.planning.plan import Plan
from spde_core.running.planning.tasks import Task, Work, is_short, next_tasks, unsaid
from spde_core.running.progress import Progress, State, save_state, throttled
from spde_core.running.storage import files
from spde_core.running.storage.adoption import adopt, confirm
from spde_core.running.storage.case_files import CaseFiles
from spde_core.running.storage.folder import Folder
from spde_core.usercode.failures import UsersError

_log = logging.getLogger(__name__)
_MOST_NOTICES = 3
_UNREPRODUCED = Note(
    "unreproduced-store",
    "Your code has the same hash, but it no longer gives the paths that it has stored, so they are "
    "computed again. It may depend on a file or a library's setting that has changed, or draw "
    "random numbers of its own.",
    "Take any random numbers from `step.normals`.",
)


class WorkersDiedError(OSError):
    """A shard has lost workers to a case, which may pass in a retry with more memory."""


class ShardRun:
    """The run of one shard of one round, and of the later rounds if the shard takes those too."""

    def __init__(
        self,
        folder: Folder,
        work: Work,
        plan: Plan,
        round_number: int,
        number: int,
        raises_bugs: bool = False,
    ) -> None:
        """Prepare the shard with this `number`.

        With `raises_bugs`, an unexpected error is raised for the caller to debug, and not recorded.
        """
        self._raises_bugs = raises_bugs
        shards, self._folder = plan.round(folder, round_number).shards, folder
        self._shard, self._first_round = shards[number], round_number + 1
        self._others_work = sum(shard.seconds for shard in shards) - self._shard.seconds
        state_file = folder.runs / plan.run / f"progress-{number}.json"
        self.listeners = [
            throttled(
                partial(save_state, state_file), lambda elapsed: min(10, 0.3 + elapsed / 100)
            ),
            throttled(_log_progress, lambda elapsed: min(60, max(5, elapsed / 20))),
        ]
        self._failures_file = folder.runs / plan.run / f"failures-{round_number}-{number}.json"
        self._notices_file = folder.runs / plan.run / f"adoptions-{round_number}-{number}.jsonl"
        self._work = work
        self._pool: Pool | None = None
        self._cpu_seconds = 0.0
        self._failures: dict[str, Failure] = {}
        self._logged: set[str] = set()
        self._workers_died = False
        self.warn: Callable[[Note], None] = lambda note: _log.warning(f"Warning: {note}")
        self.said: set[Note] = set()
        self._kernel_warnings: set[str] = set()

    def run(self, workers: int, pool: Pool | None = None) -> None:
        """Compute the shard's tasks. A case that fails is recorded, and the others go on."""
        files.remove(self._failures_file)
        tasks, self._pool = list(self._unfinished()), pool
        with ExitStack() as stack:
            for number in count(self._first_round):
                for note in unsaid(self._work.decisions, self.said):
                    self.warn(note)
                if tasks:
                    pool = self._pool_for(tasks, workers, stack)
                    self._compute(pool, tasks, number if self._work.is_adaptive else 0)
                if not self._shard.runs_later_rounds or self._workers_died:
                    break
                if not (tasks := next_tasks(self._folder, self._work, self._failures)):
                    break
        _log.info(f"The job took {self._cpu_seconds:.1f} s of core CPU time.")
        if self._workers_died:
            raise WorkersDiedError("workers died again and again, perhaps for lack of memory")

    def _unfinished(self) -> Iterator[Task]:
        """Yield the shard's tasks, less what an earlier attempt at it has saved."""
        missing: dict[str, tuple[bool, set[int]]] = {}
        for task in self._shard.tasks:
            on_disk = CaseFiles(self._folder, self._work.cases[task.case])
            if task.is_trial:
                if on_disk.is_untouched() or on_disk.awaits_confirmation():
                    yield task
                continue
            if task.case not in missing:
                needs_values, batches = on_disk.missing()
                missing[task.case] = needs_values, set(batches)
            needs_values, needed = missing[task.case]
            if needed.intersection(task.batches):
                yield task._replace(with_case_values=task.with_case_values and needs_values)
            elif task.with_case_values and needs_values:
                yield task._replace(stop=task.start)

    def _pool_for(self, tasks: list[Task], workers: int, stack: ExitStack) -> Pool:
        """Return a pool for these tasks. A cluster, once started, stays up for later rounds."""
        execution = self._work.execution
        if self._pool is None:
            if is_short(tasks) and execution.is_local:
                return ThisProcess()
            workers = workers if self._shard.runs_later_rounds else min(workers, len(tasks))
            workers = connection.local_workers(workers, self._shard.worker_mb)
            cluster = connection.connect(execution, workers, self._failures_file.parent)
            self._pool = DaskPool(*stack.enter_context(cluster))
        return self._pool

    def _compute(self, pool: Pool, tasks: list[Task], round_number: int) -> None:
        """Run one round's tasks, and save each result as it arrives."""
        tasks_left, publishes = Counter(task.case for task in tasks), set(self._shard.publishes)
        _log.info(f"Working on {values_in_words([self._work.cases[name] for name in tasks_left])}.")
        work = sum(task.seconds for task in tasks)
        progress = Progress(State(round_number, 0, work + self._others_work, 0), work, self._report)
        wanted = (task for task in tasks if task.case not in self._failures)
        for task, fetch in pool.run(wanted, self._work):
            if result := self._result(fetch, task):
                self._cpu_seconds += result.cpu_seconds
                for text in set(result.kernel_warnings) - self._kernel_warnings:
                    self._kernel_warnings.add(text)
                    _log.warning(f"Warning: {text}")
                tasks_left[task.case] -= 1
                is_last = tasks_left[task.case] == 0
                self._save(task, result, publish=is_last and task.case in publishes)
            progress.add(task.seconds, result.seconds if result else task.seconds, pool.workers)

    def _report(self, state: State) -> None:
        for listener in self.listeners:
            listener(state)

    def _result(self, fetch: Callable[[], TaskResult], task: Task) -> TaskResult | None:
        """Return a task's result, or record why its case has failed and return None."""
        try:
            result = fetch()
            if result.error:
                raise result.error.as_exception()
        except (OtherCodeError, SchedulerLostError):
            raise
        except PathOverflowError as error:
            self._record_failure(task.case, str(error))
        except Exception as error:
            if isinstance(error, MemoryError) and not UsersError.of(error):
                cause = "its workers died or ran out of memory. Give them more, or use fewer cores."
                self._record_failure(task.case, cause)
                self._workers_died = True
            elif self._raises_bugs and not isinstance(error, InputError):
                raise
            else:
                self._record_error(task.case, error)
        else:
            return result
        return None

    def _record_error(self, case: str, error: Exception) -> None:
        """Record an error as a case's failure, and log the traceback of one that may be ours."""
        if users_error := UsersError.of(error):
            cause, place, whole = users_error.text, users_error.place, users_error.our_traceback
        elif isinstance(error, InputError):
            # Such as a result of the wrong shape, which each case refuses with its own sizes.
            cause, place, whole = str(error), "", None
            if error.code and self._work.cases[case].has_users_code:
                place = f"{error.key}: {error.code}"
        else:
            cause, place = f"{type(error).__name__}: {error}", ""
            whole = "".join(traceback.format_exception(error))
        if whole:
            cause += " (the job's log has the traceback)"
            if (place or case) not in self._logged:
                self._logged.add(place or case)
                _log.debug(f"traceback of {case}\n{whole}")
        self._record_failure(case, cause, place)

    def _record_failure(self, case: str, cause: str, place: str = "") -> None:
        self._failures.setdefault(case, Failure(self._work.cases[case].title, cause, place))
        files.write_text(self._failures_file, json.dumps(self._failures))

    def _save(self, task: Task, result: TaskResult, publish: bool) -> None:
        on_disk = CaseFiles(self._folder, self._work.cases[task.case])
        if task.is_trial and self._keeps_what_is_stored(task, result):
            return
        if result.case_values is not None:
            on_disk.save_case_values(result.case_values)
        if task.batches:
            on_disk.save_batches(task.batches, result.rows, result.sums)
            _log.debug(f"saved {task.case} batches {task.start} to {task.stop - 1}")
        if publish and not task.is_trial:
            try:
                on_disk.publish(self._work.equation)
            except PathOverflowError as error:
                self._record_failure(task.case, str(error))

    def _keeps_what_is_stored(self, task: Task, result: TaskResult) -> bool:
        """Compare a trial with the store in doubt. What that lacks is the next round's work."""
        assert result.case_values is not None
        case = self._work.cases[task.case]
        notice: dict[str, Any] | None
        if task.confirms:
            notice = confirm(self._folder, case, result.case_values, result.rows)
            if not notice["adopted"] and _UNREPRODUCED not in self.said:
                self.said.add(_UNREPRODUCED)
                self.warn(_UNREPRODUCED)
        else:
            stores = [self._folder.cases / name for name in task.candidates]
            notice = adopt(self._folder, case, stores, result.case_values, result.rows)
        if notice:
            _log.debug(f"compared {task.case} with an earlier store: {notice}")
            with self._notices_file.open("a", encoding="utf-8") as file:
                file.write(json.dumps(notice) + "\n")
        return bool(notice and notice["adopted"])


def _log_progress(state: State) -> None:
    if state.speed:
        _log.info(state.in_words())


def adoption_lines(run: Path) -> list[str]:
    """Return a line on the stores that the run adopted, and one on each that differed."""
    texts = (path.read_text() for path in sorted(run.glob("adoptions-*.jsonl")))
    notices = [json.loads(line) for text in texts for line in text.splitlines()]
    adopted = Counter(notice["version"] for notice in notices if notice["adopted"])
    lines = []
    if confirmed := adopted.pop(None, 0):  # a user's own code has no version
        lines.append(f"Reused {confirmed} of the stores of your code: it reproduces their paths.")
    lines += [
        f"Reused {count} of the stores of spde-sweep {version}: this code gives their numbers."
        for version, count in adopted.items()
    ]
    differing = [notice for notice in notices if not notice["adopted"]]
    for notice in differing[:_MOST_NOTICES]:
        writer = f"spde-sweep {notice['version']}" if notice["version"] else "an earlier run"
        lines.append(
            f"Computed again, since this code's numbers differ from the store of {writer}, "
            f"which is kept: {notice['title']}"
        )
    if len(differing) > _MOST_NOTICES:
        lines.append(f"So were {len(differing) - _MOST_NOTICES} more, which the jobs' logs name.")
    return lines
