"""The caches of a user's functions, which may hold what the code did before an edit.

The hash is of the values as they are now. So the numbers must be of those values too.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from spde_core.usercode.identity import identify
from spde_core.usercode.imports import OWN_MODULES
from spde_core.usercode.origins import is_numba_function

_DIGESTS: "WeakKeyDictionary[Any, str]" = WeakKeyDictionary()
"""For each Numba function, the hash that it had when its machine code was known to be current."""


def renew_caches(functions: Iterable[Any], folder: Path) -> list[str]:
    """Make the cached and the compiled functions forget earlier values, helpers before callers.

    Return an obstacle for each that cannot.
    """
    obstacles = []
    for function in functions:
        is_of_numba = is_numba_function(function)
        inner = function.py_func if is_of_numba else function.__wrapped__
        if OWN_MODULES in getattr(inner, "__globals__", ()):  # a study file has just defined it
            if is_of_numba:
                _keep_off_the_disk(function)
        elif not is_of_numba:
            function.cache_clear()
        elif not _is_current(function, identify(function, folder).digest):
            name = function.py_func.__name__
            obstacles.append(
                f"Numba keeps the earlier values of `{name}` until it is defined again"
            )
    return obstacles


def _keep_off_the_disk(function: Any) -> None:
    """Prepare a Numba function of a study file, whose module Numba will not be able to import.

    Its cache on disk would fail for that reason, and would miss an edit to a helper anyway.
    """
    from numba.core.caching import NullCache

    function.py_func.__module__ = None
    setattr(function, "_cache" if hasattr(function, "_cache") else "cache", NullCache())


def _is_current(function: Any, digest: str) -> bool:
    """Compile a Numba function again if it may have frozen other globals. A ufunc cannot be."""
    if _DIGESTS.get(function) != digest:
        if hasattr(function, "recompile"):
            function.recompile()
        elif function in _DIGESTS:
            return False
        _DIGESTS[function] = digest
    return True
