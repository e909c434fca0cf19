"""Sources of Brownian increments. The stepper asks for those of a group's step when it ends."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, pairwise

import numpy as np
from numpy.random import SeedSequence

from spde_core.arrays import Array, Indices, aligned_array, as_rows
from spde_core.conventions import Substream, substream
from spde_core.equation.fields.values import Motions
from spde_core.formulas.trees import Motion
from spde_core.kernels import fastest
from spde_core.kernels.normal_draws import normal_source
from spde_core.kernels.row_updates import add_scaled_rows, scale_and_add_rows, take_change
from spde_core.scheme.fitted import FittedScheme
from spde_core.scheme.integrators.base import phi_1, variance_of_decay
from spde_core.scheme.timeline import GroupStep

Increments = Callable[[GroupStep], Array]
"""From a group's step to its increments, as (draw of the group, path).

The caller may overwrite that array, and so may the call for the group's next step. But an
integrator that is not linear gets a new array at each step, since its history may keep that.
"""


class Drawn:
    """Increments from a random stream."""

    def __init__(self, seed: SeedSequence, scheme: FittedScheme, paths: int) -> None:
        self._fill = fastest(normal_source)(seed)
        self._draws, self._are_reused = _array_for_each_group(scheme, paths), scheme.is_linear
        self.first_draws: Array = np.empty(0)
        """The first normal draw of each path. Equal values betray a stream that is used twice."""

    def __call__(self, span: GroupStep) -> Array:
        draws = self._draws[span.group]
        if not self._are_reused:
            draws = np.empty_like(draws)
        self._fill(draws, math.sqrt(span.length))
        if not len(self.first_draws):
            self.first_draws = draws[0] / math.sqrt(span.length)
        return draws


def leading(increments: Increments, paths: int) -> Increments:
    """Keep so many paths. The others of the batch repeat the first, and so cannot fail alone."""

    def repeated(span: GroupStep) -> Array:
        draws = increments(span)
        draws[:, paths:] = draws[:, :1]
        return draws

    return repeated


def given(by_group: Sequence[Array]) -> Increments:
    """Return the source that reads from an array (draw, path, step) for each group."""
    return lambda span: by_group[span.group][:, :, span.number].copy()


class Summed:
    """A source that passes on another's increments, and sums those of the motions in f and g."""

    def __init__(
        self, increments: Increments, places: Mapping[Motion, tuple[int, int]], paths: int
    ) -> None:
        self._increments, self._places = increments, places
        self.motions: Motions = {name: np.zeros((1, paths)) for name in places}
        """The values at the end of the latest step. The next step leaves this mapping as it is."""

    def __call__(self, span: GroupStep) -> Array:
        drawn = self._increments(span)
        for name, (group, draw) in self._places.items():
            if group == span.group:
                self.motions = {**self.motions, name: self.motions[name] + drawn[draw]}
        return drawn


class SharedMotion:
    """β_1, …, β_L at the present time, for several schemes that advance together.

    The motions move through the union of all the schemes' nodes, so every increment is exact on
    grids that do not nest. Only the values at the start of each open step are kept. With `rates`,
    the convolutions ∫_0^t e^{−λ_ℓ(t − r)} dβ_ℓ(r) are drawn jointly with them.
    """

    def __init__(
        self, seed: SeedSequence, motions: int, paths: int, rates: Array | None = None
    ) -> None:
        self._fill = fastest(normal_source)(seed)
        self.values = aligned_array(motions, paths)
        self.first_draws: Array = np.empty(0)
        self._rates = rates
        if rates is not None:
            self._fill_remainder = fastest(normal_source)(substream(seed, Substream.CONVOLUTIONS))
            self._draws, self._convolutions = aligned_array(2, motions, paths)

    def advance(self, length: float) -> None:
        """Move all motions on by that length of time."""
        deviation = math.sqrt(length)
        if self._rates is None:
            self._fill(self.values, deviation, add=True)
        else:
            # A convolution is its regression on the increment, plus an independent remainder.
            z, draws, convolutions = self._rates * length, self._draws, self._convolutions
            self._fill(draws, deviation)
            self.values += draws
            fastest(scale_and_add_rows)(convolutions, np.exp(-z), draws, phi_1(z))
            self._fill_remainder(draws, deviation)
            fastest(add_scaled_rows)(convolutions, draws, np.sqrt(variance_of_decay(z)))
        if not len(self.first_draws):
            self.first_draws = self.values[0] / deviation

    def increments_for(self, scheme: FittedScheme, places: Indices) -> Increments:
        """Return the source for a scheme whose levels have these places among the shared ones."""
        rows = [as_rows(scheme.draws_of(places[levels])) for levels in scheme.groups]
        paths = self.values.shape[1]
        take = fastest(take_change)
        starts = _array_for_each_group(scheme, paths)
        changes, are_reused = _array_for_each_group(scheme, paths), scheme.is_linear

        def increments(span: GroupStep) -> Array:
            group = span.group
            change = changes[group] if are_reused else np.empty_like(changes[group])
            take(self.values[rows[group]], starts[group], change)
            return change

        def convolutions(span: GroupStep) -> Array:
            assert self._rates is not None
            levels = rows[span.group]
            z = self._rates[levels, None] * span.length
            change = self._convolutions[levels] - np.exp(-z) * starts[span.group]
            starts[span.group][:] = self._convolutions[levels]
            return np.asarray(change / np.sqrt(phi_1(2 * z)))

        return convolutions if scheme.takes_convolutions else increments


def _array_for_each_group(scheme: FittedScheme, paths: int) -> list[Array]:
    """Return zeros (draw, path) for each group, as parts of one array."""
    whole = aligned_array(scheme.L * scheme.motions, paths)
    ends = accumulate(map(len, scheme.draws_of_groups), initial=0)
    return [whole[first:last] for first, last in pairwise(ends)]
