"""A bare spectrum: eigenvalues with no eigenfunctions."""

import numpy as np

from spde_core.arrays import Array
from spde_core.model.domains.base import Domain
from spde_core.model.expression import Parameters
from spde_core.model.functions import ModeSequence


class Spectrum(Domain):
    def __init__(self, eigenvalues: object, parameters: Parameters) -> None:
        self._sequence = ModeSequence("eigenvalues", eigenvalues, ("l", "j", "k"), parameters)
        self.mode_count = self._sequence.length

    def identity(self) -> object:
        return ["spectrum", self._sequence.identity()]

    def laplacian(self, count: int) -> Array:
        self._sequence.require_length(count, "the larger of J and L")
        values = self._sequence.values(count, lambda _, size: self.wave_numbers(size))
        self._sequence.require(values >= 0, values, "is negative", "Give those of −A, not of A.")
        rising = np.diff(values, prepend=0) >= 0
        self._sequence.require(rising, values, "is below the one before", "Sort them upwards.")
        return values

    def wave_numbers(self, count: int) -> Array:
        return np.arange(1.0, count + 1)

    def far_spectrum(self, index: Array) -> tuple[Array, Array]:
        return self._sequence.at(dict.fromkeys("ljk", index)), index
