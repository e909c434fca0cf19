"""A linear part that is a real number per mode, as are its factors."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.linear.base import Kick, LinearPart, Modes, Propagator
from spde_core.kernels import fastest
from spde_core.kernels.row_updates import add_scaled_rows, scale_and_add_rows, scale_rows

VANISHING = -750.0
"""The logarithm that stands for 0. Unlike −∞, it lets a sum keep its small terms."""


class PerMode(LinearPart):
    """−A has these eigenvalues on its diagonal, and a factor is a vector of the same length."""

    def __init__(self, eigenvalues: Array) -> None:
        self._eigenvalues, self.factor_size = eigenvalues, len(eigenvalues)

    @property
    def spectrum(self) -> Array:
        return self._eigenvalues

    @property
    def decay_rates(self) -> Array:
        return self._eigenvalues

    @cached_property
    def why_no_theorem(self) -> str | None:
        if (lowest := self._eigenvalues.min()) >= 0:
            return None
        return (
            f"lets a mode grow at the rate {-lowest:.4g}; the term that does so could go in `drift`"
        )

    @property
    def modes(self) -> Modes:
        return Modes(self, np.asarray, np.asarray)

    def symmetrising_weights(self, weight: float) -> Array | None:
        weights = 1 + weight * self._eigenvalues
        return weights if weights.min() > 0 else None

    def factor(self, function: Callable[[Array], Array], length: float) -> Array:
        return function(self._eigenvalues * length)

    def apply(self, factor: Array, state: Array) -> Array:
        return factor[:, None] * state

    def times(self, first: Array, second: Array) -> Array:
        return first * second

    def running_product(self, integrator: Propagator, length: float) -> "Decay":
        if length == 0:
            return Decay(np.zeros(len(self._eigenvalues)))
        return Decay.of(integrator, self._eigenvalues * length)

    def advance(self, state: Array, propagator: Array, kicks: Sequence[Kick]) -> None:
        if len(kicks[0].values) == len(state):
            self._scale_and_add_rows(state, propagator, kicks[0].values, kicks[0].gain)
            kicks = kicks[1:]
        else:
            fastest(scale_rows)(state, propagator)
        for rows, values, gain in kicks:
            if isinstance(rows, slice):
                fastest(add_scaled_rows)(state[rows], values, gain[rows])
            else:
                state[rows] += gain[rows, None] * values

    @cached_property
    def _scale_and_add_rows(self) -> Callable[[Array, Array, Array, Array], None]:
        return fastest(scale_and_add_rows)


class Decay(NamedTuple):
    """A product of propagators, as log |·| and its sign, lest stiff modes make a quotient 0/0."""

    log: Array
    sign: Array | None = None
    """The sign of each row, or None while no factor has been negative."""

    @classmethod
    def of(cls, integrator: Propagator, z: Array) -> "Decay":
        is_negative = integrator.propagator(z) < 0
        sign = np.where(is_negative, -1.0, 1.0) if is_negative.any() else None
        return cls(np.maximum(integrator.log_propagator(z), VANISHING), sign)

    def times(self, other: "Decay") -> "Decay":
        return Decay(self.log + other.log, _product(self.sign, other.sign))

    def since(self, earlier: "Decay") -> "Decay":
        return Decay(self.log - earlier.log, _product(self.sign, earlier.sign))

    def value(self) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(self.log) if self.sign is None else self.sign * np.exp(self.log)

    def loss(self) -> Array:
        return -np.expm1(2 * self.log)


def _product(first: Array | None, second: Array | None) -> Array | None:
    """Multiply two arrays of signs, where None stands for all ones."""
    if first is None:
        return second
    if second is None:
        return first
    return first * second
