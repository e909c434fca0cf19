"""The stepper's inner loops, in NumPy (`plain`) and fused by Numba (`compiled`).

Both give the same numbers from the same seed. SPDE_KERNELS=numpy selects the plain ones.
"""

import os
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Protocol, cast

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.errors import InputError

_MODULES = {"numba": "compiled", "numpy": "plain"}


class Kernels(Protocol):
    """What both modules offer; `plain` documents each function."""

    def normal_source(self, seed: np.random.SeedSequence) -> Callable[[Array, float], None]: ...
    def scale_rows(self, values: Array, factors: Array) -> None: ...
    def add_scaled_rows(self, total: Array, values: Array, factors: Array) -> None: ...
    def add_then_scale_rows(self, total: Array, values: Array, factors: Array) -> None: ...
    def add_squares(self, total: Array, values: Array, factors: Array) -> None: ...
    def add_time_sums(self, sums: Array, y: Array, x: Array, length: float) -> None: ...
    def butterfly(self, first: Array, second: Array) -> None: ...
    def fold(self, values: Array, images: Indices, signs: Array) -> Array: ...


def selected() -> str:
    name = os.environ.get("SPDE_KERNELS", "numba")
    if name not in _MODULES:
        raise InputError("SPDE_KERNELS", f"'{name}' is unknown. Set it to numba or numpy.")
    return name


def active() -> Kernels:
    return _load(selected())


@cache
def _load(name: str) -> Kernels:
    # On first use, so that planning and exact values never wait for Numba.
    return cast(Kernels, import_module(f"{__name__}.{_MODULES[name]}"))
