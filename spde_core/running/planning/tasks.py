"""The work that a folder still lacks, cut into tasks of a few seconds."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import asdict
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple, Protocol

from spde_core.notes import Note
from spde_core.running.case import Case, CaseResult, Reader
from spde_core.running.resources import Resources
from spde_core.running.storage.adoption import Candidate, Catalogue
from spde_core.running.storage.case_files import CaseFiles
from spde_core.running.storage.folder import Folder
from spde_core.studyfile.sections import ExecutionSection
from spde_core.studyfile.users_code import UsersCode

Decisions = dict[str, Any]
"""Plain data that a section has worked out, and that the later steps of a run take over."""

_TASK_SECONDS = 3.0
"""A task is long against Dask's overhead, and short enough that little is lost in a crash."""
_SHORT_SECONDS = 8.0
_MOST_TASKS = 100_000
"""Beyond this tasks get longer, to bound the plan, the loose files and a scheduler's load."""
_MOST_NUMBERS_OF_A_TASK = 2**21
_MOST_LOOSE_SUMS_MB = 1024
"""Each task saves its own sums until its case is done, so large sums get fewer tasks."""


class Task(NamedTuple):
    """The batches of one case from `start` up to `stop`, and perhaps the case's own values."""

    case: str
    with_case_values: bool
    start: int
    stop: int
    seconds: float
    candidates: tuple[str, ...] = ()
    """Stores of other code, to be compared with this task's case values and first batch."""
    confirms: bool = False
    """True if its batch must reproduce the one that the same code of a user's has stored."""

    @property
    def is_trial(self) -> bool:
        """Whether its result decides what is left to do for its case."""
        return self.confirms or bool(self.candidates)

    @property
    def batches(self) -> range:
        return range(self.start, self.stop)


def is_short(tasks: Iterable[Task]) -> bool:
    """Tell whether the tasks would be done before other processes had started."""
    return sum(task.seconds for task in tasks) < _SHORT_SECONDS


def unpublished(folder: Folder, cases: Iterable[Case]) -> list[Case]:
    return [case for case in cases if not CaseFiles(folder, case).is_published()]


def missing_tasks(folder: Folder, cases: list[Case]) -> list[Task]:
    """Return the tasks that the cases still need. One with a store in doubt gets a trial."""
    trials, missing, catalogue = [], [], Catalogue(folder)
    for case in cases:
        on_disk, resources = CaseFiles(folder, case), case.resources()
        if on_disk.awaits_confirmation():
            batches = on_disk.batches_to_confirm()
            seconds = resources.seconds_for(len(batches)) + case.sample_mb / 10
            trials.append(
                Task(case.name, True, batches.start, batches.stop, seconds, confirms=True)
            )
        elif on_disk.is_untouched() and (candidates := catalogue.candidates(case)):
            trials.append(_trial(case, resources, candidates))
        else:
            missing.append((case, resources, *on_disk.missing()))
    total = sum(resources.batch_seconds * len(batches) for _, resources, _, batches in missing)
    seconds = max(_TASK_SECONDS, total / _MOST_TASKS)
    return trials + [task for work in missing for task in _tasks(*work, seconds)]


def _trial(case: Case, resources: Resources, candidates: list[Candidate]) -> Task:
    """Return the task that computes enough of a case to compare it with these stores."""
    has_paths = case.batches > 0 or any(attributes["batches"] for _, attributes in candidates)
    batches = 1 if has_paths else 0
    seconds = resources.seconds_for(batches) + case.sample_mb / 10
    names = tuple(store.name for store, _ in candidates)
    return Task(case.name, True, 0, batches, seconds, names)


def _tasks(
    case: Case, resources: Resources, needs_values: bool, batches: list[int], task_seconds: float
) -> Iterator[Task]:
    """Cut a case's missing batches into tasks. The first computes any missing case values."""
    size = int(task_seconds / max(resources.batch_seconds, 1e-3))
    size = min(size, _MOST_NUMBERS_OF_A_TASK // (case.batch_paths * case.columns))
    size = max(1, size, math.ceil(len(batches) * case.sums_mb / _MOST_LOOSE_SUMS_MB))
    spans = list(_consecutive(batches, size))
    if needs_values and not spans:
        spans = [range(0)]
    elif needs_values and len(spans[0]) > 1 and resources.setup_seconds > task_seconds:
        # The case values come from the run of the first batch, so the two stay together.
        spans[:1] = spans[0][:1], spans[0][1:]
    for span in spans:
        seconds = len(span) * resources.batch_seconds + needs_values * resources.setup_seconds
        yield Task(case.name, needs_values, span.start, span.stop, seconds)
        needs_values = False


def _consecutive(numbers: Iterable[int], size: int) -> Iterator[range]:
    """Yield the runs of consecutive numbers, each cut at the multiples of `size`."""
    for _, run in groupby(enumerate(numbers), lambda pair: (pair[1] - pair[0], pair[1] // size)):
        members = [number for _, number in run]
        yield range(members[0], members[-1] + 1)


_OUT_OF_REACH = "out of reach"
"""The key of a section's decisions that holds the note on a goal that its limits forbid."""


class Work(Protocol):
    """What planning and the shards need of a study."""

    cases: dict[str, Case]
    given: dict[str, Any]
    """The study as plain data."""
    recorded: dict[str, Any]
    """The study as its results record it."""
    equation: dict[str, Any]
    inputs: dict[str, bytes]
    """The files that it has read, by the names that its results keep them under."""
    code: UsersCode
    execution: ExecutionSection
    decisions: dict[str, Any]
    summary_stores: list[str]
    is_adaptive: bool
    """Whether results decide its cases and their paths."""

    def decide(self, read: Reader) -> None:
        """Bring the cases and the decisions as far as the paths that `read` gives allow."""


def next_tasks(folder: Folder, work: Work, failed: Collection[str]) -> list[Task]:
    """Let the results so far decide, and return the tasks of the next round."""
    if work.is_adaptive:
        work.decide(partial(_so_far, folder, failed))
    cases = (case for case in work.cases.values() if case.name not in failed)
    return missing_tasks(folder, unpublished(folder, cases))


def note_out_of_reach(decisions: dict[str, Any], key: str, finding: str) -> None:
    """Record in a section's decisions that the limits forbid its `precision` or `tolerance`.

    Only the first finding is kept, so that the user hears of it once.
    """
    remedy = f"The run goes on to that limit. To end sooner, stop it and raise the {key}."
    decisions.setdefault(_OUT_OF_REACH, asdict(Note("out-of-reach", finding, remedy)))


def unsaid(decisions: Mapping[str, Any], said: set[Note]) -> list[Note]:
    """Return the sections' notes on what is out of reach, but for those in `said`, and add them."""
    notes = [
        Note(**of_section[_OUT_OF_REACH])
        for of_section in decisions.values()
        if _OUT_OF_REACH in of_section
    ]
    new = [note for note in notes if note not in said]
    said.update(new)
    return new


def _so_far(folder: Folder, failed: Collection[str], case: Case) -> CaseResult | None:
    return None if case.name in failed else CaseFiles(folder, case).read_so_far()
