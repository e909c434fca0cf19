"""Keeps a pool of queue jobs up, and gives up when they keep ending before they work."""

import logging
import re
import subprocess
import time
from pathlib import Path
from typing import Any

from spde_core.errors import InputError

_log = logging.getLogger(__name__)
_SECONDS_TO_RESTART_A_WORKER = 15
_LEAST_PAUSE, _LONGEST_PAUSE = 3, 60
_LOG_LINES = 8
# The command that shows one job, and what it prints once that job has ended.
_STATE_COMMANDS = {
    "slurm": (
        ["squeue", "--noheader", "--states=all", "--format=%T", "--jobs"],
        r"\A\Z|Invalid job id|COMPLETED|FAILED|CANCELLED|TIMEOUT|OUT_OF_MEMORY|_FAIL|DEADLINE",
    ),
    "pbs": (["qstat"], r"Unknown Job|has finished| [CF] "),
    "lsf": (["bjobs"], r"not found|\b(DONE|EXIT)\b"),
    "sge": (["qstat", "-j"], r"do not exist"),
}


class QueueWatch:
    """Replaces the jobs that have ended, which Dask's own scaling would go on counting."""

    def __init__(self, cluster: Any, kind: str, jobs: int, logs: Path) -> None:
        self._cluster, self._kind, self._jobs, self._logs = cluster, kind, jobs, logs
        self._last_seen: dict[str, float] = {}
        """When each job last had a worker."""
        self._has_had_workers = False
        self._fruitless = 0
        """How many jobs in a row have ended before they had a worker."""
        self._start = self._checked = time.monotonic()
        cluster.sync(self._note_arrivals)
        cluster.sync(self._submit, [])

    def check(self) -> None:
        """Submit a job for each that has ended, or give up if none of them ever works."""
        now = time.monotonic()
        # Less often as time goes on, to spare the queue's controller.
        if now - self._checked < min(_LEAST_PAUSE + (now - self._start) / 20, _LONGEST_PAUSE):
            return
        self._checked, ended = now, []
        working = self._cluster.sync(self._working_jobs)
        self._last_seen |= dict.fromkeys(working, now)
        if working:
            self._fruitless = 0
        for name, job in list(self._cluster.workers.items()):
            if name in self._last_seen:
                if now - self._last_seen[name] > _SECONDS_TO_RESTART_A_WORKER:
                    ended.append(name)
            elif state := self._final_state(str(job.job_id)):
                ended.append(name)
                self._fruitless += 1
                tries_per_job = 3 if self._has_had_workers else 1
                if not working and self._fruitless >= self._jobs * tries_per_job:
                    message = self._post_mortem(str(job.job_id), state)
                    raise InputError("execution.jobqueue", message)
        if ended:
            _log.info(f"{len(ended)} of the jobs ended; submitting others.")
            for name in ended:
                self._last_seen.pop(name, None)
            self._cluster.sync(self._submit, ended)

    async def _note_arrivals(self) -> None:
        """Record each worker as it connects, since a job may work only between two checks."""
        from distributed import SchedulerPlugin

        watch = self

        class Arrivals(SchedulerPlugin):
            def add_worker(self, scheduler: Any, worker: str) -> None:
                watch._last_seen[watch._job_of(scheduler.workers[worker])] = time.monotonic()
                watch._has_had_workers, watch._fruitless = True, 0

        self._cluster.scheduler.add_plugin(Arrivals(), name="spde-sweep-arrivals")

    async def _working_jobs(self) -> list[str]:
        return list(map(self._job_of, self._cluster.scheduler.workers.values()))

    def _job_of(self, worker: Any) -> str:
        """Return a worker's job. In a job with several cores, its name ends in a number."""
        name = str(worker.name)
        return name if name in self._cluster.worker_spec else name.rpartition("-")[0]

    async def _submit(self, ended: list[str]) -> None:
        """Forget the jobs that have ended, and submit as many as are missing."""
        cluster = self._cluster
        try:
            for name in ended:
                del cluster.worker_spec[name]
            await cluster
            cluster.scale(jobs=self._jobs)
            await cluster
            # Scaling only logs a rejection; awaiting the job raises it.
            for job in list(cluster.workers.values()):
                await job
        except RuntimeError as error:
            reply = " ".join(str(error).rpartition("stderr:")[2].split())
            message = f"the queue rejected a job ({reply}). Check `queue`, `account` and the sizes."
            raise InputError("execution.jobqueue", message) from None

    def _final_state(self, job: str) -> str | None:
        """Return how a job has ended, or None if it has not, or the queue does not answer."""
        command, has_ended = _STATE_COMMANDS[self._kind]
        try:
            query = subprocess.run([*command, job], capture_output=True, text=True, timeout=60)
        except (OSError, subprocess.TimeoutExpired):
            return None
        reply = (query.stdout + query.stderr).strip()
        return (reply.splitlines() or ["gone"])[-1] if re.search(has_ended, reply) else None

    def _post_mortem(self, job: str, state: str) -> str:
        """Explain a job that ended before it worked, with the last lines of its log."""
        logs = [
            path
            for path in sorted(self._logs.iterdir())
            if re.search(rf"\D{job}\b", f" {path.name}")
        ]
        text = "".join(path.read_text(errors="replace") for path in logs if path.is_file())
        ending = "".join(f"\n  {line}" for line in text.splitlines()[-_LOG_LINES:])
        evidence = f"It left no log in {self._logs}."
        if ending:
            evidence = f"Its log in {self._logs} ends:{ending}"
        return (
            f"job {job} ended ({state}) before its workers connected, and so did the others. "
            f"{evidence}\n"
            "Check that the nodes see this folder and this Python, and can reach `host`."
        )
