"""Sources of Brownian increments. The stepper asks for a span's increments when it ends."""

import hashlib
import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING

import numpy as np

from spde_core.arrays import Array, Indices, aligned_array, as_rows
from spde_core.kernels import fastest
from spde_core.kernels.normal_draws import normal_source
from spde_core.kernels.row_updates import add_scaled_rows, scale_and_add_rows, take_change
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.integrators.base import LinearIntegrator, mean_decay, spread_of_decay
from spde_core.scheme.timeline import LevelStep

if TYPE_CHECKING:
    from spde_core.scheme.problem import Problem

Increments = Callable[[LevelStep], Array]
"""Returns (draw of the span's group, path). The caller may overwrite that array, and so may the
call for the group's next span."""


def stream(seed: int, problem: "Problem", batch: int) -> np.random.SeedSequence:
    """An independent stream for each seed, scheme and batch, whatever else is run."""
    return np.random.SeedSequence(seed, spawn_key=(stream_key(problem), batch))


def stream_key(problem: "Problem") -> int:
    """The text that is hashed must never change, or a seed would give other paths."""
    grid = problem.scheme.grid
    spelt = f"Grid(kind={grid.kind!r}, c_disc={grid.c_disc!r}, seed={grid.seed!r})"
    spelt += grid.label if grid.formula else ""
    text = f"({problem.space.size}, {problem.scheme.steps_in_brief}, {spelt})"
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:16])


class Drawn:
    """Increments from a random stream."""

    first_draws: Array
    """The first normal draw of each path: equal values betray a stream that is used twice."""

    def __init__(self, seed: np.random.SeedSequence, scheme: Discretisation, paths: int) -> None:
        self._fill, self.first_draws = fastest(normal_source)(seed), np.empty(0)
        self._draws = _by_group(scheme, paths)

    def __call__(self, span: LevelStep) -> Array:
        draws = self._draws[span.group]
        self._fill(draws, math.sqrt(span.length))
        if not len(self.first_draws):
            self.first_draws = draws[0] / math.sqrt(span.length)
        return draws


def _by_group(scheme: Discretisation, paths: int) -> list[Array]:
    """An array (draw, path) for each group."""
    whole = aligned_array(scheme.L * scheme.motions, paths)
    ends = accumulate((len(own) * scheme.motions for own in scheme.groups), initial=0)
    return [whole[first:last] for first, last in pairwise(ends)]


def leading(increments: Increments, paths: int) -> Increments:
    """The later paths of the batch repeat the first, so that they cannot fail by themselves."""

    def repeated(span: LevelStep) -> Array:
        draws = increments(span)
        draws[:, paths:] = draws[:, :1]
        return draws

    return repeated


def given(by_group: Sequence[Array]) -> Increments:
    """From an array (draw, path, step) per group."""
    return lambda span: by_group[span.group][:, :, span.number].copy()


def takes_convolutions(scheme: Discretisation) -> bool:
    return isinstance(scheme.integrator, LinearIntegrator) and scheme.integrator.takes_convolutions


def second_stream(seed: np.random.SeedSequence) -> np.random.SeedSequence:
    """For what a convolution has beyond its increment, which leaves the increments as they are."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, 1))


def probe_stream(seed: np.random.SeedSequence, number: int = 0) -> np.random.SeedSequence:
    """For each independent sample of the integrand of RHS."""
    key = (*seed.spawn_key, 3, *[number] * bool(number))
    return np.random.SeedSequence(seed.entropy, spawn_key=key)


def initial_states(
    problems: Sequence["Problem"], seed: np.random.SeedSequence, paths: int
) -> list[Array]:
    """The first problem's modes hold the others', and a mode has the same random part in all."""
    states, modes = [own.mean_start(paths) for own in problems], problems[0].space.modes
    if problems[0].equation.initial_deviations:
        own_stream = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, 4))
        generator = np.random.Generator(np.random.SFC64(own_stream))
        draws = generator.standard_normal((problems[0].components, len(modes), paths))
        for problem, state in zip(problems, states, strict=True):
            own = draws[:, np.minimum(np.searchsorted(modes, problem.space.modes), len(modes) - 1)]
            state += problem.initial_deviations[:, None] * own.reshape(-1, paths)
    return states


def initial_state_for_given(problem: "Problem", seed: int, paths: range) -> Array:
    """With increments that the user gives, a path's mode starts alike in every scheme."""
    state, modes = problem.mean_start(len(paths)), problem.space.modes
    for column, path in enumerate(paths if problem.equation.initial_deviations else ()):
        bits = np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(path,)))
        draws = np.random.Generator(bits).standard_normal((modes[-1] + 1, problem.components))
        state[:, column] += problem.initial_deviations * draws[modes].T.ravel()
    return state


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
        self, seed: np.random.SeedSequence, motions: int, paths: int, rates: Array | None = None
    ) -> None:
        self._fill = fastest(normal_source)(seed)
        self._values = aligned_array(motions, paths)
        self.first_draws: Array = np.empty(0)
        self._rates = rates
        if rates is not None:
            self._fill_rest = fastest(normal_source)(second_stream(seed))
            self._draws, self._convolutions = aligned_array(2, motions, paths)

    def advance(self, length: float) -> None:
        deviation = math.sqrt(length)
        if self._rates is None:
            self._fill(self._values, deviation, add=True)
        else:
            z = self._rates * length
            self._fill(self._draws, deviation)
            self._values += self._draws
            fastest(scale_and_add_rows)(self._convolutions, np.exp(-z), self._draws, mean_decay(z))
            self._fill_rest(self._draws, deviation)
            fastest(add_scaled_rows)(self._convolutions, self._draws, np.sqrt(spread_of_decay(z)))
        if not len(self.first_draws):
            self.first_draws = self._values[0] / deviation

    def increments_for(self, scheme: Discretisation, places: Indices) -> Increments:
        """`places` says which of the shared levels each of its own is."""
        rows = [as_rows(scheme.draws_of(places[levels])) for levels in scheme.groups]
        paths = self._values.shape[1]
        take = fastest(take_change)
        starts = _by_group(scheme, paths)
        changes = _by_group(scheme, paths)

        def increments(span: LevelStep) -> Array:
            group = span.group
            take(self._values[rows[group]], starts[group], changes[group])
            return changes[group]

        def convolutions(span: LevelStep) -> Array:
            assert self._rates is not None
            levels = rows[span.group]
            z = self._rates[levels, None] * span.length
            change = self._convolutions[levels] - np.exp(-z) * starts[span.group]
            starts[span.group][:] = self._convolutions[levels]
            return np.asarray(change / np.sqrt(mean_decay(2 * z)))

        return convolutions if takes_convolutions(scheme) else increments
