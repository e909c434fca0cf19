"""Exit codes, and errors as messages with no traceback."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from spde_core.errors import InputError

OK, RUN_FAILED, BAD_INPUT, CHECK_FAILED, INTERRUPTED = 0, 1, 2, 3, 130


def explain(error: InputError | OSError) -> str:
    """Return the message that the user gets for an error."""
    if isinstance(error, InputError):
        return f"Error in {error}"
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
    """Turn bad input, a system's error or an interrupt into a message and an exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for terminals without Unicode
    try:
        yield
    except BrokenPipeError:
        raise SystemExit(RUN_FAILED) from None
    except (InputError, OSError) as error:
        print(explain(error), file=sys.stderr)
        raise SystemExit(BAD_INPUT if isinstance(error, InputError) else RUN_FAILED) from None
    except KeyboardInterrupt:
        # An interrupt can leave half-made objects, which complain as they are collected.
        sys.unraisablehook = lambda _: None
        warnings.simplefilter("ignore")
        raise SystemExit(INTERRUPTED) from None
