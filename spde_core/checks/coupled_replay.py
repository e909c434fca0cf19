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
    """The findings on the first batch of a convergence study."""

    schemes: list[Inspection]
    """The inspection of the reference, and then that of each member."""
    sizes: list[float]
    """For each of the three errors, the size of what it is an error of."""
    reference_errors: list[ReferenceError]
    """The reference's own error, for the final and for the integrated error."""
    step_effects: list[list[StepEffect]]
    """The effect of longer steps, for each series and each of those two errors."""
    weak_reference_error: WeakReferenceError | None


class SharedReplay:
    """Checks every scheme against its definition, on one Brownian motion that it draws itself."""

    def __init__(self, ensemble: Ensemble, seed: np.random.SeedSequence, paths: int) -> None:
        problems, self._rates = ensemble.problems, ensemble.rates
        self._problems, self._paths, self._watched = problems, paths, watched_paths(paths)
        self._generator = normal_generator(seed)
        self._places = ensemble.places
        self._second_generator = normal_generator(substream(seed, Substream.CONVOLUTIONS))
        self._open = np.zeros((len(problems), ensemble.motions, len(self._watched)))
        """For each scheme, what each level's open step has gathered so far."""
        self._convolves = np.array([problem.scheme.takes_convolutions for problem in problems])
        starts = initial_states(problems, seed, paths)
        self.replays = [
            Replay(problem, starts[index], partial(self._increments, index))
            for index, problem in enumerate(problems)
        ]
        self._visits = list(map(Visits, problems))

    def see(self, node: SharedNode) -> None:
        """Draw the increments up to this node, and replay the schemes that step to it."""
        draws = self._generator.standard_normal((len(self._open[0]), self._paths))
        increments = math.sqrt(node.length) * draws[:, self._watched]
        if self._rates is None:
            self._open += increments
        else:
            # Given its increment, a step's stochastic convolution has an independent normal rest.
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
        """Return the inspection of the scheme with this index.

        `misfit` is that of the results which were made from it, and `final` is its last state.
        """
        misfit, visits = max(misfit, self.replays[index].misfit), self._visits[index].kept
        inspection = Inspection.of(self._problems[index], misfit, visits, np.zeros(1))
        errors = [
            error
            for functional in functionals
            for error in functional.quadrature_errors(final).values()
        ]
        if errors:
            inspection.quadrature_errors["functional"] = float(np.max(errors))
        return inspection

    def _increments(self, index: int, group: int, length: float) -> Array:
        """Close a group's step in one scheme, and return what it has gathered."""
        scheme, gathered = self._problems[index].scheme, self._open[index]
        levels = scheme.draws_of(self._places[index][scheme.groups[group]])
        change = gathered[levels]
        gathered[levels] = 0
        if self._rates is not None and self._convolves[index]:
            change /= np.sqrt(phi_1(2 * length * self._rates[levels, None]))
        return np.asarray(change)


class _CoupledReplay(SharedReplay):
    """Replays the schemes, and also measures their distances from the reference afresh."""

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
        """Return the reference's squared norm at the end and integrated, as (2, watched path)."""
        return np.array([self._squares[0], self._integrals[0]])

    def misfits(self, samples: Array, values: Array) -> list[float]:
        """Compare each member's `samples` with ours. `values` has φ of the replayed states."""
        peaks = self._peaks.samples()
        literal = np.array(
            [self._squares[1:], self._integrals[1:], values[0] - values[1:], values[1:], *peaks]
        )
        rounding = 1e-12 * self.sizes()
        of_functional, of_peaks = abs(values[0]), 100 * rounding.sum(axis=0)
        floors = [*rounding, of_functional, of_functional, *(of_peaks for _ in peaks)]
        sizes = abs(literal) + np.array(floors)[:, None]
        ours = samples[self._watched, : len(literal)].transpose(1, 2, 0)
        return [
            relative_misfit(ours[:, member], literal[:, member], sizes[:, member])
            for member in range(len(values) - 1)
        ]

    def _measure(self, moved: Sequence[int]) -> None:
        """Update the squared distances, after the schemes with these indices have moved."""
        states = [replay.state for replay in self.replays]
        self._peaks.measure(states, moved)
        fine, *members = map(self._coupling.norm.coordinates, self._coupling.embedded(states))
        # The first is the reference's own norm.
        self._squares = ((fine - np.array([0 * fine, *members])) ** 2).sum(axis=1)


def inspected_coupling(
    coupling: Coupling, series: Sequence[Sequence[int]], seed: np.random.SeedSequence, paths: int
) -> tuple[Array, Array, CoupledInspection]:
    """Run a batch as `Coupling.run` does, and also return what the checks found on the way.

    `series` has the members of each series, from the coarsest to the finest.
    """
    replay, functional = _CoupledReplay(coupling, seed, paths), coupling.functional
    probes = ReferenceProbes(coupling, series, seed, paths)
    longer = LongerSteps(coupling, series, probes.guests, seed, paths)
    guests = [*probes.guests, *longer.guests]
    samples, first_draws = coupling.run(seed, paths, [replay, probes, longer], guests)
    finals = coupling.embedded([of_scheme.state for of_scheme in replay.replays])
    values = np.array(list(map(functional.literal, finals)))
    schemes = [
        replay.inspection(index, misfit, [functional], finals[index])
        for index, misfit in enumerate([0.0, *replay.misfits(samples, values)])
    ]
    squares = np.vstack([replay.sizes(), values[:1] ** 2])
    sizes = [math.sqrt(row[np.isfinite(row)].sum() / len(row)) for row in squares]
    inspection = CoupledInspection(
        schemes, sizes, probes.errors(samples), longer.effects(samples), probes.weak_error()
    )
    return samples, first_draws, inspection
