"""Exit codes, and errors as messages with no traceback."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from spde_core.errors import InputError

OK, RUN_FAILED, BAD_INPUT, CHECK_FAILED, INTERRUPTED = 0, 1, 2, 3, 130


def explain(error: InputError | OSError) -> str:
    if isinstance(error, InputError):
        return f"Error in {error}"
    remedy = "Finished work is kept: remove the cause, and run the same command again."
    return f"Error: {error}. {remedy}"


@contextmanager
def plain_errors() -> Iterator[None]:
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
