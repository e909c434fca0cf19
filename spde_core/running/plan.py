"""What a run has to compute: the missing work, cut into tasks and dealt to shards."""

import math
import uuid
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

from pydantic import BaseModel, ValidationError

from spde_core.running import files, fingerprint, stores
from spde_core.running.adoption import Catalogue
from spde_core.running.case import Case
from spde_core.running.case_files import CaseFiles
from spde_core.running.estimates import Estimate
from spde_core.running.folder import Folder
from spde_core.studyfile.sections import ExecutionSection

_TASK_SECONDS = 3.0
"""Long against Dask's overhead, and short enough that little is lost in a crash."""
_MOST_TASKS = 100_000
"""Beyond this tasks get longer, to bound the plan, the loose files and a scheduler's load."""
_LEAST_JOB_SECONDS = 60.0
_MOST_SHARDS = 1000
PROCESS_MB = 350
"""What a worker holds before any case: Python, Dask, SciPy and Numba."""


@dataclass(frozen=True)
class Work:
    """A study, as far as running it goes."""

    cases: dict[str, Case]
    study: dict[str, Any]
    recorded: dict[str, Any]
    """The study as its results record it."""
    equation: dict[str, Any]
    execution: ExecutionSection
    decisions: dict[str, Any]
    summary_stores: list[str]


class Task(NamedTuple):
    case: str
    facts: bool
    start: int
    stop: int
    seconds: float
    candidates: tuple[str, ...] = ()
    """Stores of other code, to be compared with this task's facts and first batch."""

    @property
    def batches(self) -> range:
        return range(self.start, self.stop)


class Shard(BaseModel):
    tasks: list[Task]
    publishes: list[str]
    """The cases that no other shard works on."""
    threads: int
    minutes: int
    memory_mb: int
    worker_mb: int


class Plan(BaseModel):
    """Saved for the jobs, so that they work on the study as it was when the run began.

    A run has several rounds, each with a plan, where results decide what is left to do.
    """

    run: str
    digest: str
    code: str
    study: dict[str, Any]
    decisions: dict[str, Any]
    cores: int
    jobs: int | None
    shards: list[Shard]
    is_last: bool
    summary_minutes: int
    summary_memory_mb: int

    @classmethod
    def load(cls, folder: Folder) -> "Plan | None":
        try:
            return cls.model_validate_json((folder.work / "plan.json").read_bytes())
        except (FileNotFoundError, NotADirectoryError, ValidationError):
            return None

    @classmethod
    def of_run(cls, folder: Folder, run: str | None = None) -> "Plan":
        """For a job, which must not work on the plan of a later run."""
        plan = cls.load(folder)
        if plan is None or run not in (None, plan.run):
            raise FileNotFoundError(f"the plan of this job is no longer in {folder.path}")
        return plan

    def begin(self, folder: Folder) -> None:
        """Make this the folder's plan."""
        if (folder.runs / self.run).exists():
            return
        files.remove(folder.runs)
        files.write_text(folder.work / "plan.json", self.model_dump_json())
        (folder.runs / self.run).mkdir(parents=True)

    def round(self, folder: Folder, number: int) -> "Plan":
        if number == 0:
            return self
        return Plan.model_validate_json(
            (folder.runs / self.run / f"round-{number}.json").read_bytes()
        )

    def plan_round(self, folder: Folder, work: Work, number: int, failed: Collection[str]) -> None:
        pending = _pending(folder, (c for c in work.cases.values() if c.name not in failed))
        tasks = _missing_tasks(folder, pending, None)
        shards = _shards(tasks, work, self.cores, self.jobs)
        plan = self.model_copy(update={"shards": shards, "is_last": True})
        files.write_text(folder.runs / self.run / f"round-{number}.json", plan.model_dump_json())


def make_plan(
    work: Work, folder: Folder, cores: int, jobs: int | None, afresh: bool = False
) -> Plan:
    """`jobs` is how many cluster jobs may run at once, and None on one machine.

    With `afresh`, nothing that is stored counts.
    """
    study = work.study
    identity = work.recorded
    digest = fingerprint.digest(identity, fingerprint.all_code(), fingerprint.numerical_code())
    cases = work.cases
    stored = Folder(folder.work / "nothing") if afresh else folder
    pending = _pending(stored, cases.values())
    previous = Plan.load(folder)
    if previous and previous.digest == digest and not pending and _summaries_intact(folder, work):
        return previous

    tasks = _missing_tasks(stored, pending, Catalogue(stored))
    largest_mb = max(map(_store_mb, cases.values()))
    return Plan(
        run=uuid.uuid4().hex[:12],
        digest=digest,
        code=fingerprint.numerical_code(),
        study=study,
        decisions=work.decisions,
        cores=cores,
        jobs=jobs,
        shards=_shards(tasks, work, cores, jobs),
        is_last=not any(task.candidates for task in tasks),
        summary_minutes=10 + math.ceil(sum(0.1 + _store_mb(c) / 10 for c in cases.values()) / 60),
        summary_memory_mb=math.ceil(1500 + 8 * largest_mb + len(cases) / 20),
    )


def worker_mb(cases: Iterable[Case]) -> float:
    """About what a worker needs for the largest of the cases."""
    return PROCESS_MB + max(case.estimate().memory for case in cases) / 2**20


def _pending(folder: Folder, cases: Iterable[Case]) -> list[Case]:
    return [case for case in cases if not CaseFiles(folder, case).is_published()]


def _shards(tasks: list[Task], work: Work, cores: int, jobs: int | None) -> list[Shard]:
    execution, count = work.execution, 1
    if execution.jobqueue or execution.scheduler:
        cores = 1
    elif jobs is not None:
        cores = execution.job_cores
        seconds = sum(task.seconds for task in tasks) / cores
        wanted = max(
            seconds / (60 * execution.job_minutes), min(jobs, seconds // _LEAST_JOB_SECONDS)
        )
        count = max(1, min(math.ceil(wanted), _MOST_SHARDS))
    parts = _equal_parts(tasks, count)
    owners = Counter(name for part in parts for name in {task.case for task in part})
    return [_shard(part, work.cases, owners, cores) for part in parts]


def _missing_tasks(folder: Folder, cases: list[Case], catalogue: Catalogue | None) -> list[Task]:
    trials, missing = [], []
    for case in cases:
        on_disk, estimate = CaseFiles(folder, case), case.estimate()
        if catalogue and on_disk.is_untouched() and (found := catalogue.candidates(case)):
            batches = int(case.batches > 0 or any(item.attributes["batches"] for item in found))
            seconds = estimate.facts_seconds + batches * estimate.batch_seconds
            names = tuple(item.store.name for item in found)
            trials.append(Task(case.name, True, 0, batches, seconds + _store_mb(case) / 10, names))
        else:
            missing.append((case.name, estimate, *on_disk.missing()))
    total = sum(estimate.batch_seconds * len(batches) for _, estimate, _, batches in missing)
    seconds = max(_TASK_SECONDS, total / _MOST_TASKS)
    return trials + [task for work in missing for task in _tasks(*work, seconds)]


def _tasks(
    case: str, estimate: Estimate, needs_facts: bool, batches: list[int], task_seconds: float
) -> Iterator[Task]:
    size = max(1, int(task_seconds / max(estimate.batch_seconds, 1e-3)))
    spans = list(_consecutive(batches, size))
    if needs_facts and not spans:
        spans = [range(0)]
    elif needs_facts and len(spans[0]) > 1 and estimate.facts_seconds > task_seconds:
        # The facts come from the run of the first batch, so the two stay together.
        spans[:1] = spans[0][:1], spans[0][1:]
    for span in spans:
        seconds = len(span) * estimate.batch_seconds + needs_facts * estimate.facts_seconds
        yield Task(case, needs_facts, span.start, span.stop, seconds)
        needs_facts = False


def _consecutive(numbers: Iterable[int], size: int) -> Iterator[range]:
    for _, run in groupby(enumerate(numbers), lambda pair: (pair[1] - pair[0], pair[1] // size)):
        members = [number for _, number in run]
        yield range(members[0], members[-1] + 1)


def _equal_parts(tasks: list[Task], count: int) -> list[list[Task]]:
    """Cut in order, so that a case stays in one shard unless it is large or lies on a cut."""
    total, before = sum(task.seconds for task in tasks), 0.0
    parts: dict[int, list[Task]] = {}
    for task in tasks:
        parts.setdefault(int(count * (before + task.seconds / 2) / total), []).append(task)
        before += task.seconds
    return list(parts.values())


def _shard(tasks: list[Task], cases: dict[str, Case], owners: Counter[str], cores: int) -> Shard:
    own = [cases[name] for name in dict.fromkeys(task.case for task in tasks)]
    threads = min(cores, len(tasks))
    seconds = sum(task.seconds for task in tasks) / threads + max(task.seconds for task in tasks)
    needed = worker_mb(own)
    return Shard(
        tasks=tasks,
        publishes=[case.name for case in own if owners[case.name] == 1],
        threads=threads,
        # Three times the estimate, since a cluster's cores may be slower and are shared.
        minutes=5 + math.ceil((3 * seconds + 0.2 * len(own)) / 60),
        memory_mb=math.ceil(
            2 * PROCESS_MB
            + 4 * max(map(_store_mb, own))
            + threads * (1.5 * needed - PROCESS_MB / 2)
        ),
        worker_mb=math.ceil(needed),
    )


def _store_mb(case: Case) -> float:
    return case.sample_bytes / 2**20


def _summaries_intact(folder: Folder, work: Work) -> bool:
    """The Zarr summaries are no rule's outputs, since Snakemake would put a file inside them."""
    return all(stores.intact_attributes(folder / name) for name in work.summary_stores)
