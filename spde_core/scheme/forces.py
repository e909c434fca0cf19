"""The drift and the kick of a single time grid, at whichever states a step or a solver tries."""

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.projection import Projection
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.equation.fields.values import Motions, Values
from spde_core.equation.noise.operator import NoiseOperator
from spde_core.spaces.nodes import Quadrature


class Forces:
    """P f and P B ΔW on one quadrature. Each result is a new array (row, path).

    On a plain quadrature they are the literal reading for the replay, with no compiled kernel.
    """

    def __init__(self, drift: Projection, noise: NoiseOperator, nodes: Quadrature) -> None:
        self.drift, self.noise, self.nodes, self.spaces = drift, noise, nodes, drift.spaces
        self._are_joined = not nodes.is_plain and noise.can_join(drift)

    def values(self, time: float, state: Array, motions: Motions) -> Values:
        return Values(self.nodes, time, self.spaces, state, motions=motions)

    def kick(self, values: Values, increments: Array) -> Array:
        """Return P B ΔW."""
        if self.nodes.is_plain:
            literal = self.noise.literal
            wiener = np.sqrt(self.noise.draw_variances)[:, None] * increments
            frozen = literal.freeze(values.time, values.state, motions=values.motions)
            return literal.kick(frozen, wiener)[0]
        reached = self.noise.change(values.time, values.state, increments.copy(), values=values)
        if len(reached) == self.spaces.rows:
            return reached
        kick = np.zeros(values.state.shape)
        kick[self.noise.rows[0]] = reached
        return kick

    def change(self, values: Values, length: float, increments: Array) -> Array:
        """Return P (length·f + B ΔW)."""
        if self.drift.is_zero:
            return np.ascontiguousarray(self.kick(values, increments))
        if not self._are_joined:
            return length * self.drift(values) + self.kick(values, increments)
        return self.noise.change(
            values.time, values.state, increments.copy(), self.drift, length, values
        )


def taming(spaces: FieldSpaces, drift: Array, length: float) -> Array:
    """Return 1 / (1 + Δτ·‖P f‖) for each path, which keeps the drift's step below the norm 1."""
    return np.asarray(1 / (1 + length * spaces.norms(drift)))
