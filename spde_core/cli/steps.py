"""What rules run: python -m spde_core.cli.steps STEP FOLDER LOG RUN [ROUND [SHARD]] [CORES]."""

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
from spde_core.cli.outcomes import Outcome, error_file, verdict_file
from spde_core.errors import InputError
from spde_core.report.pdf_files import PdfFiles
from spde_core.running.clusters.watchdog import stop_when_orphaned
from spde_core.running.failures import recorded_failures
from spde_core.running.gather import failed_cases, read_record
from spde_core.running.planning.plan import Plan
from spde_core.running.shard import ShardRun
from spde_core.running.storage import files
from spde_core.running.storage.drafts import complete_publication
from spde_core.running.storage.folder import Folder
from spde_core.studies import finishing
from spde_core.studies.expansion import SUMMARIES, Expansion

_log = logging.getLogger("spde_core")
_MOST_LINES = 18
"""The most lines that a run prints of its outcome. `show` prints them all."""


def _outcome_of_step(step: str, folder: Folder, plan: Plan, arguments: list[str]) -> Outcome:
    """Do the work of the step `shard`, `replan` or `gather`."""
    if step == "gather":
        with closing(PdfFiles(cores=int(arguments[0]))) as pdfs:
            return _finish(
                folder, Expansion.of_plan(folder, plan.latest_round(folder)), plan.run, pdfs
            )
    round_number = int(arguments[0])
    expansion = Expansion.of_plan(folder, plan.round(folder, round_number))
    if step == "shard":
        shard, workers = map(int, arguments[1:])
        ShardRun(folder, expansion, plan, round_number, shard).run(workers)
    else:
        failed = recorded_failures(folder.runs / plan.run)
        plan.plan_round(folder, expansion, round_number + 1, failed)
    return Outcome(exits.OK, "")


def _finish(folder: Folder, expansion: Expansion, run: str, pdfs: PdfFiles) -> Outcome:
    """Write the tables and the report, publish them together, and return their verdict."""
    # Only now, so that the helper process imports Matplotlib at the same time.
    from spde_core.cli.show import outcome_of
    from spde_core.report.page import write_report

    complete_publication(folder, SUMMARIES)  # of an earlier attempt at this job
    _spare_earlier_tables(folder, expansion, run)
    draft = finishing.draft_tables(folder, expansion, run)
    try:
        summary = write_report(draft, expansion, pdfs)
    except Exception:
        if not folder.record.exists():  # tables without a report are better than none
            draft.remove(["figures"])
            finishing.publish(folder, draft, expansion, run)
        raise
    finishing.publish(folder, draft, expansion, run)
    _log.debug("Published the tables and the report.")
    return outcome_of(folder, summary, most_lines=_MOST_LINES)


def _spare_earlier_tables(folder: Folder, expansion: Expansion, run: str) -> None:
    """Refuse to replace sound results by a run in which the user's code has never worked."""
    with_code = {name for name, case in expansion.cases.items() if case.has_users_code}
    has_never_worked = with_code and with_code <= recorded_failures(folder.runs / run).keys()
    if not (has_never_worked and folder.record.exists()):
        return
    if len(failed_cases(folder)) < len(read_record(folder)["cases"]):
        cause = "every case that uses your code has failed, so the earlier tables are kept."
        remedy = "Mend the code, or give the study another name."
        raise InputError(str(folder.path), f"{cause} {remedy}", code="code-never-worked")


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
    _log.setLevel(logging.DEBUG)
    _log.handlers, _log.propagate = [_ToTheUser(logging.INFO), file], False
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


def run_step(step: str, path: str, log: str, run: str, *arguments: str) -> int:
    """Run a step in this process, save its outcome, and return its exit code."""
    folder = Folder(Path(path))
    plan = Plan.of_run(folder, run)
    job = step if step == "gather" else "-".join([step, *arguments[:2]])
    error_path = error_file(folder, plan.run, job)
    try:
        files.remove(error_path)
        files.remove(verdict_file(folder, run))
        with _logging_to(log):
            outcome = _outcome_of_step(step, folder, plan, list(arguments))
            _log.debug(outcome.text or "done")
        if outcome.text:
            outcome.save(verdict_file(folder, run))
    except Exception as error:
        if (message := exits.explain(error)) is None:
            raise
        print(message, file=sys.stderr)
        with suppress(OSError):
            Outcome(exits.RUN_FAILED, message).save(error_path)
        return exits.RUN_FAILED
    return exits.OK


def main(step: str, path: str, log: str, run: str, *arguments: str) -> int:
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
