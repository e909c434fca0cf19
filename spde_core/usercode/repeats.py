"""Whether a user's code gives the same numbers when it is given the same input again.

The replay allows for code that magnifies rounding, and measures that by a call on a nudged state.
Code with random numbers of its own would pass for such code. So while a batch is inspected, each
call of a user's code is made twice, on all paths. Chaos cannot make the two differ.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spde_core.usercode.failures import call_users_code

_ROUNDING = 1e-11
"""Threads may add the terms of a sum in another order at each call."""


@dataclass
class RepeatWatch:
    """The code that has given other numbers on the same input, within one batch."""

    callables: set[str] = field(default_factory=set)
    """The keys of such callables."""
    methods: dict[str, str] = field(default_factory=dict)
    """The name of such a method, by the label of its integrator."""


_WATCH: ContextVar[RepeatWatch | None] = ContextVar("repeat_watch", default=None)


@contextmanager
def watching_repeats() -> Iterator[None]:
    """Have each call of a user's code in this thread made twice, and the two results compared."""
    token = _WATCH.set(RepeatWatch())
    try:
        yield
    finally:
        _WATCH.reset(token)


def repeat_watch() -> RepeatWatch | None:
    """Return the watch that is open in this thread, if there is one."""
    return _WATCH.get()


def unrepeatable_code(label: str) -> list[str]:
    """Name the code that the open watch has caught, as it concerns the integrator of this label."""
    if not (watch := _WATCH.get()):
        return []
    return sorted(watch.callables) + ([watch.methods[label]] if label in watch.methods else [])


def call_and_compare(
    key: str, function: Callable[..., object], *arguments: Any, time: float | None = None
) -> object:
    """Call a user's callable. Under a watch, call it twice and record whether the two agree."""
    watch = _WATCH.get()
    if watch is None or key in watch.callables:
        return call_users_code(function, *arguments, time=time)
    # It may write into its arguments, and may return the same work array at every call.
    first = _copied(call_users_code(function, *map(_copied_if_writeable, arguments), time=time))
    second = call_users_code(function, *arguments, time=time)
    if differ(first, second):
        watch.callables.add(key)
    return second


def differ(first: object, second: object) -> bool:
    """Tell whether two results differ by more than rounding. Their first axis is the paths'."""
    try:
        if np.array_equal(np.asarray(first), np.asarray(second)):
            return False
        ones, others = (np.asarray(result, dtype=complex) for result in (first, second))
        sizes = np.where(np.isfinite(ones), abs(ones), 0)
        size = sizes.max(axis=tuple(range(1, ones.ndim)) or None, keepdims=True)
        with np.errstate(all="ignore"):
            is_close = (abs(ones - others) <= _ROUNDING * size) | (ones == others)
        return not (is_close | (np.isnan(ones) & np.isnan(others))).all()
    except (TypeError, ValueError):  # they are no arrays of numbers, which the caller refuses
        return False


def _copied(value: object) -> object:
    return value.copy(order="K") if isinstance(value, np.ndarray) else value


def _copied_if_writeable(value: object) -> object:
    return _copied(value) if isinstance(value, np.ndarray) and value.flags.writeable else value
