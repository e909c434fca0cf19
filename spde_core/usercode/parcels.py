"""A value on its way to a worker, with the sources of the user's code within it."""

import linecache
import pickle
import sys
from collections.abc import Iterable
from importlib.util import decode_source
from typing import Any, NamedTuple

from spde_core.errors import InputError
from spde_core.usercode.imports import Source

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


class Parcel:
    """A pickle that only its receiver opens. Dask's scheduler would open it, and pack it anew."""

    def __init__(self, pickled: bytes, belongings: "Belongings") -> None:
        self._pickled, self._belongings = pickled, belongings
        self._python = _PYTHON

    def opened(self) -> Any:
        """Return the value. Another Python would misread the instructions of a user's code."""
        if self._belongings.sources and self._python != _PYTHON:
            cause = f"a worker has Python {_PYTHON}, and your code was read by {self._python}."
            raise InputError("execution", f"{cause} Use the same on all.", code="other-python")
        self._belongings.install()
        return pickle.loads(self._pickled)


class Belongings(NamedTuple):
    """What a process needs beside the pickle of some code."""

    sources: tuple[Source, ...] = ()
    library_folders: tuple[str, ...] = ()
    """Where to look for libraries and compiled modules, which no pickle holds."""

    def install(self) -> None:
        show_in_tracebacks(self.sources)
        sys.path += [folder for folder in self.library_folders if folder not in sys.path]


def show_in_tracebacks(sources: Iterable[Source]) -> None:
    """Have tracebacks quote these sources, whatever has become of their files."""
    for filename, content in sources:
        lines = [f"{line}\n" for line in decode_source(content).split("\n")]
        linecache.cache[filename] = len(content), None, lines, filename
