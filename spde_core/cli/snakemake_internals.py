"""All that we read from or set in Snakemake beyond a Snakefile's public means.

What a run needs to survive a kill is set here and not in a profile, which a user's own replaces.
"""

import io
import json
import logging
import os
import sys
from argparse import Namespace
from collections.abc import Collection
from contextlib import redirect_stderr
from functools import cache
from pathlib import Path
from typing import Any

_NAMES_FOR_JOBS = "SPDE_SWEEP_NAMES"


class _FallbackTarget(str):
    """A default target that yields to any later rule.

    Snakemake lets a later rule replace a false default target, and runs any that is not None.
    """

    def __bool__(self) -> bool:
        return False


class Snakemake:
    """The running workflow, as one study sees it."""

    def __init__(self, workflow: Any) -> None:
        self._workflow = workflow
        self.is_main_process: bool = workflow.is_main_process
        self.is_module: bool = not workflow.modifier.is_main_snakefile()
        self._earlier_target = workflow.default_target
        # A workflow may import ours several times, and its jobs do so in the same order.
        self._place: int = vars(workflow).setdefault("_spde_sweep_studies", 0)
        workflow._spde_sweep_studies += 1

    def command_line_study(self) -> tuple[list[Path], dict[str, Any]]:
        """Return the files of --configfile, and the keys of --config."""
        settings = self._workflow.config_settings
        return list(settings.configfiles), dict(settings.config)

    def tell_jobs(self, name: str) -> None:
        """Pass the study's name to the jobs, and no more: its file may change while they wait."""
        names = self._names()[: self._place] if self._place else []
        os.environ[_NAMES_FOR_JOBS] = json.dumps([*names, name]).encode().hex()
        self._workflow.envvars.add(_NAMES_FOR_JOBS)

    def told_name(self) -> str | None:
        """Return the name that the main process has passed to this job, if it has."""
        names = self._names()
        return names[self._place] if self._place < len(names) else None

    def leave_default_target(self) -> None:
        """Keep our first rule from becoming the default of a workflow that imports ours."""
        if self.is_module:
            ours = self._workflow.default_target
            self._workflow.default_target = self._earlier_target or (ours and _FallbackTarget(ours))

    def prepare_run(self) -> None:
        """Set what a run needs to survive a kill, unless another workflow imports ours."""
        if self.is_module:
            return
        workflow = self._workflow
        # A results folder has its own lock, which a killed run cannot leave behind.
        workflow.persistence.lock = workflow.persistence.unlock = workflow.persistence.noop
        # Finished batches are never a rule's output, so redoing a job loses nothing.
        workflow.dag_settings.force_incomplete = True
        workflow.config_settings.configfiles = []
        if workflow.execution_settings:
            workflow.execution_settings.keep_going = workflow.execution_settings.use_threads = True
        if self.executes and self.cluster_jobs is None:
            # Its timer would keep the process alive for a second after the last job.
            workflow.scheduling_settings.max_jobs_per_timespan = None

    @property
    def executes(self) -> bool:
        """Whether jobs will really run."""
        workflow = self._workflow
        return workflow.executor_plugin is not None and not workflow.dryrun and not workflow.touch

    @property
    def previews(self) -> bool:
        return bool(self._workflow.dryrun)

    @property
    def touches(self) -> bool:
        return bool(self._workflow.touch)

    @property
    def deletes_output(self) -> bool:
        flags = None if self._workflow.executor_plugin else _command_line()
        return bool(flags and flags.delete_all_output and not flags.dryrun)

    def force(self, output: str) -> None:
        """Have a missing file made.

        Snakemake passes over it if what comes of it exists, however old that is.
        """
        self._workflow.dag.forcefiles.add(output)

    def forces(self, *outputs: str) -> bool:
        """Tell whether one of these outputs, or its rule, is forced.

        The rule's name is of no use, since it may differ in a module.
        """
        from snakemake.io import strip_wildcard_constraints

        dag = self._workflow.dag
        forced = [*dag.forcefiles, *(path for rule in dag.forcerules for path in rule.output)]
        return any(strip_wildcard_constraints(str(path)) in outputs for path in forced)

    def leave_alone(self, outputs: Collection[str]) -> None:
        """Make Snakemake accept that an earlier job has written these outputs of a rule.

        It would warn that they have appeared, and delete them if the rule failed or was
        interrupted. It spares an output with the flag `update` once it has restored a copy of it,
        and these outputs need no copy, since their rules do not write to them.
        """
        from snakemake.logging import logger

        def is_of_others(record: logging.LogRecord) -> bool:
            is_at_a_jobs_start = record.funcName == "prepare"
            return not (is_at_a_jobs_start and any(path in record.getMessage() for path in outputs))

        logger.addFilter(is_of_others)
        persistence = self._workflow.persistence
        restore = persistence.restore_output
        persistence.restore_output = lambda path: path.as_posix() in outputs or restore(path)

    @property
    def cores(self) -> int:
        return int(self._workflow.resource_settings.cores or 1)

    @property
    def cluster_jobs(self) -> int | None:
        """The number of jobs that may run at once, or None on one machine."""
        on_a_cluster = self._workflow.non_local_exec
        if self.previews and (flags := _command_line()) and flags.executor:
            from snakemake_interface_executor_plugins.registry import ExecutorPluginRegistry

            plugin = ExecutorPluginRegistry().get_plugin(flags.executor)
            on_a_cluster = plugin.common_settings.non_local_exec
        return int(self._workflow.resource_settings.nodes or 1) if on_a_cluster else None

    def _names(self) -> list[str]:
        return list(json.loads(bytes.fromhex(os.environ.get(_NAMES_FOR_JOBS, "")) or "[]"))


@cache
def _command_line() -> Namespace | None:
    """Read the flags and the profiles again, since a dry run forgets its executor."""
    if "snakemake" not in Path(sys.argv[0]).parts[-2:]:
        return None
    from snakemake.cli import parse_args

    try:
        with redirect_stderr(io.StringIO()):
            flags: Namespace = parse_args(None)[1]
    except SystemExit:
        return None
    return flags
