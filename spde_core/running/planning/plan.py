"""What a run has to compute: the missing work, cut into tasks and dealt to shards."""

import math
import uuid
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from spde_core.running import fingerprint
from spde_core.running.case import Case
from spde_core.running.planning.tasks import Task, Work, missing_tasks, next_tasks, unpublished
from spde_core.running.probe import Probe
from spde_core.running.storage import files
from spde_core.running.storage.folder import Folder
from spde_core.running.storage.outputs import are_outputs_intact
from spde_core.studyfile.users_code import UsersCode

_LEAST_JOB_SECONDS = 60.0
_MOST_SHARDS = 1000
_SAVING_MB = 150
PROCESS_MB = 350
"""What a worker holds before any case: Python, Dask, SciPy and Numba."""


class Shard(BaseModel):
    """The tasks of one job, and what that job asks of its machine."""

    tasks: list[Task]
    publishes: list[str]
    """The cases that no other shard works on."""
    runs_later_rounds: bool = False
    threads: int
    minutes: int
    memory_mb: int
    worker_mb: int

    @property
    def seconds(self) -> float:
        return sum(task.seconds for task in self.tasks)


class Plan(BaseModel):
    """A round's shards, saved so that the jobs work on the study as it was when the run began.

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
    probes: dict[str, Probe] = {}
    """What some cases with a user's code gave where the run began, for its jobs to repeat."""
    summary_seconds: float
    summary_memory_mb: int

    @classmethod
    def load(cls, folder: Folder) -> "Plan | None":
        """Return the plan of the folder's latest run, if it has one that this release can read."""
        try:
            return cls.model_validate_json((folder.work / "plan.json").read_bytes())
        except (FileNotFoundError, NotADirectoryError, ValidationError):
            return None

    @classmethod
    def of_run(cls, folder: Folder, run: str | None = None) -> "Plan":
        """Return the folder's plan for a job, which must not work on that of a later run."""
        plan = cls.load(folder)
        if plan is None or run not in (None, plan.run):
            raise FileNotFoundError(f"the plan of this job is no longer in {folder.path}")
        return plan

    def begin(self, folder: Folder, code: UsersCode) -> None:
        """Make this the folder's plan, and save the user's code for its jobs."""
        if not (folder.runs / self.run).exists():
            files.write_text(folder.unfinished, self.run)
            files.remove(folder.runs)
            files.write_text(folder.work / "plan.json", self.model_dump_json())
            (folder.runs / self.run).mkdir(parents=True)
        # Always, so that a job runs no code that it has merely found in the folder.
        files.remove(self._code_file(folder))
        if saved := code.saved():
            with files.replacing(self._code_file(folder)) as partial:
                partial.write_bytes(saved)

    def saved_code(self, folder: Folder) -> bytes | None:
        """Return the user's code as the run has saved it, if the study has any."""
        path = self._code_file(folder)
        return path.read_bytes() if path.exists() else None

    def round(self, folder: Folder, number: int) -> "Plan":
        """Return the plan of a round of this run. The run's own plan is that of round 0."""
        if number == 0:
            return self
        return Plan.model_validate_json(self._round_file(folder, number).read_bytes())

    def latest_round(self, folder: Folder) -> "Plan":
        number = 0
        while self._round_file(folder, number + 1).exists():
            number += 1
        return self.round(folder, number)

    def plan_round(self, folder: Folder, work: Work, number: int, failed: Collection[str]) -> None:
        """Plan and save the round with this number, without the cases that have `failed`."""
        tasks = next_tasks(folder, work, failed)
        plan = self.model_copy(update=_round(tasks, work, self.cores, self.jobs, decided=True))
        files.write_text(self._round_file(folder, number), plan.model_dump_json())

    def _code_file(self, folder: Folder) -> Path:
        return folder.runs / self.run / "code.pickle"

    def _round_file(self, folder: Folder, number: int) -> Path:
        return folder.runs / self.run / f"round-{number}.json"


def study_digest(recorded: Mapping[str, Any]) -> str:
    """Return a hash of a study and of all the code, which decides whether a run is current."""
    return fingerprint.digest(recorded, fingerprint.all_code(), fingerprint.numerical_code())


def earlier_decisions(folder: Folder, recorded: Mapping[str, Any]) -> dict[str, Any]:
    """Return what the last run of this very study and code decided, as a new one would."""
    previous = Plan.load(folder)
    if previous is None or previous.digest != study_digest(recorded):
        return {}
    return previous.latest_round(folder).decisions


def make_plan(
    work: Work, folder: Folder, cores: int, jobs: int | None, afresh: bool = False
) -> Plan:
    """Plan the work that the folder lacks, or return its last plan if nothing is lacking.

    `jobs` is how many cluster jobs may run at once, and None on one machine. With `afresh`, nothing
    that is stored counts.
    """
    digest = study_digest(work.recorded)
    stored = Folder(folder.work / "nothing") if afresh else folder
    pending = unpublished(stored, work.cases.values())
    previous = Plan.load(folder)
    if (
        previous
        and previous.digest == digest
        and not pending
        and are_outputs_intact(folder, previous.run, work.summary_stores)
    ):
        return previous
    return Plan(
        run=uuid.uuid4().hex[:12],
        digest=digest,
        code=fingerprint.numerical_code(),
        study=work.given,
        cores=cores,
        jobs=jobs,
        **_round(missing_tasks(stored, pending), work, cores, jobs, decided=False),
    )


def _round(
    tasks: list[Task], work: Work, cores: int, jobs: int | None, decided: bool
) -> dict[str, Any]:
    """Return the fields that change from round to round.

    `decided` says that the sections have seen the results so far.
    """
    sizes = [case.sample_mb + case.sums_mb for case in work.cases.values()]
    is_open = work.is_adaptive and (bool(tasks) or not decided)
    return {
        "decisions": work.decisions,
        "shards": _shards(tasks, work, cores, jobs),
        "is_last": not is_open and not any(task.is_trial for task in tasks),
        "summary_seconds": sum(0.1 + size / 10 for size in sizes),
        "summary_memory_mb": math.ceil(1500 + 8 * max(sizes) + len(sizes) / 20),
    }


def worker_mb(cases: Iterable[Case]) -> float:
    """Estimate the memory that a worker needs for the largest of the cases."""
    return PROCESS_MB + max(case.resources().memory for case in cases) / 2**20


def _shards(tasks: list[Task], work: Work, cores: int, jobs: int | None) -> list[Shard]:
    """Deal the tasks to one shard, or on a cluster to as many as keep its jobs short."""
    execution, count = work.execution, 1
    if not execution.is_local:
        cores = 1
    elif jobs is not None:
        cores = execution.job_cores
        seconds = sum(task.seconds for task in tasks) / cores
        wanted = max(
            seconds / (60 * execution.job_minutes), min(jobs, seconds // _LEAST_JOB_SECONDS)
        )
        count = max(1, min(math.ceil(wanted), _MOST_SHARDS))
    parts = _equal_parts(tasks, count)
    shards_by_case = Counter(name for part in parts for name in {task.case for task in part})
    if work.is_adaptive:
        shards_by_case.clear()  # any case may yet need more paths
    # Without jobs to spread them over, the one shard also runs the rounds that follow.
    runs_later_rounds = work.is_adaptive and (jobs is None or not execution.is_local)
    return [_shard(part, work.cases, shards_by_case, cores, runs_later_rounds) for part in parts]


def _equal_parts(tasks: list[Task], count: int) -> list[list[Task]]:
    """Cut the tasks in order, so that a case stays whole unless it is large or on a cut."""
    total, before = sum(task.seconds for task in tasks), 0.0
    parts: dict[int, list[Task]] = {}
    for task in tasks:
        parts.setdefault(int(count * (before + task.seconds / 2) / total), []).append(task)
        before += task.seconds
    return list(parts.values())


def _shard(
    tasks: list[Task],
    cases: dict[str, Case],
    shards_by_case: Counter[str],
    cores: int,
    runs_later_rounds: bool,
) -> Shard:
    """Make the shard of these tasks, with the cores, time and memory that it should ask for."""
    worked_on = [cases[name] for name in dict.fromkeys(task.case for task in tasks)]
    threads = cores if runs_later_rounds else min(cores, len(tasks))
    seconds = sum(task.seconds for task in tasks) / threads + max(task.seconds for task in tasks)
    memory_per_worker = worker_mb(worked_on)
    return Shard(
        tasks=tasks,
        publishes=[case.name for case in worked_on if shards_by_case[case.name] == 1],
        runs_later_rounds=runs_later_rounds,
        threads=threads,
        # Three times the estimate, since a cluster's cores may be slower and are shared.
        minutes=5 + math.ceil((3 * seconds + 0.2 * len(worked_on)) / 60),
        memory_mb=math.ceil(
            2 * PROCESS_MB
            + _SAVING_MB
            + 4 * max(case.sample_mb * runs_later_rounds + case.sums_mb for case in worked_on)
            + threads * (1.5 * memory_per_worker - PROCESS_MB / 2)
        ),
        worker_mb=math.ceil(memory_per_worker),
    )
