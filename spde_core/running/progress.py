"""The share of a round that is done, and the time left. Work is counted in estimated seconds."""

import json
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from spde_core.running import files

_LEAST_PRIOR_SECONDS, _PRIOR_SHARE = 10.0, 0.02


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class State(NamedTuple):
    round: int
    """From 1, or 0 in a study that has only one."""
    done: float
    total: float
    """Of all the round's shards."""
    speed: float
    """Work per second, and 0 once the shard has finished."""

    @property
    def share(self) -> float:
        return min(1.0, self.done / self.total) if self.total else 1.0

    @property
    def outlook(self) -> str:
        left = f"about {duration((self.total - self.done) / self.speed)} left" if self.speed else ""
        return ", ".join(filter(None, [left, f"in round {self.round}" * bool(self.round)]))

    def in_words(self) -> str:
        return ", ".join(filter(None, [f"{self.share:.0%} done", self.outlook]))


Listener = Callable[[State], None]


class Progress:
    """The estimates set the first time left. The first tasks alone would mislead, since they
    also load and compile code."""

    def __init__(self, state: State, own_work: float, listener: Listener) -> None:
        self._state, self._own, self._listener = state, own_work, listener
        self._prior, self._seconds = max(_LEAST_PRIOR_SECONDS, _PRIOR_SHARE * own_work), 0.0

    def add(self, work: float, seconds: float, workers: int) -> None:
        done, self._seconds = self._state.done + work, self._seconds + seconds
        speed = workers * (self._prior + done) / (self._prior + self._seconds)
        is_finished = done >= self._own * (1 - 1e-9)
        self._state = self._state._replace(done=done, speed=0.0 if is_finished else speed)
        self._listener(self._state)


def throttled(listener: Listener, pause: Callable[[float], float]) -> Listener:
    """`pause` is the least time between two calls, given the time since the start."""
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
    """That of the latest round, from the files of all its shards."""
    found = []
    for path in run_folder.glob("progress-*.json"):
        with suppress(OSError, ValueError):
            found.append(State(*json.loads(path.read_bytes())))
    return _together([s for s in found if s.round == max(own.round for own in found)])


def _together(states: Sequence[State]) -> State | None:
    if not states:
        return None
    done, speed = sum(own.done for own in states), sum(own.speed for own in states)
    return states[0]._replace(done=done, speed=speed)
