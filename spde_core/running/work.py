"""A study as far as running it goes, and how its results decide what is left to do."""

from collections.abc import Collection
from functools import partial
from typing import Any, Protocol

from spde_core.running.case import Case, CaseResult, Reader
from spde_core.running.case_files import CaseFiles
from spde_core.running.folder import Folder
from spde_core.running.tasks import Task, missing_tasks, unpublished
from spde_core.studyfile.sections import ExecutionSection


class Work(Protocol):
    cases: dict[str, Case]
    given: dict[str, Any]
    """The study as plain data."""
    recorded: dict[str, Any]
    """The study as its results record it."""
    equation: dict[str, Any]
    execution: ExecutionSection
    decisions: dict[str, Any]
    summary_stores: list[str]
    is_adaptive: bool
    """Whether results decide its cases and their paths."""

    def decide(self, read: Reader) -> None:
        """Bring the cases and the decisions as far as the paths that `read` gives allow."""


def next_tasks(folder: Folder, work: Work, failed: Collection[str]) -> list[Task]:
    if work.is_adaptive:
        work.decide(partial(_so_far, folder, failed))
    cases = (case for case in work.cases.values() if case.name not in failed)
    return missing_tasks(folder, unpublished(folder, cases))


def _so_far(folder: Folder, failed: Collection[str], case: Case) -> CaseResult | None:
    return None if case.name in failed else CaseFiles(folder, case).read_so_far()
