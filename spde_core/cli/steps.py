"""What rules run: python -m spde_core.cli.steps STEP FOLDER LOG [RUN [ROUND [SHARD]] [CORES]]."""

import atexit
import gc
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from spde_core.cli import exits, messages
from spde_core.cli.outcomes import Outcome, outcome_file
from spde_core.errors import InputError
from spde_core.report.pdf_files import PdfFiles
from spde_core.running.clusters.watchdog import stop_when_orphaned
from spde_core.running.gather import gather
from spde_core.running.planning.plan import Plan
from spde_core.running.shard import ShardRun, recorded_failures
from spde_core.running.storage import files
from spde_core.running.storage.folder import Folder
from spde_core.running.storage.outputs import record_outputs
from spde_core.studies.expansion import SUMMARIES, Expansion, stored_results

_MOST_LINES = 18
"""The most lines that a run prints of its outcome. `show` prints them all."""


def _outcome_of_step(step: str, folder: Folder, plan: Plan, arguments: list[str]) -> Outcome:
    """Do a step's work. Any step that is not named here is the main table of a kind."""
    is_of_a_round = step in ("shard", "replan")
    current = plan.round(folder, int(arguments[0])) if is_of_a_round else plan.latest_round(folder)
    expansion = Expansion.of_plan(current)
    if step in ("shard", "gather"):
        folder.remove(SUMMARIES)
    if step == "shard":
        round_number, shard, workers = map(int, arguments)
        ShardRun(folder, expansion, plan, round_number, shard).run(workers)
    elif step == "replan":
        failed = recorded_failures(folder.runs / plan.run)
        plan.plan_round(folder, expansion, int(arguments[0]) + 1, failed)
    elif step == "gather":
        gather(folder, expansion, plan.run)
    elif step == "report":
        with closing(PdfFiles(cores=int(arguments[0]))) as pdfs:
            # Only now, so that the helper process imports Matplotlib at the same time.
            from spde_core.cli.show import outcome_of
            from spde_core.report.page import write_report

            summary = write_report(folder, expansion, pdfs)
        record_outputs(folder, plan.run, step, [*SUMMARIES, *expansion.inputs])
        return outcome_of(folder, summary, most_lines=_MOST_LINES)
    else:
        kind = next(kind for kind in expansion.parts if kind.main_table == step)
        expansion.write_tables(folder, kind, stored_results(folder))
        record_outputs(folder, plan.run, step, kind.arrays)
    return Outcome(exits.OK, "")


class _ToTheUser(logging.Handler):
    """Shows warnings on the user's terminal, and leaves the rest in Snakemake's output."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            messages.tell(record.getMessage())
        else:
            print(record.getMessage(), file=sys.stderr)


@contextmanager
def _logging_to(path: str) -> Iterator[None]:
    """Send the package's log to this file, and to the user."""
    file = logging.FileHandler(path, encoding="utf-8")
    file.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    logging.raiseExceptions = False  # a full disk has its own message
    logger = logging.getLogger("spde_core")
    logger.setLevel(logging.DEBUG)
    logger.handlers, logger.propagate = [_ToTheUser(logging.INFO), file], False
    # Dask's event loop logs tracebacks of errors that we report in our own words.
    for background in map(logging.getLogger, ("asyncio", "tornado")):
        background.handlers, background.propagate = [file], False
    try:
        yield
    finally:
        with suppress(OSError):
            file.close()


def _repeat_lost_interrupt(lost: "sys.UnraisableHookArgs") -> None:
    """Interrupt again, if Python has dropped an interrupt that arrived within a finaliser."""
    if issubclass(lost.exc_type, KeyboardInterrupt):
        timer = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGTERM))
        timer.daemon = True
        timer.start()
    else:
        sys.__unraisablehook__(lost)


def collect_garbage_less() -> None:
    """Collect seldom: searching our imports' million objects is a tenth of a short run."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def run_step(step: str, path: str, log: str, run: str | None = None, *arguments: str) -> int:
    """Run a step in this process, save its outcome, and return its exit code."""
    folder = Folder(Path(path))
    plan = Plan.of_run(folder, run)
    job = step if step == "report" else "-".join([step, *arguments[:2]])
    outcome_path = outcome_file(folder, plan.run, job)
    try:
        files.remove(outcome_path)
        with _logging_to(log):
            outcome = _outcome_of_step(step, folder, plan, list(arguments))
            logging.getLogger("spde_core").debug(outcome.text or "done")
        if outcome.text:
            outcome.save(outcome_path)
    except (InputError, OSError) as error:
        print(exits.explain(error), file=sys.stderr)
        with suppress(OSError):
            Outcome(exits.RUN_FAILED, exits.explain(error)).save(outcome_path)
        return exits.RUN_FAILED
    return exits.OK


def main(step: str, path: str, log: str, run: str | None = None, *arguments: str) -> int:
    """Run a step in a process of its own, which ends when its run does."""
    # Unwinds like Ctrl-C, so that clusters close and their batch jobs are cancelled.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.unraisablehook = _repeat_lost_interrupt
    collect_garbage_less()
    folder = Folder(Path(path))
    stop_when_orphaned(folder.runs / Plan.of_run(folder, run).run)
    return run_step(step, path, log, run, *arguments)


if __name__ == "__main__":
    with exits.plain_errors():
        sys.exit(main(*sys.argv[1:]))
