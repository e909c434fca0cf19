"""A study file in Python, which defines the dictionary `study`."""

import io
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import Any

from spde_core.errors import InputError
from spde_core.studyfile.reading import read_bytes
from spde_core.usercode.failures import describe
from spde_core.usercode.imports import ENTRY, Program, Source
from spde_core.usercode.parcels import show_in_tracebacks

_running = threading.local()
"""Holds the `program` that each thread is running, if any."""


def is_python(path: Path) -> bool:
    """Tell whether a study file is a program. Its ending decides, and never its text."""
    return path.suffix.lower() == ".py"


def read_program(path: Path) -> Program:
    """Read a Python study file, and run none of it."""
    return Program({ENTRY: Source(str(path.resolve()), read_bytes(path))})


@contextmanager
def study_of(program: Program, is_quiet: bool = False) -> Iterator[Mapping[str, Any]]:
    """Run a study file and yield its `study`. Meanwhile the modules beside it can be imported."""
    filename = program.sources[ENTRY].filename
    refuse_within_a_study_file()
    with program.importable():
        _running.program = program
        try:
            with redirect_stdout(io.StringIO()) if is_quiet else nullcontext():
                names = program.run()
        except (Exception, SystemExit) as error:
            raise _as_refusal(error, program) from None
        finally:
            _running.program = None
        if "study" not in names:
            cause = "it does not define `study`."
            remedy = "Add study = {...} outside any function, as `spde-sweep init own-scheme` does."
            raise InputError(filename, f"{cause} {remedy}", code="no-study")
        if not isinstance(names["study"], Mapping):
            cause = f"its `study` is a {type(names['study']).__name__}."
            remedy = "Make it a dictionary with the keys of a study."
            raise InputError(filename, f"{cause} {remedy}", code="wrong-type")
        yield names["study"]
    show_in_tracebacks(program.sources.values())


def refuse_within_a_study_file() -> None:
    """Refuse to start a study from a file that is itself being read as a study."""
    if program := getattr(_running, "program", None):
        cause = "it calls `run_study` while it is read as a study file."
        remedy = 'Put that call under `if __name__ == "__main__":`, or remove it.'
        raise InputError(program.sources[ENTRY].filename, f"{cause} {remedy}", code="runs-itself")


def _as_refusal(error: BaseException, program: Program) -> InputError:
    """Turn an error of the file's into a refusal, with the user's own lines alone."""
    if isinstance(error, InputError) and error.code == "runs-itself":
        return error
    filename = program.sources[ENTRY].filename
    if b"\0" in program.sources[ENTRY].content:
        return InputError(filename, "Python cannot read it. Save it as UTF-8.", code="encoding")
    cause = "it failed before it had defined the study. Mend this:"
    return InputError(filename, f"{cause}\n{describe(error)}", code="failed")
