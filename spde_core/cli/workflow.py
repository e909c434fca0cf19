"""What the Snakefile asks of the package."""

import atexit
import shlex
import sys
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from spde_core.cli import bundled
from spde_core.cli.exits import OK, plain_errors
from spde_core.cli.outcomes import outcome_of_run
from spde_core.errors import InputError
from spde_core.sweep.folder import Folder
from spde_core.sweep.running.clusters import require_available
from spde_core.sweep.running.plan import Plan, Shard, make_plan
from spde_core.sweep.running.progress import duration
from spde_core.sweep.study.expansion import Expansion
from spde_core.sweep.study.models import Study, load_study, validate_study

_MOST_CASES_SHOWN = 100
# Snakemake sets these to the rule's cores, and each of N workers would then start N threads.
_ONE_THREAD = [f"{library}_NUM_THREADS=1" for library in ("OPENBLAS", "OMP", "MKL")]


class StudyRun:
    """A study under Snakemake. Cluster jobs read the Snakefile too, and take the saved plan."""

    def __init__(self, workflow: Any, config: Mapping[str, Any]) -> None:
        self._workflow = workflow
        with plain_errors():
            self.study = _chosen_study(workflow, config)
            if workflow.is_main_process:
                self._expansion = Expansion(self.study)
                require_available(self.study.execution)
        self._folder = Folder.of(self.study.name)
        self.folder = self._folder.path.as_posix()
        self.run_folder = f"{self._folder.runs.as_posix()}/{{run}}"

    @cached_property
    def _plan(self) -> Plan:
        """Made while the jobs are listed: only then does Snakemake know where they will run."""
        workflow, folder = self._workflow, self._folder
        with plain_errors():
            if not workflow.is_main_process:
                return Plan.of_run(folder)
            executing = workflow.executor_plugin is not None and not workflow.dryrun
            if executing:
                self._lock = folder.lock()
            jobs = (workflow.resource_settings.nodes or 1) if workflow.non_local_exec else None
            plan = make_plan(self._expansion, folder, workflow.resource_settings.cores or 1, jobs)
            if executing:
                plan.begin(folder)
            elif workflow.dryrun:
                print(self._preview(plan), file=sys.stderr)
            return plan

    def command(self, step: str, log: object, *arguments: object) -> str:
        """With Snakemake's own Python, so that the code that runs is the code that planned."""
        program = ["env", *_ONE_THREAD, sys.executable, "-P", "-m", "spde_core.cli.steps"]
        line = shlex.join(map(str, [*program, step, self.folder, log, *arguments]))
        return line.replace("{", "{{").replace("}", "}}")

    def shard_markers(self, wildcards: Any) -> list[str]:
        markers = (f"shard-{number}.done" for number in range(len(self._plan.shards)))
        return [f"{self.run_folder.format(run=wildcards.run)}/{name}" for name in markers]

    def gathered(self, wildcards: Any) -> str:
        return f"{self.run_folder.format(run=self._plan.run)}/gathered.done"

    def tables(self, wildcards: Any) -> list[str]:
        wanted = {"ratios.csv": self.study.sweep, "convergence.csv": self.study.convergence}
        return [f"{self.folder}/{name}" for name, section in wanted.items() if section]

    def shard_threads(self, wildcards: Any) -> int:
        return self._shard(wildcards).threads

    # A job that Snakemake retries gets twice the memory and time of the attempt before.
    def shard_memory(self, wildcards: Any, attempt: int) -> int:
        return self._shard(wildcards).memory_mb << (attempt - 1)

    def shard_minutes(self, wildcards: Any, attempt: int) -> int:
        return self._shard(wildcards).minutes << (attempt - 1)

    def summary_memory(self, wildcards: Any, attempt: int) -> int:
        return self._plan.summary_memory_mb << (attempt - 1)

    def summary_minutes(self, wildcards: Any, attempt: int) -> int:
        return self._plan.summary_minutes << (attempt - 1)

    def verdict_command(self, log: object) -> str:
        outcome = outcome_of_run(self._folder, self._plan.run)
        Path(str(log)).write_text(outcome.text, encoding="utf-8")
        return f"exit {outcome.code}"

    def print_outcome_last(self, succeeded: bool) -> None:
        """After Snakemake's own closing lines, where the user will look."""
        if "_plan" not in vars(self):
            return
        outcome = outcome_of_run(self._folder, self._plan.run)
        # A run that was asked for a table alone has no verdict, and has not stopped early.
        if not succeeded or outcome.code == OK:
            atexit.register(print, f"\n{outcome.text}", file=sys.stderr)

    def _shard(self, wildcards: Any) -> Shard:
        return self._plan.shards[int(wildcards.shard)]

    def _preview(self, plan: Plan) -> str:
        tasks = [task for shard in plan.shards for task in shard.tasks]
        names = list(dict.fromkeys(task.case for task in tasks))
        cases = self._expansion.cases
        lines = [f"{len(names)} of {len(cases)} cases of '{self.study.name}' have work to do."]
        lines += [f"  {cases[name].title}" for name in names[:_MOST_CASES_SHOWN]]
        if len(names) > _MOST_CASES_SHOWN:
            lines.append(f"  and {len(names) - _MOST_CASES_SHOWN} more")
        if tasks:
            work = duration(sum(task.seconds for task in tasks))
            lines.append(
                f"Tasks: {len(tasks)}. Shards: {len(plan.shards)}. Core time: about {work}."
            )
        return "\n".join(lines)


def _chosen_study(workflow: Any, config: Mapping[str, Any]) -> Study:
    """A study file is read again from its bytes, since Snakemake's reading loses too much."""
    files: list[Path] = []
    if workflow.modifier.is_main_snakefile():
        config, files = workflow.config_settings.config, list(workflow.overwrite_configfiles)
    elif "study" not in config:
        return validate_study(config)
    overrides = dict(config)
    if "study" in overrides:
        files.append(Path(str(overrides.pop("study"))))
    if len(files) > 1:
        raise InputError("--configfile", "study files are not merged. Give one.")
    return load_study(files[0] if files else bundled.DEFAULT_STUDY, overrides)
