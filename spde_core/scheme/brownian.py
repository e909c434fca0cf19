"""Sources of Brownian increments. The stepper asks for a span's increments when it ends."""

import hashlib
import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import numpy as np

from spde_core import kernels
from spde_core.arrays import Array, aligned_array, as_rows
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.integrators.base import LinearIntegrator, mean_decay, spread_of_decay
from spde_core.scheme.timeline import Span

Increments = Callable[[Span], Array]
"""Returns (level of the span's group, path). The caller may overwrite that array, and so may the
call for the group's next span."""


def stream(seed: int, scheme: Discretisation, batch: int) -> np.random.SeedSequence:
    """An independent stream for each seed, scheme and batch, whatever else is run."""
    return np.random.SeedSequence(seed, spawn_key=(stream_key(scheme), batch))


def stream_key(scheme: Discretisation) -> int:
    """The text that is hashed must never change, or a seed would give other paths."""
    grid = scheme.grid
    spelt = f"Grid(kind={grid.kind!r}, c_disc={grid.c_disc!r}, seed={grid.seed!r})"
    spelt += grid.label if grid.formula else ""
    text = f"({scheme.J}, {scheme.steps.tolist()}, {spelt})"
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:16])


class Drawn:
    """Increments from a random stream."""

    first_draws: Array
    """The first normal draw of each path: equal values betray a stream that is used twice."""

    def __init__(self, seed: np.random.SeedSequence, scheme: Discretisation, paths: int) -> None:
        self._fill, self.first_draws = kernels.active().normal_source(seed), np.empty(0)
        self._draws = _by_group(scheme, paths)

    def __call__(self, span: Span) -> Array:
        draws = self._draws[span.group]
        self._fill(draws, math.sqrt(span.length))
        if not len(self.first_draws):
            self.first_draws = draws[0] / math.sqrt(span.length)
        return draws


def _by_group(scheme: Discretisation, paths: int) -> list[Array]:
    """An array (level, path) for each group."""
    whole, ends = aligned_array(scheme.L, paths), accumulate(map(len, scheme.groups), initial=0)
    return [whole[first:last] for first, last in pairwise(ends)]


def drawn(seed: np.random.SeedSequence, scheme: Discretisation, paths: int) -> Drawn:
    return Drawn(seed, scheme, paths)


def leading(increments: Increments, paths: int) -> Increments:
    """The later paths of the batch repeat the first, so that they cannot fail by themselves."""

    def repeated(span: Span) -> Array:
        draws = increments(span)
        draws[:, paths:] = draws[:, :1]
        return draws

    return repeated


def given(levels: Sequence[Array], scheme: Discretisation) -> Increments:
    """From an array (path, step) per level."""
    by_group = [np.array([levels[level].T for level in group]) for group in scheme.groups]
    return lambda span: by_group[span.group][:, span.number].copy()


def takes_convolutions(scheme: Discretisation) -> bool:
    return isinstance(scheme.integrator, LinearIntegrator) and scheme.integrator.takes_convolutions


def second_stream(seed: np.random.SeedSequence) -> np.random.SeedSequence:
    """For what a convolution has beyond its increment, which leaves the increments as they are."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, 1))


def level_stream(seed: np.random.SeedSequence, level: int) -> np.random.SeedSequence:
    """For a level of a multilevel estimate, apart from all others and from any other study."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, 2, level))


class SharedMotion:
    """β_1, …, β_L at the present time, for several schemes that advance together.

    The motions move through the union of all the schemes' nodes, so every increment is exact on
    grids that do not nest. Only the values at the start of each open span are kept. With `rates`,
    the convolutions ∫_0^t e^{−λ_ℓ(t − r)} dβ_ℓ(r) are drawn jointly with them.
    """

    def __init__(
        self, seed: np.random.SeedSequence, levels: int, paths: int, rates: Array | None = None
    ) -> None:
        self._fill = kernels.active().normal_source(seed)
        self._values = aligned_array(levels, paths)
        self.first_draws: Array = np.empty(0)
        self._rates = rates
        if rates is not None:
            self._fill_rest = kernels.active().normal_source(second_stream(seed))
            self._draws, self._convolutions = aligned_array(2, levels, paths)

    def advance(self, length: float) -> None:
        deviation = math.sqrt(length)
        if self._rates is None:
            self._fill(self._values, deviation, add=True)
        else:
            loops, z = kernels.active(), self._rates * length
            self._fill(self._draws, deviation)
            self._values += self._draws
            loops.scale_and_add_rows(self._convolutions, np.exp(-z), self._draws, mean_decay(z))
            self._fill_rest(self._draws, deviation)
            loops.add_scaled_rows(self._convolutions, self._draws, np.sqrt(spread_of_decay(z)))
        if not len(self.first_draws):
            self.first_draws = self._values[0] / deviation

    def increments_for(self, scheme: Discretisation) -> Increments:
        rows = [as_rows(levels) for levels in scheme.groups]
        at_start = aligned_array(scheme.L, self._values.shape[1])
        take_change, changes = kernels.active().take_change, _by_group(scheme, at_start.shape[1])
        views = [
            (self._values[own], at_start[own], change) if isinstance(own, slice) else None
            for own, change in zip(rows, changes, strict=True)
        ]

        def increments(span: Span) -> Array:
            if arrays := views[span.group]:
                take_change(*arrays)
                return changes[span.group]
            levels = rows[span.group]
            change = self._values[levels] - at_start[levels]
            at_start[levels] = self._values[levels]
            return change

        def convolutions(span: Span) -> Array:
            assert self._rates is not None
            levels = rows[span.group]
            z = self._rates[levels, None] * span.length
            change = self._convolutions[levels] - np.exp(-z) * at_start[levels]
            at_start[levels] = self._convolutions[levels]
            return np.asarray(change / np.sqrt(mean_decay(2 * z)))

        return convolutions if takes_convolutions(scheme) else increments
