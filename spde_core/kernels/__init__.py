"""The inner loops in NumPy. Each file but `nufft.py` has a twin of its name in `compiled/`.

A step takes coefficients to the nodes, applies g and f there, multiplies by the noise, and goes
back. In NumPy every one of those is a pass over memory, and a library's FFT cannot be entered to do
more. So `compiled/pseudospectral.py` carries eight paths at a time, one in each lane of a vector,
through the whole chain while they stay in the cache. It has an FFT of its own, whose outermost
butterflies share one loop with the user's formula. Sizes and formulas are known only at run time,
so `compiled/codegen/` writes that code as LLVM instructions. The twins give the same numbers from
the same seed, to rounding, and the replay uses the NumPy ones to check them.

SPDE_KERNELS=numpy turns the twins off.
"""

import os
import warnings
from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any, TypeVar

from spde_core.errors import InputError

_Kernel = TypeVar("_Kernel", bound=Callable[..., Any])
_FILES = (
    *("blocks", "gathering", "normal_draws", "path_sums", "quadratic_forms", "row_updates"),
    *("sparse_solves", "transforms"),
)
fallback_warnings: list[str] = []
"""Why this process could not use the compiled kernels, if it has tried."""


def fastest(kernel: _Kernel) -> _Kernel:
    """Return the compiled twin of a function or a class, or else itself."""
    twins = _twins().get(kernel.__module__)
    return getattr(twins, kernel.__name__) if twins else kernel


def are_compiled() -> bool:
    """Tell whether the compiled twins are in use."""
    return bool(_twins())


@cache
def selected() -> str:
    name = os.environ.get("SPDE_KERNELS", "numba")
    if name not in ("numba", "numpy"):
        raise InputError("SPDE_KERNELS", f"'{name}' is unknown. Set it to numba or numpy.")
    return name


def select(name: str) -> None:
    """Switch kernels, for the problems that are built from now on."""
    os.environ["SPDE_KERNELS"] = name
    selected.cache_clear()
    _twins.cache_clear()


@cache
def _twins() -> dict[str, ModuleType]:
    """Load the twins by the name of their NumPy file. Planning never asks, and so never waits."""
    if selected() == "numpy":
        return {}
    try:
        if import_module("numba").config.DISABLE_JIT:
            return {}
        import_module(f"{__name__}.compiled.self_test").run()
        return {
            f"{__name__}.{name}": import_module(f"{__name__}.compiled.{name}") for name in _FILES
        }
    except Exception as error:  # we use private parts of Numba, and any version may move them
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        fallback_warnings.append(
            f"The compiled kernels do not work with this Numba ({cause}). NumPy takes their place, "
            "with the same numbers but a few times slower. Upgrade spde-sweep, or install an "
            "earlier Numba."
        )
        warnings.warn(fallback_warnings[-1], RuntimeWarning, stacklevel=3)
        return {}
