"""A line now and then with the share done and the time left."""

import logging
import time

_log = logging.getLogger(__name__)


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Progress:
    """Work is counted in estimated seconds, so that a large case counts for more."""

    def __init__(self, work: float, cases: int, label: str) -> None:
        self._work, self._cases, self._label = work, cases, label
        self._done, self.cases_done = 0.0, 0
        self._start = self._shown = time.monotonic()

    def add(self, work: float) -> None:
        self._done += work
        now = time.monotonic()
        elapsed = now - self._start
        if now - self._shown >= min(60, max(5, elapsed / 20)):
            self._shown = now
            left = duration(elapsed * (self._work - self._done) / self._done)
            share, cases = self._done / self._work, f"{self.cases_done} of {self._cases} cases"
            _log.info(f"{self._label}{share:4.0%} done, {cases}, about {left} left")
