"""The share of a round that is done and the time left, and their display.

Work is counted in estimated seconds.
"""

import json
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, NoReturn

from tqdm import tqdm

from spde_core.running.storage import files

_LEAST_PRIOR_SECONDS, _PRIOR_SHARE = 10.0, 0.02


def duration(seconds: float) -> str:
    """Return a time in words, in a unit that suits it."""
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class State(NamedTuple):
    """How far a round has come."""

    round: int
    """The round's number from 1, or 0 in a study that has only one."""
    done: float
    total: float
    """The work of all the round's shards."""
    speed: float
    """Work per second, and 0 once the shard has finished."""

    @property
    def share(self) -> float:
        return min(1.0, self.done / self.total) if self.total else 1.0

    @property
    def outlook(self) -> str:
        """The time left and the round in words, as far as they apply."""
        parts = []
        if self.speed:
            parts.append(f"about {duration((self.total - self.done) / self.speed)} left")
        if self.round:
            parts.append(f"in round {self.round}")
        return ", ".join(parts)

    def in_words(self) -> str:
        return ", ".join(filter(None, [f"{self.share:.0%} done", self.outlook]))


Listener = Callable[[State], None]


class Progress:
    """Follows one shard, and tells a listener.

    The speed starts at that of the estimates. The first tasks alone would mislead, since they also
    load and compile code.
    """

    def __init__(self, state: State, shard_work: float, listener: Listener) -> None:
        self._state, self._shard_work, self._listener = state, shard_work, listener
        self._prior, self._seconds = max(_LEAST_PRIOR_SECONDS, _PRIOR_SHARE * shard_work), 0.0

    def add(self, work: float, seconds: float, workers: int) -> None:
        """Count a finished task, which was estimated at `work` seconds and took `seconds`."""
        done, self._seconds = self._state.done + work, self._seconds + seconds
        speed = workers * (self._prior + done) / (self._prior + self._seconds)
        is_finished = done >= self._shard_work * (1 - 1e-9)
        self._state = self._state._replace(done=done, speed=0.0 if is_finished else speed)
        self._listener(self._state)


def throttled(listener: Listener, pause: Callable[[float], float]) -> Listener:
    """Return a listener that passes on only some states, and always the last.

    `pause` gives the least time between two calls, from the time since the start.
    """
    start = latest = time.monotonic()

    def now_and_then(state: State) -> None:
        nonlocal latest
        now = time.monotonic()
        if not state.speed or now - latest >= pause(now - start):
            latest = now
            listener(state)

    return now_and_then


def save_state(path: Path, state: State) -> None:
    with suppress(OSError):  # a full disk has its own message
        files.write_text(path, json.dumps(state))


def state_of_run(run_folder: Path) -> State | None:
    """Return the state of the latest round, from the files of all its shards."""
    states = []
    for path in run_folder.glob("progress-*.json"):
        with suppress(OSError, ValueError):
            states.append(State(*json.loads(path.read_bytes())))
    if not states:
        return None
    latest_round = max(state.round for state in states)
    latest = [state for state in states if state.round == latest_round]
    done, speed = sum(state.done for state in latest), sum(state.speed for state in latest)
    return latest[0]._replace(done=done, speed=speed)


_MOST_PLAIN_LINES, _LEAST_PAUSE = 4, 5.0


class Display:
    """Shows progress as a bar, or where there is no terminal as a few plain lines."""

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
        """Print a line above the bar."""
        tqdm.write(text, file=sys.stderr)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def _is_due(self, state: State) -> bool:
        has_waited = time.monotonic() - self._shown >= _LEAST_PAUSE
        has_moved = (state.round, state.share) >= self._next
        return has_waited and has_moved and self._lines < _MOST_PLAIN_LINES
