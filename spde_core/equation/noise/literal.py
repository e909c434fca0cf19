"""A second reading of B for the replay, with no compiled kernel and no fast path.

Its results come with the size of what was summed for them, which sets their rounding error.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.equation.fields.projection import size_of
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.equation.fields.terms import analysed
from spde_core.equation.fields.values import AT_REST, Motions, Values
from spde_core.equation.noise.forcing import NoiseTerm
from spde_core.equation.noise.motion_modes import MotionModes
from spde_core.formulas.trees import evaluate
from spde_core.spaces.nodes import Quadrature

_MOST_VALUES_AT_ONCE = 2**21


class LiteralReading(ABC):
    """What the replay asks of B."""

    @abstractmethod
    def freeze(
        self, time: float, state: Array, nudge: float = 0.0, motions: Motions = AT_REST
    ) -> Array:
        """Return B(time, X) as one array, where X is moved by that share of its size."""

    @abstractmethod
    def kick(self, frozen: Array, wiener: Array) -> tuple[Array, Array]:
        """Return P B w and its size, for the coefficients (draw, path) of w on all levels."""

    @abstractmethod
    def energy(self, frozen: Array, draws: Indices) -> tuple[Array, float]:
        """Return Σ q_ℓ ⟨B φ_ℓ, h_j⟩² over some draws for each row, and its size, for one path."""


class LiteralNoise(LiteralReading):
    """A noise that is a list of terms g·dW."""

    def __init__(
        self,
        direct: Sequence[NoiseTerm],
        spread: Sequence[NoiseTerm],
        spaces: FieldSpaces,
        draw_variances: Array,
        modes_by_motion: Sequence[MotionModes],
        nodes: Quadrature | None,
    ) -> None:
        self._direct, self._spread, self._spaces = direct, spread, spaces
        self._variances, self._modes = draw_variances, modes_by_motion
        self._motions, self._nodes = len(modes_by_motion), nodes

    def freeze(
        self, time: float, state: Array, nudge: float = 0.0, motions: Motions = AT_REST
    ) -> Array:
        """Return a row for each direct term, and then the values at the nodes of each other one."""
        with np.errstate(all="ignore"):
            factors = [float(evaluate(term.tree, {"t": time})) for term, _, _ in self._direct]
        blocks = [np.outer(factors, np.ones(state.shape[1]))]
        if self._nodes is not None:
            values = Values(self._nodes, time, self._spaces, state, motions=motions).nudged(nudge)
            shape = (self._nodes.count, values.paths)
            blocks += [
                np.broadcast_to(values.formula(term.tree), shape) for term, _, _ in self._spread
            ]
        return np.concatenate(blocks)

    def kick(self, frozen: Array, wiener: Array) -> tuple[Array, Array]:
        spaces, paths = self._spaces, wiener.shape[1]
        kick, sizes = np.zeros((spaces.rows, paths)), np.zeros(paths)
        by_motion = wiener.reshape(-1, self._motions, paths)
        for (term, motion, _), factor in zip(self._direct, frozen, strict=False):
            block = kick[spaces.blocks[term.component]]
            rows = self._modes[motion].row_of_level
            block[rows[rows >= 0]] += factor * by_motion[rows >= 0, motion]
        if self._nodes is None:
            return kick, sizes
        g_of_terms = frozen[len(self._direct) :]
        for (term, motion, part), g in zip(
            self._spread, np.split(g_of_terms, len(self._spread)), strict=True
        ):
            space = spaces.by_component[term.component]
            nodes = spaces.on(space, self._nodes)
            basis = self._modes[motion].all_bases(self._nodes)[part]
            product = g * basis.synthesise(by_motion[:, motion])
            kick[spaces.blocks[term.component]] += analysed(term, space, nodes, product)
            sizes += size_of(term, space, nodes, product)
        return kick, sizes

    def energy(self, frozen: Array, draws: Indices) -> tuple[Array, float]:
        all_draws = np.arange(len(self._variances))[:, None]
        deviations = np.sqrt(self._variances)[:, None]
        if not self._spread:  # no two levels meet in a row, so all of a motion's go at once
            is_of_motion = all_draws % self._motions == np.arange(self._motions)
            images, _ = self.kick(frozen, deviations * (np.isin(all_draws, draws) & is_of_motion))
            return (images**2).sum(axis=1), 0.0
        by_row, size = np.zeros(self._spaces.rows), 0.0
        for some in np.array_split(draws, 1 + len(draws) * frozen.size // _MOST_VALUES_AT_ONCE):
            images, sizes = self.kick(frozen, deviations * (all_draws == some))
            by_row += (images**2).sum(axis=1)
            size += (sizes**2).sum()
        return by_row, size
