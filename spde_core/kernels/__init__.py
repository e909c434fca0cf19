"""The stepper's inner loops, in NumPy (`plain`) and fused by Numba (`compiled`).

Both give the same numbers from the same seed. SPDE_KERNELS=numpy selects the plain ones.
"""

import os
from functools import cache
from importlib import import_module
from typing import Protocol, cast

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.errors import InputError
from spde_core.kernels import plain

_MODULES = {"numba": "compiled", "numpy": "plain"}


class Kernels(Protocol):
    """What both modules offer; `plain` documents each function."""

    MidpointTransform: type[plain.MidpointTransform]
    MirroredTransform: type[plain.MirroredTransform]
    PanelForm: type[plain.PanelForm]
    SparseForm: type[plain.SparseForm]

    def normal_source(self, seed: np.random.SeedSequence) -> plain.FillNormals: ...
    def scale_rows(self, values: Array, factors: Array) -> None: ...
    def add_scaled_rows(self, total: Array, values: Array, factors: Array) -> None: ...
    def scale_and_add_rows(
        self, total: Array, factors: Array, values: Array, gains: Array
    ) -> None: ...
    def add_multiple(self, total: Array, values: Array, factor: float) -> None: ...
    def take_change(self, values: Array, earlier: Array, change: Array) -> None: ...
    def add_squares(self, total: Array, values: Array, factors: Array) -> None: ...
    def add_time_sums(
        self, sums: Array, y: Array, x: Array, length: float, factors: Array
    ) -> None: ...
    def recurrence(self, factors: Array, terms: Array, start: Array) -> Array: ...
    def fold(self, values: Array, images: Indices, signs: Array) -> Array: ...
    def track_distances(
        self, state: Array, others: Array, length: float, latest: Array, integrated: Array
    ) -> None: ...
    def squared_differences(self, c: Array, levels: Indices, q: Array, weights: Array) -> Array: ...


@cache
def selected() -> str:
    name = os.environ.get("SPDE_KERNELS", "numba")
    if name not in _MODULES:
        raise InputError("SPDE_KERNELS", f"'{name}' is unknown. Set it to numba or numpy.")
    return name


@cache
def active() -> Kernels:
    # On first use, so that planning never waits for Numba.
    return cast(Kernels, import_module(f"{__name__}.{_MODULES[selected()]}"))


def select(name: str) -> None:
    """Switch kernels, for the problems that are built from now on."""
    os.environ["SPDE_KERNELS"] = name
    selected.cache_clear()
    active.cache_clear()
