"""A user's integrator may keep its history on `self`, so no two runs may step the same object.

Each run steps a copy. Only `simulate` also steps the object itself, for its first batch, so that
users can read what it has recorded. Later copies start from what it was before.
"""

import pickle
import threading
from collections import deque
from collections.abc import Iterator, Sized
from contextlib import contextmanager, suppress
from copy import copy, deepcopy
from typing import Any, TypeVar, cast

from spde_core.usercode.views import shared_views

_Integrator = TypeVar("_Integrator")
_WHILE_STEPPING, _LEFT_BY_STEPS = "_attributes_before_this_run", "_attributes_from_a_run"
_lock = threading.RLock()


def unstepped(integrator: object) -> dict[str, Any]:
    """Return an integrator's attributes as they were before any step, with later edits kept."""
    with _lock:
        attributes = dict(vars(integrator).get(_WHILE_STEPPING, vars(integrator)))
    before, left = attributes.pop(_LEFT_BY_STEPS, ({}, {}))
    for name, value in left.items():
        if name in attributes and attributes[name] is value:
            del attributes[name]
            attributes |= {name: before[name]} if name in before else {}
    return attributes


def fresh_copy(integrator: _Integrator) -> _Integrator:
    twin = copy(integrator)
    attributes = copied_values(unstepped(integrator), {id(integrator): twin})
    vars(twin).clear()
    vars(twin).update(attributes)
    return twin


def copied_values(values: dict[Any, Any], memo: dict[int, Any]) -> dict[Any, Any]:
    """Copy each value deeply. Arrays that share memory still do so in the copy."""
    first_memo = dict(memo)
    copies = _deep_copies(values, first_memo)
    # Under its own id, a memo lists all that has been copied.
    if views := shared_views(first_memo.get(id(first_memo), ())):
        return _deep_copies(values, memo | {key: view.array() for key, view in views.items()})
    return copies


def _deep_copies(values: dict[Any, Any], memo: dict[int, Any]) -> dict[Any, Any]:
    """Copy each value by itself. What cannot be copied, such as an open file, is shared."""
    copies = dict(values)
    for name, value in values.items():
        with suppress(Exception):  # any class may refuse in its own way
            copies[name] = deepcopy(value, memo)
    return copies


@contextmanager
def rewound(integrator: _Integrator) -> Iterator[_Integrator]:
    """Lend the integrator itself for one run, rewound. If another thread has it, lend a copy."""
    attributes = vars(integrator)
    with _lock:
        twin, is_free = fresh_copy(integrator), _WHILE_STEPPING not in attributes
        if is_free:
            start = unstepped(integrator)
            for name in attributes.keys() - start.keys():
                del attributes[name]
            attributes |= start | {_WHILE_STEPPING: vars(twin)}
    if not is_free:
        yield twin
        return
    try:
        yield integrator
    finally:
        with _lock:
            before = attributes.pop(_WHILE_STEPPING)
            left = {
                name: value
                for name, value in attributes.items()
                if name not in before or _has_changed(start[name], before[name], value)
            }
            if left:
                attributes[_LEFT_BY_STEPS] = before, left


def _has_changed(original: object, its_copy: object, now: object) -> bool:
    try:
        return now is not original or pickle.dumps(its_copy) != pickle.dumps(deepcopy(now))
    except Exception:  # a list of steps, say
        return isinstance(now, list | dict | deque) and len(now) != len(cast(Sized, its_copy))
