"""Exit codes, and errors as messages with no traceback."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from spde_core.errors import InputError
from spde_core.usercode.failures import UsersError

OK, RUN_FAILED, BAD_INPUT, CHECK_FAILED, INTERRUPTED = 0, 1, 2, 3, 130


def explain(error: Exception) -> str | None:
    """Return the message that the user gets for an error, or None if the fault is ours."""
    if users_error := UsersError.of(error):
        return f"{users_error.our_traceback or ''}Error: {users_error.text}"
    if isinstance(error, InputError):
        return f"Error in {error}"
    if not isinstance(error, OSError):
        return None
    remedy = "Finished work is kept: remove the cause, and run the same command again."
    return f"Error: {error}. {remedy}"


class _Outlet(io.FileIO):
    """A standard stream that drops what is written once its reader has left, as `head` does."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:
            return len(data)


def outlive_readers() -> None:
    """Let a command finish its work, with its usual exit code, when a pipe is closed on it."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is not None and stream is getattr(sys, f"__{name}__") and not stream.isatty():
            stream.flush()
            outlet = _Outlet(stream.fileno(), "w", closefd=False)
            text = io.TextIOWrapper(outlet, stream.encoding, stream.errors, write_through=True)
            setattr(sys, name, text)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn an interrupt, or an error that is no fault of ours, into a message and an exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for terminals without Unicode
    try:
        yield
    except BrokenPipeError:
        raise SystemExit(RUN_FAILED) from None
    except Exception as error:
        if (message := explain(error)) is None:
            raise
        print(message, file=sys.stderr)
        is_bad_input = isinstance(error, InputError) or UsersError.of(error)
        raise SystemExit(BAD_INPUT if is_bad_input else RUN_FAILED) from None
    except KeyboardInterrupt:
        # An interrupt can leave half-made objects, which complain as they are collected.
        sys.unraisablehook = lambda _: None
        warnings.simplefilter("ignore")
        raise SystemExit(INTERRUPTED) from None
