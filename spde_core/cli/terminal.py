"""What `spde-sweep run` shows while Snakemake works, and where Snakemake's own output goes."""

import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from spde_core.cli import exits, messages
from spde_core.running.progress import Display, state_of_run

_LINES_OF_A_CRASH = 15
_PROFILE_NOTICE = "Using workflow specific profile"


class Terminal:
    """Follows Snakemake's output, and shows the user the progress and the outcome.

    Until the workflow says that it runs, the output is held: it may be all that the user wants.
    """

    def __init__(self, verbose: bool) -> None:
        self._verbose, self._held = verbose, list[str]()
        self._display, self._lock = Display(sys.stderr.isatty()), threading.Lock()
        self._log: Path | None = None
        self._run: Path | None = None
        self.code = exits.OK
        """The exit code of the run's outcome. Snakemake itself gives 1 for every failure."""
        self._outcome = ""

    def read(self, lines: Iterable[str]) -> None:
        """Take Snakemake's lines until they end. It runs in a thread of its own."""
        for line in lines:
            with self._lock:
                self._take(line)

    def refresh(self) -> None:
        """Show the progress that the shards have saved."""
        if self._run and not self._verbose and (state := state_of_run(self._run)):
            with self._lock:
                self._display.show(state)

    def finish(self, has_failed: bool) -> None:
        """Print the outcome, or else what Snakemake said before it stopped."""
        self._display.close()
        if self._log is None:
            sys.stderr.writelines(line for line in self._held if _PROFILE_NOTICE not in line)
        elif has_failed and not self._outcome:
            last = [line for line in self._held if line.strip()][-_LINES_OF_A_CRASH:]
            self._outcome = (
                f"{''.join(last)}The whole log is {self._log}. The same command resumes the run."
            )
        if self._outcome:
            print(self._outcome)

    def _take(self, line: str) -> None:
        """Act on one of our marked lines, or keep one of Snakemake's own."""
        message = messages.parsed(line)
        if message is None:
            if self._verbose:
                sys.stderr.write(line)
            else:
                self._held.append(line)
            self._append_to_log(line)
        elif "log" in message:
            self._log, self._run = Path(message["log"]), Path(message["run"])
            self._append_to_log("".join(self._held))
        elif "code" in message:
            self.code, self._outcome = message["code"], message["text"]
        else:
            self._display.say(message["text"])

    def _append_to_log(self, text: str) -> None:
        if self._log:
            with suppress(OSError):  # a full disk has its own message
                self._log.parent.mkdir(exist_ok=True)
                with self._log.open("a", encoding="utf-8") as file:
                    file.write(text)
