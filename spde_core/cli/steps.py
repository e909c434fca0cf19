"""What the rules run: python -m spde_core.cli.steps STEP FOLDER LOG [RUN [SHARD WORKERS]]."""

import logging
import signal
import sys
from contextlib import suppress
from pathlib import Path

from spde_core import kernels
from spde_core.cli import exits
from spde_core.errors import InputError
from spde_core.sweep import files
from spde_core.sweep.folder import Folder
from spde_core.sweep.running.plan import Plan
from spde_core.sweep.running.watchdog import stop_when_orphaned


def _run_step(step: str, folder: Folder, plan: Plan, arguments: list[str]) -> tuple[int, str]:
    """The exit code, and what to tell the user at the end. Each step imports only its own needs."""
    if step in ("shard", "gather"):
        folder.remove_summaries()
    if step == "shard":
        from spde_core.sweep.running.shard import ShardRun

        ShardRun(folder, plan, int(arguments[0])).run(workers=int(arguments[1]))
    elif step == "gather":
        from spde_core.sweep.running.gather import gather

        gather(folder, plan)
    elif step == "ratios":
        from spde_core.sweep.tables.ratios import write_ratios

        write_ratios(folder, plan.expand())
    elif step == "convergence":
        from spde_core.sweep.tables.convergence import write_convergence

        write_convergence(folder, plan.expand())
    elif step == "report":
        from spde_core.report.page import write_report

        expansion = plan.expand()
        kernels.select("numpy")  # one sample path is not worth loading Numba for
        write_report(folder, expansion)
    else:
        from spde_core.cli.show import outcome

        return outcome(folder)
    return exits.OK, ""


def _start_log(path: str) -> None:
    terminal, file = logging.StreamHandler(), logging.FileHandler(path, encoding="utf-8")
    terminal.setLevel(logging.INFO)
    file.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    logging.raiseExceptions = False  # a full disk has its own message
    logger = logging.getLogger("spde_core")
    logger.setLevel(logging.DEBUG)
    logger.handlers, logger.propagate = [terminal, file], False


def main(step: str, path: str, log: str, run: str | None = None, *arguments: str) -> int:
    # Unwinds like Ctrl-C, so that clusters close and their batch jobs are cancelled.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    folder = Folder(Path(path))
    plan = Plan.of_run(folder, run)
    stop_when_orphaned(folder.runs / plan.run)
    note = folder.runs / plan.run / f"{'-'.join([step, *arguments[:1]])}.outcome"
    try:
        files.remove(note)
        _start_log(log)
        code, text = _run_step(step, folder, plan, list(arguments))
        logging.getLogger("spde_core").debug(text or "done")
    except (InputError, OSError) as error:
        code, text = exits.RUN_FAILED, exits.explain(error)
        print(text, file=sys.stderr)
    if text:
        with suppress(OSError):
            files.write_text(note, text)
    return code


if __name__ == "__main__":
    with exits.plain_errors():
        sys.exit(main(*sys.argv[1:]))
