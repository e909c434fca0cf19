"""The replay of several schemes on the same paths, and of the distances between them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from spde_core.arrays import Array
from spde_core.checks.accuracy import Visits
from spde_core.checks.inspection import Inspection
from spde_core.checks.replay import Replay, relative_misfit, watched_paths
from spde_core.conventions import Substream, normal_generator, substream
from spde_core.observers.coupling import Coupling
from spde_core.observers.ensemble import Ensemble, SharedNode
from spde_core.observers.functionals import Functional
from spde_core.observers.longer_steps import LongerSteps, StepEffect
from spde_core.observers.peaks import Peaks
from spde_core.observers.reference_error import ReferenceError, ReferenceProbes, WeakReferenceError
from spde_core.scheme.integrators.base import phi_1, variance_of_decay
from spde_core.scheme.problem import initial_states


@dataclass(frozen=True)
class CoupledInspection:
    schemes: list[Inspection]
    """The reference's, then each member's."""
    sizes: list[float]
    """For each of the three errors, the size of what it is an error of."""
    reference_errors: list[ReferenceError]
    """For the two strong errors."""
    step_effects: list[list[StepEffect]]
    """For each series, and the two strong errors."""
    weak_reference_error: WeakReferenceError | None


class SharedReplay:
    """Every scheme against its definition, on one Brownian motion of our own."""

    def __init__(self, ensemble: Ensemble, seed: np.random.SeedSequence, paths: int) -> None:
        problems, self._rates = ensemble.problems, ensemble.rates
        self._problems, self._paths, self._watched = problems, paths, watched_paths(paths)
        self._generator = normal_generator(seed)
        self._places, shape = ensemble.places, (ensemble.motions, len(self._watched))
        self._second_generator = normal_generator(substream(seed, Substream.CONVOLUTIONS))
        self._open = np.zeros((len(problems), *shape))
        """For each scheme, what each level's open step has gathered so far."""
        self._convolves = np.array([own.scheme.takes_convolutions for own in problems])
        starts = initial_states(problems, seed, paths)
        self.replays = [
            Replay(problem, starts[index], partial(self._increments, index))
            for index, problem in enumerate(problems)
        ]
        self._visits = list(map(Visits, problems))

    def see(self, node: SharedNode) -> None:
        draws = self._generator.standard_normal((len(self._open[0]), self._paths))
        increments = math.sqrt(node.length) * draws[:, self._watched]
        if self._rates is None:
            self._open += increments
        else:
            z = self._rates[:, None] * node.length
            rest = self._second_generator.standard_normal(draws.shape)[:, self._watched]
            convolutions = (
                phi_1(z) * increments + np.sqrt(node.length * variance_of_decay(z)) * rest
            )
            self._open[self._convolves] = np.exp(-z) * self._open[self._convolves] + convolutions
            self._open[~self._convolves] += increments
        for index, step in node.moved.items():
            if index < len(self.replays):
                self.replays[index].see(step)
                self._visits[index].see(step)

    def inspection(
        self, index: int, misfit: float, functionals: Sequence[Functional], final: Array
    ) -> Inspection:
        """Of one scheme, given the misfit of what was made from it and its final state."""
        misfit, visits = max(misfit, self.replays[index].misfit), self._visits[index].kept
        found = Inspection.of(self._problems[index], misfit, visits, np.zeros(1))
        if errors := [e for own in functionals for e in own.quadrature_errors(final).values()]:
            found.quadrature_errors["functional"] = float(np.max(errors))
        return found

    def _increments(self, index: int, group: int, length: float) -> Array:
        scheme, gathered = self._problems[index].scheme, self._open[index]
        levels = scheme.draws_of(self._places[index][scheme.groups[group]])
        change, gathered[levels] = gathered[levels], 0
        if self._rates is not None and self._convolves[index]:
            change /= np.sqrt(phi_1(2 * length * self._rates[levels, None]))
        return np.asarray(change)


class _CoupledReplay(SharedReplay):
    """The distances between the schemes too."""

    def __init__(self, coupling: Coupling, seed: np.random.SeedSequence, paths: int) -> None:
        super().__init__(coupling.ensemble, seed, paths)
        problems = coupling.problems
        self._integrals, self._squares = np.zeros((2, len(problems), len(self._watched)))
        starts = [replay.state for replay in self.replays]
        self._peaks = Peaks(coupling.norm, problems, starts, coupling.errors, plain=True)
        self._coupling = coupling
        self._measure([])

    def see(self, node: SharedNode) -> None:
        self._integrals += node.length * self._squares
        super().see(node)
        self._measure(list(node.moved))

    def sizes(self) -> Array:
        """The reference's squared norm at the end and integrated, as (2, watched path)."""
        return np.array([self._squares[0], self._integrals[0]])

    def misfits(self, samples: Array, values: Array) -> list[float]:
        """For each member, given the run's samples and the functional of the replayed states."""
        peaks = self._peaks.samples()
        literal = np.array(
            [self._squares[1:], self._integrals[1:], values[0] - values[1:], values[1:], *peaks]
        )
        rounding = 1e-12 * self.sizes()
        floors = [*rounding, *[abs(values[0])] * 2, *[100 * rounding.sum(axis=0)] * len(peaks)]
        sizes = abs(literal) + np.array(floors)[:, None]
        ours = samples[self._watched, : len(literal)].transpose(1, 2, 0)
        members = range(len(values) - 1)
        return [relative_misfit(*(a[:, i] for a in (ours, literal, sizes))) for i in members]

    def _measure(self, moved: Sequence[int]) -> None:
        states = [replay.state for replay in self.replays]
        self._peaks.measure(states, moved)
        fine, *members = map(self._coupling.norm.coordinates, self._coupling.embedded(states))
        # The first is the reference's own norm.
        self._squares = ((fine - np.array([0 * fine, *members])) ** 2).sum(axis=1)


def inspected_coupling(
    coupling: Coupling, series: Sequence[Sequence[int]], seed: np.random.SeedSequence, paths: int
) -> tuple[Array, Array, CoupledInspection]:
    """What `Coupling.run` gives, and what the checks found on the way.

    `series` has the members of each series, from the coarsest to the finest.
    """
    replay, functional = _CoupledReplay(coupling, seed, paths), coupling.functional
    probes = ReferenceProbes(coupling, series, seed, paths)
    longer = LongerSteps(coupling, series, probes.guests, seed, paths)
    guests = [*probes.guests, *longer.guests]
    samples, first_draws = coupling.run(seed, paths, [replay, probes, longer], guests)
    finals = coupling.embedded([own.state for own in replay.replays])
    values = np.array(list(map(functional.literal, finals)))
    schemes = [
        replay.inspection(index, misfit, [functional], finals[index])
        for index, misfit in enumerate([0.0, *replay.misfits(samples, values)])
    ]
    squares = np.vstack([replay.sizes(), values[:1] ** 2])
    sizes = [math.sqrt(row[np.isfinite(row)].sum() / len(row)) for row in squares]
    found = CoupledInspection(
        schemes, sizes, probes.errors(samples), longer.effects(samples), probes.weak_error()
    )
    return samples, first_draws, found
