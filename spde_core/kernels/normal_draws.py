"""Normal draws from the generator SFC64, which is NumPy's fastest."""

from typing import Protocol

import numpy as np

from spde_core.arrays import Array
from spde_core.conventions import normal_generator


class FillNormals(Protocol):
    def __call__(self, out: Array, deviation: float, add: bool = False) -> None:
        """Fill an array with centred normal draws, or add them to it."""


def normal_source(seed: np.random.SeedSequence) -> FillNormals:
    generator = normal_generator(seed)

    def fill(out: Array, deviation: float, add: bool = False) -> None:
        if add:
            out += deviation * generator.standard_normal(out.shape)
        else:
            generator.standard_normal(out=out)
            out *= deviation

    return fill
