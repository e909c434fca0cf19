"""Machine code on disk, under a name that says all that it was made from.

Numba's own cache checks a kernel's file alone, and so would outlive a change to a function that the
kernel calls. It also raises if it cannot save.
"""

import hashlib
import os
import pickle
import shutil
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


_PREFIX = "kernels-"
_SOURCE = _digest(*map(Path.read_bytes, sorted(Path(__file__).parents[2].rglob("*.py"))))
_COMPILER = (
    *(sys.version, numba.__version__, llvmlite.__version__, np.__version__),
    *sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_")),
)


class KernelCache(FunctionCache):
    """A cache in the folder that Numba chooses, with one file for each kernel and signature."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._kernel = function.__module__, function.__qualname__
        self._folder = Path(self.cache_path, _PREFIX + _SOURCE)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            saved = pickle.loads(self._file(signature, context.codegen()).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        return self._impl.rebuild(context, saved)

    def save_overload(self, signature: Any, result: Any) -> None:
        if not self._impl.check_cachable(result):
            return
        for other in set(self._folder.parent.glob(f"{_PREFIX}*")) - {self._folder}:
            shutil.rmtree(other, ignore_errors=True)
        partial = self._folder / uuid.uuid4().hex
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(dumps(self._impl.reduce(result)))
            partial.replace(self._file(signature, result.codegen))
        except OSError:  # the next process compiles again
            with suppress(OSError):
                partial.unlink()

    def _file(self, signature: Any, codegen: Any) -> Path:
        return self._folder / _digest(self._kernel, signature, codegen.magic_tuple(), _COMPILER)
