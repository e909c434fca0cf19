"""The work that a folder still lacks, cut into tasks of a few seconds."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

from spde_core.running.adoption import Catalogue
from spde_core.running.case import Case
from spde_core.running.case_files import CaseFiles
from spde_core.running.estimates import Estimate
from spde_core.running.folder import Folder

_TASK_SECONDS = 3.0
"""Long against Dask's overhead, and short enough that little is lost in a crash."""
_SHORT_SECONDS = 8.0
_MOST_TASKS = 100_000
"""Beyond this tasks get longer, to bound the plan, the loose files and a scheduler's load."""


class Task(NamedTuple):
    case: str
    with_case_values: bool
    start: int
    stop: int
    seconds: float
    candidates: tuple[str, ...] = ()
    """Stores of other code, to be compared with this task's case values and first batch."""

    @property
    def batches(self) -> range:
        return range(self.start, self.stop)


def is_short(tasks: Iterable[Task]) -> bool:
    """Whether it would be done before other processes had started."""
    return sum(task.seconds for task in tasks) < _SHORT_SECONDS


def unpublished(folder: Folder, cases: Iterable[Case]) -> list[Case]:
    return [case for case in cases if not CaseFiles(folder, case).is_published()]


def missing_tasks(folder: Folder, cases: list[Case]) -> list[Task]:
    trials, missing, catalogue = [], [], Catalogue(folder)
    for case in cases:
        on_disk, estimate = CaseFiles(folder, case), case.estimate()
        if on_disk.is_untouched() and (found := catalogue.candidates(case)):
            batches = int(case.batches > 0 or any(item.attributes["batches"] for item in found))
            seconds = estimate.setup_seconds + batches * estimate.batch_seconds
            names = tuple(item.store.name for item in found)
            trials.append(Task(case.name, True, 0, batches, seconds + case.sample_mb / 10, names))
        else:
            missing.append((case.name, estimate, *on_disk.missing()))
    total = sum(estimate.batch_seconds * len(batches) for _, estimate, _, batches in missing)
    seconds = max(_TASK_SECONDS, total / _MOST_TASKS)
    return trials + [task for work in missing for task in _tasks(*work, seconds)]


def _tasks(
    case: str, estimate: Estimate, needs_values: bool, batches: list[int], task_seconds: float
) -> Iterator[Task]:
    size = max(1, int(task_seconds / max(estimate.batch_seconds, 1e-3)))
    spans = list(_consecutive(batches, size))
    if needs_values and not spans:
        spans = [range(0)]
    elif needs_values and len(spans[0]) > 1 and estimate.setup_seconds > task_seconds:
        # The case values come from the run of the first batch, so the two stay together.
        spans[:1] = spans[0][:1], spans[0][1:]
    for span in spans:
        seconds = len(span) * estimate.batch_seconds + needs_values * estimate.setup_seconds
        yield Task(case, needs_values, span.start, span.stop, seconds)
        needs_values = False


def _consecutive(numbers: Iterable[int], size: int) -> Iterator[range]:
    for _, run in groupby(enumerate(numbers), lambda pair: (pair[1] - pair[0], pair[1] // size)):
        members = [number for _, number in run]
        yield range(members[0], members[-1] + 1)
