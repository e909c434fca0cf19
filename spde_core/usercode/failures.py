"""An error in a user's code, shown by their own frames and the time of the step."""

import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import attrgetter
from pathlib import Path
from types import FrameType, TracebackType
from typing import Any, TypeVar

import cloudpickle

from spde_core.errors import InputError, PathOverflowError
from spde_core.usercode.origins import is_users_file, is_users_namespace

_Result = TypeVar("_Result")
_WHEN = "_spde_sweep_when"
"""The attribute in which an exception keeps the words for its time."""
_CAUGHT = "_spde_sweep_caught"
"""The attribute in which an exception from a worker keeps what was known of it there."""
_MOST_FRAMES = 20


def call_users_code(
    function: Callable[..., _Result],
    *arguments: Any,
    time: float | None = None,
    length: float | None = None,
) -> _Result:
    """Call what may be a user's function, and note the time on any error that it raises.

    With a `length`, the call belongs to the step of that length which starts at `time`.
    """
    try:
        try:
            return function(*arguments)
        except (StopIteration, SystemExit) as signal:
            # The first would end a loop of ours, and the second a worker.
            stand_in = RuntimeError(f"{signal!r} was raised")
            raise stand_in.with_traceback(signal.__traceback__) from None
    except Exception as error:
        if time is not None and _users_entries(error):
            _note_time(error, time_in_words(time, length))
        raise


def time_in_words(time: float, length: float | None = None) -> str:
    """Return the words for a time, or for the step of this length which starts at it."""
    if length is None:
        return f"at t = {time:.6g}"
    return f"in the step from t = {time:.6g} to {time + length:.6g}"


@dataclass(frozen=True)
class UsersError:
    """What there is to say of an error in a user's code. It can travel between processes."""

    text: str
    """The time, the user's frames and the message."""
    place: str
    """The error's type and the user's innermost line, which errors that are alike share."""
    frames: str
    our_traceback: str | None
    """The whole traceback, if the error arose in our code and so may be our fault."""
    pickled: bytes | None = None

    @classmethod
    def of(cls, error: BaseException) -> "UsersError | None":
        """Describe an error, or return None if it has not come through a user's code."""
        if isinstance(caught := getattr(error, _CAUGHT, None), cls):
            return caught
        if not (entries := _users_entries(error)):
            return None
        when = getattr(_origin(error), _WHEN, None)
        opening = f"your code raised an error {when}:" if when else "your code raised an error:"
        whole = "".join(traceback.format_exception(error)) if _arose_in_ours(error) else None
        filename, line = entries[-1].tb_frame.f_code.co_filename, entries[-1].tb_lineno
        place = f"{type(error).__name__} at {filename}:{line}"
        return cls(f"{opening}\n{describe(error)}", place, _formatted(entries), whole)

    def carrying(self, error: Exception) -> "UsersError":
        """Return the description with the exception itself, for another process to raise."""
        with suppress(Exception):  # it may hold anything
            # Without its traceback and its causes, which Dask has taught pickle to take along.
            content = (type(error), type(error).__qualname__, error.args, vars(error))
            return replace(self, pickled=cloudpickle.dumps(content))
        return self

    def as_exception(self) -> Exception:
        """Return the carried exception, with its frames in a note, or else one with its text."""
        error: Exception = RuntimeError(self.text)
        with suppress(Exception):
            error = _rebuilt(*cloudpickle.loads(self.pickled))
            error.add_note(f"On the worker, it came from:\n{self.frames.rstrip()}")
        setattr(error, _CAUGHT, self)
        return error


def describe(error: BaseException) -> str:
    """Return the user's frames of an error, and then its message."""
    notes = [note for note in getattr(error, "__notes__", ()) if note != _time_note(error)]
    if isinstance(error, InputError):
        message = [f"{error}\n", *(f"{note}\n" for note in notes)]
    else:
        bare = traceback.TracebackException(type(error), error, None, compact=True)
        bare.__notes__ = notes
        message = list(bare.format_exception_only())
    return (_formatted(_users_entries(error)) + "".join(message)).rstrip()


class OnlyUsersFrames:
    """A context from which an error in a user's code leaves without the frames of our own."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, outermost: TracebackType | None) -> None:
        if not isinstance(error, Exception) or outermost is None or _arose_in_ours(error):
            return
        entries = _users_entries(error)
        if not entries and not hasattr(error, _CAUGHT):
            return
        if when := getattr(_origin(error), _WHEN, None):
            _note_time(error, when)
        inner = None
        for entry in reversed([outermost, *entries]):
            inner = TracebackType(inner, entry.tb_frame, entry.tb_lasti, entry.tb_lineno)
        error.__traceback__ = inner


def _rebuilt(
    kind: type[Exception], name: str, arguments: tuple[Any, ...], values: dict[str, Any]
) -> Exception:
    """Make an exception again, whatever arguments the user's class takes."""
    # The worker had a copy of a user's class, which their `except` would not know.
    with suppress(KeyError, AttributeError):
        original = attrgetter(name)(sys.modules[kind.__module__])
        if isinstance(original, type) and issubclass(original, Exception):
            kind = original
    error = kind(*arguments) if kind.__module__ == "builtins" else kind.__new__(kind, *arguments)
    vars(error).update(values)
    return error


def _time_note(error: BaseException) -> str | None:
    when = getattr(error, _WHEN, None)
    return f"This happened {when}." if when else None


def _note_time(error: Exception, when: str) -> None:
    """Note the time, in place of any that a call further in has noted."""
    if (earlier := _time_note(error)) and earlier in getattr(error, "__notes__", ()):
        error.__notes__.remove(earlier)
    vars(error)[_WHEN] = when
    error.add_note(str(_time_note(error)))


def _origin(error: BaseException) -> BaseException:
    """Return the first of the refusals that we have raised again, each under a fuller key."""
    while isinstance(error, InputError) and isinstance(error.__context__, InputError):
        entries = _entries(error)
        if not error.__suppress_context__ or not entries or not _is_ours(entries[-1].tb_frame):
            break
        error = error.__context__
    return error


def _entries(error: BaseException) -> list[TracebackType]:
    entries, entry = [], error.__traceback__
    while entry:
        entries.append(entry)
        entry = entry.tb_next
    return entries


def _users_entries(error: BaseException) -> list[TracebackType]:
    """Return the entries of an error's traceback that lie in the user's code, outermost first."""
    if isinstance(error, PathOverflowError):  # no line of code is to blame
        return []
    entries = _entries(_origin(error))
    if isinstance(error, MemoryError):
        # If our code has asked for the memory, then the worker is too small for the case.
        frames = [entry.tb_frame for entry in entries if not _is_a_wrapper(entry.tb_frame)]
        known = [frame for frame in frames if _is_ours(frame) or _is_users(frame)]
        if not known or _is_ours(known[-1]):
            return []
    if users := [entry for entry in entries if _is_users(entry.tb_frame)]:
        return users
    # A user's code may be an installed package. It is then known by our having called it.
    frames = [entry.tb_frame for entry in entries]
    frames = [frame for frame in frames if _is_the_call(frame) or not _is_a_wrapper(frame)]
    for caller, callee in pairwise(frames):
        if _is_the_call(caller) and not _is_ours(callee):
            package = _module(callee)[0]
            return [entry for entry in entries if _module(entry.tb_frame)[0] == package]
    return []


def _arose_in_ours(error: BaseException) -> bool:
    """Tell whether a user's code has called ours, and ours has failed with no word of its own."""
    users, entries = _users_entries(error), _entries(error)
    if not users or isinstance(error, InputError):
        return False
    below = entries[entries.index(users[-1]) + 1 :]
    return any(_is_ours(entry.tb_frame) for entry in below)


def _is_users(frame: FrameType) -> bool:
    filename = frame.f_code.co_filename
    if filename == "<string>":  # libraries make such code too
        return _module(frame) == ["__main__"]
    return is_users_file(filename) and is_users_namespace(frame.f_globals)


def _is_ours(frame: FrameType) -> bool:
    return _module(frame)[0] == "spde_core"


def _is_the_call(frame: FrameType) -> bool:
    return frame.f_code is call_users_code.__code__


def _is_a_wrapper(frame: FrameType) -> bool:
    return _module(frame)[:2] == ["spde_core", "usercode"]


def _module(frame: FrameType) -> list[str]:
    """Return the parts of the dotted name of a frame's module."""
    return str(frame.f_globals.get("__name__")).split(".")


def _formatted(entries: list[TracebackType]) -> str:
    """Return the innermost entries as Python prints them, with short paths below this folder."""
    frames = [traceback.extract_tb(entry, limit=1)[0] for entry in entries[-_MOST_FRAMES:]]
    for frame in frames:
        with suppress(ValueError, OSError):
            frame.filename = str(Path(frame.filename).relative_to(Path.cwd()))
    return "".join(traceback.format_list(frames))
