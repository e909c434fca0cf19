"""What the Snakefile asks of the package."""

import atexit
import os
import shlex
import sys
from collections.abc import Mapping
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

from spde_core.cli import bundled
from spde_core.cli.exits import EXIT_FILE, OK, plain_errors
from spde_core.cli.outcomes import has_finished, outcome_of_run
from spde_core.cli.snakemake_internals import Snakemake
from spde_core.errors import InputError
from spde_core.running import files
from spde_core.running.case_files import CaseFiles
from spde_core.running.clusters import require_available
from spde_core.running.folder import Folder
from spde_core.running.plan import Plan, Shard, earlier_decisions, make_plan
from spde_core.running.progress import duration
from spde_core.running.watchdog import OWNER
from spde_core.studies.expansion import SUMMARIES, Expansion
from spde_core.studies.kind import Kind
from spde_core.studies.study import KINDS, Study, load_study, validate_study

_MOST_CASES_SHOWN, _MOST_WARNINGS = 100, 5
# Snakemake sets these to the rule's cores, and each of N workers would then start N threads.
_ONE_THREAD = [f"{library}_NUM_THREADS=1" for library in ("OPENBLAS", "OMP", "MKL")]
_ONE_THREAD.append("VECLIB_MAXIMUM_THREADS=1")


class StudyRun:
    """A study under Snakemake. Cluster jobs read the Snakefile too, and take the saved plan."""

    def __init__(self, workflow: Any, config: Mapping[str, Any], checkpoints: Any) -> None:
        self.snakemake, self._checkpoints = Snakemake(workflow), checkpoints
        with plain_errors():
            if self.snakemake.is_main_process:
                study = self._chosen_study(config)
                decisions = earlier_decisions(Folder.of(study.name), study.as_recorded())
                self._expansion = Expansion(study, decisions)
                require_available(self._expansion)
                name = study.name
                self.snakemake.tell_jobs(name)
            else:
                name = self.snakemake.told_name() or self._chosen_study(config).name
        self._folder = Folder.of(name)
        self.folder = self._folder.path.as_posix()
        self.run_folder = f"{self._folder.runs.as_posix()}/{{run}}"
        self.kinds = KINDS
        self._rounds: dict[int, Plan] = {}

    @cached_property
    def _plan(self) -> Plan:
        """Made while the jobs are listed: only then does Snakemake know where they will run."""
        snakemake, folder = self.snakemake, self._folder
        with plain_errors():
            if not snakemake.is_main_process:
                return Plan.of_run(folder)
            snakemake.prepare_run()
            if snakemake.executes or (snakemake.deletes_output and folder.path.exists()):
                atexit.register(folder.lock().release)
                files.tidy(folder.path)
                files.tidy(folder.cases)
            afresh = snakemake.forces("shard") and not snakemake.touches
            plan = make_plan(
                self._expansion, folder, snakemake.cores, snakemake.cluster_jobs, afresh
            )
            if (
                (snakemake.executes or snakemake.previews)
                and plan.shards
                and not has_finished(folder, plan.run)
            ):
                for warning in self._expansion.warnings[:_MOST_WARNINGS]:
                    print(f"Warning: {warning}", file=sys.stderr)
            if snakemake.executes:
                for case in self._expansion.cases.values() if afresh else ():
                    CaseFiles(folder, case).set_aside()
                plan.begin(folder)
                if snakemake.cluster_jobs is None:
                    os.environ[OWNER] = str(os.getpid())
            elif snakemake.previews:
                print(self._preview(plan), file=sys.stderr)
            elif snakemake.touches and not has_finished(folder, plan.run):
                problem = f"the results in {self.folder} are not those of this study and this code."
                raise InputError(
                    "--touch", f"{problem} Run without it: only what is new is computed."
                )
            elif snakemake.deletes_output:
                atexit.register(folder.remove, SUMMARIES)  # once Snakemake has removed its own
                print(
                    f"The paths stay in {folder.cases}. Delete that to lose them.", file=sys.stderr
                )
            return plan

    def command(self, step: str, log: object, *arguments: object) -> str:
        """With Snakemake's own Python, so that the code that runs is the code that planned."""
        program = ["env", *_ONE_THREAD, sys.executable, "-P", "-m", "spde_core.cli.steps"]
        line = shlex.join(map(str, [*program, step, self.folder, log, *arguments]))
        return line.replace("{", "{{").replace("}", "}}")

    def markers_of_round(self, wildcards: Any) -> list[str]:
        return self._markers(wildcards.run, int(wildcards.round))

    def markers_of_all_rounds(self, wildcards: Any) -> list[str]:
        """Asking for a checkpoint's output makes Snakemake run it first, and then ask again."""
        found: list[str] = []
        for number in count():
            if self._round(number).is_last:
                break
            found += self._checkpoints.replan.get(run=wildcards.run, round=number).output
        return found + self._markers(wildcards.run, number)

    def gathered(self, wildcards: Any) -> str:
        marker = f"{self.run_folder.format(run=self._plan.run)}/gathered.done"
        if self.snakemake.is_main_process and not Path(marker).exists():
            self.snakemake.force(marker)
        return marker

    def tables(self, wildcards: Any) -> list[str]:
        return [self.outputs(kind)[0] for kind in KINDS if kind.key in self._plan.study]

    def outputs(self, kind: Kind) -> list[str]:
        return [f"{self.folder}/{name}.csv" for name in kind.tables]

    def table_command(self, output: Any, log: object) -> str:
        return self.command(Path(output[0]).stem, log)

    def shard_threads(self, wildcards: Any) -> int:
        return self._shard(wildcards).threads

    # A job that Snakemake retries gets twice the memory and time of the attempt before.
    def shard_memory(self, wildcards: Any, attempt: int) -> int:
        return self._shard(wildcards).memory_mb << (attempt - 1)

    def shard_minutes(self, wildcards: Any, attempt: int) -> int:
        return self._shard(wildcards).minutes << (attempt - 1)

    def summary_memory(self, wildcards: Any, attempt: int) -> int:
        return self._plan.latest_round(self._folder).summary_memory_mb << (attempt - 1)

    def summary_minutes(self, wildcards: Any, attempt: int) -> int:
        return self._plan.latest_round(self._folder).summary_minutes << (attempt - 1)

    def verdict_command(self, log: object) -> str:
        outcome = outcome_of_run(self._folder, self._plan.run)
        Path(str(log)).write_text(outcome.text, encoding="utf-8")
        return f"exit {outcome.code}"

    def print_outcome_last(self, succeeded: bool) -> None:
        """After Snakemake's own closing lines, where the user will look."""
        if "_plan" not in vars(self) or not self.snakemake.executes:
            return
        outcome = outcome_of_run(self._folder, self._plan.run)
        # A run that was asked for a table alone has no verdict, and has not stopped early.
        if not succeeded or outcome.code == OK:
            atexit.register(print, f"\n{outcome.text}", file=sys.stderr)
        if not succeeded and EXIT_FILE in os.environ:
            Path(os.environ[EXIT_FILE]).write_text(str(outcome.code))

    def _round(self, number: int) -> Plan:
        if number and number not in self._rounds:
            self._rounds[number] = self._plan.round(self._folder, number)
        return self._rounds[number] if number else self._plan

    def _markers(self, run: str, number: int) -> list[str]:
        shards = range(len(self._round(number).shards))
        return [
            f"{self.run_folder.format(run=run)}/shard-{number}-{shard}.done" for shard in shards
        ]

    def _shard(self, wildcards: Any) -> Shard:
        return self._round(int(wildcards.round)).shards[int(wildcards.shard)]

    def _preview(self, plan: Plan) -> str:
        shards = [] if has_finished(self._folder, plan.run) else plan.shards
        tasks = [task for shard in shards for task in shard.tasks]
        names = list(dict.fromkeys(task.case for task in tasks))
        cases, study = self._expansion.cases, self._expansion.study
        lines = [f"{len(names)} of {len(cases)} cases of '{study.name}' have work to do."]
        lines += [f"  {cases[name].title}" for name in names[:_MOST_CASES_SHOWN]]
        if len(names) > _MOST_CASES_SHOWN:
            lines.append(f"  and {len(names) - _MOST_CASES_SHOWN} more")
        if tasks:
            work = duration(sum(task.seconds for task in tasks))
            lines.append(f"Tasks: {len(tasks)}. Shards: {len(shards)}. Core time: about {work}.")
        if self._expansion.is_adaptive and not has_finished(self._folder, plan.run):
            lines.append("That is the next round. Its results decide how much more is needed.")
        if trials := sum(bool(task.candidates) for task in tasks):
            lines.append(
                f"{trials} of them have a store from other code. This is the work to compare it, "
                "and a store that differs is then computed again."
            )
        return "\n".join(lines)

    def _chosen_study(self, config: Mapping[str, Any]) -> Study:
        """A study file is read again from its bytes, since Snakemake's reading loses too much."""
        paths: list[Path] = []
        overrides = dict(config)
        if not self.snakemake.is_module:
            paths, overrides = self.snakemake.command_line_study()
        elif "study" not in config:
            return validate_study(config)
        if "study" in overrides:
            paths.append(Path(str(overrides.pop("study"))))
        if len(paths) > 1:
            raise InputError("--configfile", "study files are not merged. Give one.")
        return load_study(paths[0] if paths else bundled.DEFAULT_STUDY, overrides)
