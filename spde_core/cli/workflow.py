"""What the Snakefile asks of the package."""

import atexit
import math
import os
import shlex
import sys
import threading
from collections.abc import Mapping
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

from spde_core.cli import bundled, messages, steps
from spde_core.cli.check import preview, shard_lines
from spde_core.cli.exits import OK, plain_errors
from spde_core.cli.outcomes import has_finished, outcome_of_run
from spde_core.cli.snakemake_internals import Snakemake
from spde_core.errors import InputError
from spde_core.notes import Note
from spde_core.running.clusters.connection import require_available
from spde_core.running.clusters.watchdog import OWNER
from spde_core.running.planning.plan import Plan, Shard, make_plan
from spde_core.running.planning.tasks import is_short, unsaid
from spde_core.running.probe import probes_by_case
from spde_core.running.process_settings import one_blas_thread
from spde_core.running.storage.case_files import CaseFiles
from spde_core.running.storage.folder import Folder
from spde_core.studies import finishing
from spde_core.studies.expansion import SUMMARIES, Expansion
from spde_core.studies.kind import Kind
from spde_core.studies.study import KINDS, Study, load_study, study_from_python

_MOST_WARNINGS, _SHORT_SUMMARY_SECONDS = 3, 10
# Snakemake sets these to the rule's cores, and each of N workers would then start N threads.
_ONE_THREAD = [f"{library}_NUM_THREADS=1" for library in ("OPENBLAS", "OMP", "MKL")]
_ONE_THREAD.append("VECLIB_MAXIMUM_THREADS=1")
# A step takes over the process's logging, and a workflow may import several studies.
_ONE_STEP_AT_A_TIME = threading.Lock()


class StudyRun:
    """A study under Snakemake. Cluster jobs read the Snakefile too, and take the saved plan."""

    def __init__(self, workflow: Any, config: Mapping[str, Any], checkpoints: Any) -> None:
        self.snakemake, self._checkpoints = Snakemake(workflow), checkpoints
        if not self.snakemake.is_module:
            steps.collect_garbage_less()
        with plain_errors():
            if self.snakemake.is_main_process:
                study = self._chosen_study(config)
                self._expansion = Expansion.resumed(study, Folder.of(study.name))
                require_available(self._expansion)
                study.code.require_travel("config")
                name = study.name
                self.snakemake.tell_jobs(name)
            else:
                name = self.snakemake.told_name() or self._chosen_study(config).name
        self._folder = Folder.of(name)
        self.folder = self._folder.path.as_posix()
        self.run_folder = f"{self._folder.runs.as_posix()}/{{run}}"
        self.kinds = KINDS
        tables = [path for kind in KINDS for path in self.outputs(kind)]
        self._published = [*tables, f"{self.folder}/report.html", f"{self.folder}/figures"]
        self._rounds: dict[int, Plan] = {}
        self._said: set[Note] = set()
        self.has_failed = False

    @cached_property
    def _plan(self) -> Plan:
        """The run's plan, which is made while the jobs are listed.

        Only then does Snakemake know where they will run.
        """
        snakemake, folder = self.snakemake, self._folder
        with plain_errors():
            if not snakemake.is_main_process:
                return Plan.of_run(folder)
            snakemake.prepare_run()
            snakemake.leave_alone(self._published)
            if snakemake.executes or (snakemake.deletes_output and folder.path.exists()):
                atexit.register(folder.lock().close)
                finishing.tidy(folder)
            afresh = (
                snakemake.forces(f"{self.run_folder}/shard-{{round}}-{{shard}}.done")
                and not snakemake.touches
            )
            plan = make_plan(
                self._expansion, folder, snakemake.cores, snakemake.cluster_jobs, afresh
            )
            is_new = not has_finished(folder, plan.run)
            shards = plan.shards if is_new else []
            if (snakemake.executes or snakemake.previews) and shards:
                warnings = self._expansion.warnings[:_MOST_WARNINGS]
                for warning in self._expansion.code.notes + warnings:
                    messages.tell(f"Warning: {warning}")
            if snakemake.executes:
                self._begin(plan, is_new, afresh)
            elif snakemake.previews:
                has_later_rounds = self._expansion.is_adaptive and is_new
                print(preview(self._expansion, shards, has_later_rounds), file=sys.stderr)
            elif snakemake.touches and is_new:
                cause = f"the results in {self.folder} are not those of this study and this code."
                if self._expansion.study.has_code:
                    cause = "only a run can show that your code still gives its stored paths."
                remedy = "Run without it: only what is new is computed."
                raise InputError("--touch", f"{cause} {remedy}")
            elif snakemake.deletes_output:
                atexit.register(folder.remove, SUMMARIES)  # once Snakemake has removed its own
                print(
                    f"The paths stay in {folder.cases}. Delete that to lose them.", file=sys.stderr
                )
            return plan

    def _begin(self, plan: Plan, is_new: bool, afresh: bool) -> None:
        """Save the plan for the jobs, and arrange for the outcome to be printed at the end."""
        folder = self._folder
        if afresh:
            for case in self._expansion.cases.values():
                CaseFiles(folder, case).set_aside()
        with one_blas_thread():
            plan.probes = probes_by_case(self._expansion.cases.values())
        plan.begin(folder, self._expansion.code)
        log, run = folder / "logs" / "snakemake.log", folder.runs / plan.run
        messages.announce(log=str(log.absolute()), run=str(run.absolute()))
        for line in shard_lines(self._expansion, plan.shards if is_new else []):
            print(line, file=sys.stderr)
        # After Snakemake's own closing lines, where the user will look.
        atexit.register(self._print_outcome, run.absolute(), is_new)
        if self.snakemake.cluster_jobs is None:
            os.environ[OWNER] = str(os.getpid())

    def start(self, step: str, log: object, *arguments: object) -> str | None:
        """Run a short step at once, and return the shell command that is left to run, if any."""
        words = list(map(str, [step, self.folder, log, *arguments]))
        if self._is_short(step, round_and_shard=words[4:6]):
            with _ONE_STEP_AT_A_TIME, one_blas_thread():
                return "exit 1" if steps.run_step(*words) else None
        # With Snakemake's own Python, so that the code that runs is the code that planned.
        program = ["env", *_ONE_THREAD, sys.executable, "-P", "-m", "spde_core.cli.steps"]
        return shlex.join([*program, *words]).replace("{", "{{").replace("}", "}}")

    def markers_of_round(self, wildcards: Any) -> list[str]:
        """Return the files that mark a round's shards as done."""
        return self._markers(wildcards.run, int(wildcards.round))

    def markers_of_all_rounds(self, wildcards: Any) -> list[str]:
        """Return the files that mark every round as done.

        Asking for a checkpoint's output makes Snakemake run it first, and then ask again.
        """
        markers: list[str] = []
        for number in count():
            if self._round(number).is_last:
                break
            markers += self._checkpoints.replan.get(run=wildcards.run, round=number).output
        return markers + self._markers(wildcards.run, number)

    def gathered(self, wildcards: Any) -> str:
        """Return the file that marks this run's tables and report as published."""
        marker = f"{self.run_folder.format(run=self._plan.run)}/gathered.done"
        is_wanted = not Path(marker).exists() or self.snakemake.forces(*self._published)
        if self.snakemake.is_main_process and is_wanted:
            self.snakemake.force(marker)
        return marker

    def tables(self, wildcards: Any) -> list[str]:
        """Return the main table of each of the study's sections."""
        return [self.outputs(kind)[0] for kind in KINDS if kind.key in self._plan.study]

    def outputs(self, kind: Kind) -> list[str]:
        return [f"{self.folder}/{name}.csv" for name in kind.tables]

    def report_threads(self, wildcards: Any) -> int:
        """Return 2 on one machine. On a cluster, a second core is not worth a longer wait."""
        return 2 if self._plan.jobs is None else 1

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
        seconds = self._plan.latest_round(self._folder).summary_seconds
        # The stores, the tables and the report may each take that long.
        return (10 + math.ceil(3 * seconds / 60)) << (attempt - 1)

    def verdict_command(self, log: object) -> str:
        """Log the run's outcome, and return a command that exits with its code."""
        outcome = outcome_of_run(self._folder.runs / self._plan.run)
        assert outcome is not None
        Path(str(log)).write_text(outcome.text, encoding="utf-8")
        return f"exit {outcome.code}"

    def _print_outcome(self, run: Path, is_new: bool) -> None:
        outcome = outcome_of_run(run, with_adoptions=is_new)
        # A run that was asked for a table alone has no verdict, and has not stopped early.
        if outcome is None or (outcome.code != OK and not self.has_failed):
            if self.has_failed and messages.LISTENING not in os.environ:
                print("\nThe run stopped early. The same command resumes it.", file=sys.stderr)
        elif messages.LISTENING in os.environ:
            preface = "" if is_new else "Nothing to be done: the stored results are current.\n"
            messages.announce(code=outcome.code, text=preface + outcome.text)
        else:
            print(f"\n{outcome.text}", file=sys.stderr)

    def _is_short(self, step: str, round_and_shard: list[str]) -> bool:
        """Tell whether a step would end before a process of its own had started.

        Only such a step may run in Snakemake's thread, since a thread cannot be stopped.
        """
        if not self.snakemake.is_main_process:
            return False
        if step != "shard":
            return self._plan.latest_round(self._folder).summary_seconds < _SHORT_SUMMARY_SECONDS
        round_number, shard_number = map(int, round_and_shard)
        shard = self._round(round_number).shards[shard_number]
        return (
            self._expansion.execution.is_local
            and not shard.runs_later_rounds
            and is_short(shard.tasks)
        )

    def _round(self, number: int) -> Plan:
        """Return a round's plan, and tell the user what it has found to be out of reach."""
        if number and number not in self._rounds:
            plan = self._rounds[number] = self._plan.round(self._folder, number)
            if self.snakemake.is_main_process and plan.jobs is not None:  # jobs have no terminal
                for note in unsaid(plan.decisions, self._said):
                    messages.tell(f"Warning: {note}")
        return self._rounds[number] if number else self._plan

    def _markers(self, run: str, number: int) -> list[str]:
        shards = range(len(self._round(number).shards))
        return [
            f"{self.run_folder.format(run=run)}/shard-{number}-{shard}.done" for shard in shards
        ]

    def _shard(self, wildcards: Any) -> Shard:
        return self._round(int(wildcards.round)).shards[int(wildcards.shard)]

    def _chosen_study(self, config: Mapping[str, Any]) -> Study:
        """Return the study that the flags or the importing workflow give.

        A study file is read again from its bytes, since Snakemake's reading loses too much.
        """
        paths: list[Path] = []
        overrides = dict(config)
        if not self.snakemake.is_module:
            paths, overrides = self.snakemake.command_line_study()
        elif "study" not in config:
            return study_from_python(config)
        if "study" in overrides:
            paths.append(Path(str(overrides.pop("study"))))
        if len(paths) > 1:
            raise InputError("--configfile", "study files are not merged. Give one.")
        return load_study(paths[0] if paths else bundled.DEFAULT_STUDY, overrides)
