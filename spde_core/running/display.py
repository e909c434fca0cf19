"""Progress as one bar, or as a few plain lines where a bar would fill a log."""

import sys
import time
from typing import NoReturn

from tqdm import tqdm

from spde_core.running.progress import State

_MOST_PLAIN_LINES, _LEAST_PAUSE = 4, 5.0


class Display:
    def __init__(self, as_bar: bool) -> None:
        self._as_bar, self._lines, self._shown = as_bar, 0, time.monotonic()
        self._bar: tqdm[NoReturn] | None = None
        self._next = (0, 0.0)

    def show(self, state: State) -> None:
        if self._as_bar:
            if self._bar is None:
                layout = "{percentage:3.0f}% |{bar:30}| {desc}"
                self._bar = tqdm(total=1.0, bar_format=layout, leave=False, file=sys.stderr)
            self._bar.n = state.share
            self._bar.set_description_str(state.outlook)
        elif state.speed and self._is_due(state):
            print(state.in_words(), file=sys.stderr, flush=True)
            self._lines, self._shown = self._lines + 1, time.monotonic()
            self._next = (state.round, state.share + 1 / _MOST_PLAIN_LINES)

    def say(self, text: str) -> None:
        tqdm.write(text, file=sys.stderr)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def _is_due(self, state: State) -> bool:
        has_waited = time.monotonic() - self._shown >= _LEAST_PAUSE
        has_moved = (state.round, state.share) >= self._next
        return has_waited and has_moved and self._lines < _MOST_PLAIN_LINES
