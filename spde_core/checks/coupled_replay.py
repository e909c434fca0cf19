"""The replay of several schemes on the same paths, and of the distances between them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from spde_core.arrays import Array
from spde_core.checks.accuracy import Visits
from spde_core.checks.inspection import Inspection
from spde_core.checks.replay import Replay, relative_misfit, watched_paths
from spde_core.conventions import Substream, normal_generator, substream
from spde_core.observers.coupling import Coupling
from spde_core.observers.ensemble import Ensemble, Observer, SharedNode
from spde_core.observers.error_norm import ErrorNorm
from spde_core.observers.functional_values import FunctionalValues
from spde_core.observers.functionals import Functional
from spde_core.observers.longer_steps import LongerSteps, StepEffect
from spde_core.observers.measures import SAMPLES
from spde_core.observers.peaks import Peaks
from spde_core.observers.reference_error import ReferenceError, ReferenceProbes, WeakReferenceError
from spde_core.scheme.extra_draws import Batch, ExtraDraws, SchemeDraws
from spde_core.scheme.integrators.base import phi_1, variance_of_decay
from spde_core.scheme.problem import initial_states


@dataclass(frozen=True)
class CoupledInspection:
    """The findings on the first batch of a convergence study."""

    schemes: list[Inspection]
    """The inspection of each scheme that runs."""
    sizes_by_series: list[list[float]]
    """For each of the three errors, the size of what it is an error of."""
    norm_errors: list[float]
    """For each resolution, the relative error of the quadrature by which its errors are taken."""
    step_effects: list[list[StepEffect]] = field(default_factory=list)
    """The effect of longer steps, by series, for the final and for the integrated error."""
    reference_errors: list[ReferenceError] = field(default_factory=list)
    """The own error of a reference that all resolutions share, for each of those two errors."""
    weak_reference_error: WeakReferenceError | None = None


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
        self.motions = np.zeros(self._open.shape[1:])
        """The Brownian motions at the present time."""
        self._convolves = np.array([problem.scheme.takes_convolutions for problem in problems])
        starts = initial_states(problems, seed, paths)
        extra = ExtraDraws(ensemble.grid, Batch(seed, paths, self._watched, is_plain=True))
        self.replays = [
            Replay(
                problem, starts[index], partial(self._increments, index), SchemeDraws(extra, index)
            )
            for index, problem in enumerate(problems)
        ]
        self._visits = list(map(Visits, problems))

    @property
    def states(self) -> list[Array]:
        """The present output of each scheme, on the watched paths."""
        return [replay.output for replay in self.replays]

    def see(self, node: SharedNode) -> None:
        """Draw the increments up to this node, and replay the schemes that step to it."""
        draws = self._generator.standard_normal((len(self._open[0]), self._paths))
        increments = math.sqrt(node.length) * draws[:, self._watched]
        self.motions += increments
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
    """Replays the schemes, and also measures the distances within their pairs afresh."""

    def __init__(self, coupling: Coupling, seed: np.random.SeedSequence, paths: int) -> None:
        super().__init__(coupling.ensemble, seed, paths)
        self._coupling, starts = coupling, self.states
        self._integrals, self._squares = np.zeros((2, 2, len(coupling.pairs), len(self._watched)))
        """For each pair, the squared distance, and then the squared norm of the reference."""
        errors, average_from = coupling.measures.errors, coupling.measures.average_from
        plainly = partial(coupling.squared_distance, plain=True)
        self._peaks = Peaks(errors, coupling.problems, coupling.members, starts, plainly)
        self._weak = FunctionalValues(
            coupling.readings, coupling.problems, starts, average_from, is_literal=True
        )
        self._measure(range(len(starts)))

    def see(self, node: SharedNode) -> None:
        self._integrals += node.length * self._squares
        super().see(node)
        self._peaks.measure(self.states, node.moved)
        self._weak.measure(self.states, node.moved)
        self._measure(node.moved)

    def samples(self) -> Array:
        """Return what the run should have given, as (sample, pair, watched path)."""
        of_members, of_references = self._weak.values[self._coupling.readings_of_pairs]
        distances = self._squares[0], self._integrals[0]
        return np.array(
            [*distances, of_references - of_members, of_members, *self._peaks.samples()]
        )

    def sizes(self) -> Array:
        """Return the references' squared norms, final and integrated, and their functional."""
        values = self._weak.values[self._coupling.readings_of_pairs[1]]
        return np.array([self._squares[1], self._integrals[1], values])

    def _measure(self, moved: Iterable[int]) -> None:
        """Update the squared distances, after the schemes with these indices have moved."""
        coupling, states, moved = self._coupling, self.states, set(moved)

        @cache
        def coordinates(norm: ErrorNorm, scheme: int) -> Array:
            return norm.coordinates(norm.embedded(coupling.problems[scheme], states[scheme]))

        for place, (pair, norm) in enumerate(zip(coupling.pairs, coupling.norms, strict=True)):
            if not moved.isdisjoint(pair):
                member, reference = (coordinates(norm, scheme) for scheme in pair)
                self._squares[:, place] = norm.squared(np.array([reference - member, reference]))


def sample_misfits(
    samples: Array, literal: Array, sizes: Array, is_cancelled_alike: bool = True
) -> list[float]:
    """Return the misfit of each resolution's `samples` (path, sample, resolution) from a replay.

    `literal` has the replay's samples (sample, resolution, watched path), and `sizes` likewise
    the reference's squared norm at the end, that integrated, and its functional. Unless both
    take the same differences, an error carries the rounding of what it is a difference of.
    """
    rounding, of_functional = 1e-12 * sizes[:2], abs(sizes[2])
    if not is_cancelled_alike:
        rounding += 1e-3 * np.sqrt(literal[:2] * sizes[:2])
        of_functional += 1e-3 * (np.sqrt(sizes[0]) + sizes[0])
    of_peaks = [100 * rounding.sum(axis=0)] * (len(literal) - len(SAMPLES))
    scales = abs(literal) + np.array([*rounding, of_functional, of_functional, *of_peaks])
    ours = samples[watched_paths(len(samples)), : len(literal)].transpose(1, 2, 0)
    return [
        relative_misfit(ours[:, place], literal[:, place], scales[:, place])
        for place in range(literal.shape[1])
    ]


def sizes_by_series(sizes: Array, series: Sequence[Sequence[int]]) -> list[list[float]]:
    """Return the root mean squares of the `sizes` at the finest resolution of each series."""
    squares = np.array([*sizes[:2], sizes[2] ** 2])
    means = np.where(np.isfinite(squares), squares, 0).mean(axis=2)
    return [np.sqrt(means[:, places[-1]]).tolist() for places in series]


def inspected_coupling(
    coupling: Coupling,
    series: Sequence[Sequence[int]],
    seed: np.random.SeedSequence,
    paths: int,
    probes_the_reference: bool,
) -> tuple[Array, Array, CoupledInspection]:
    """Run a batch as `Coupling.run` does, and also return what the checks found on the way.

    `series` has the places of the pairs of each series, from the coarsest to the finest. A
    reference that all pairs share stands for the true solution, so its own error is probed.
    """
    replay = _CoupledReplay(coupling, seed, paths)
    probes = [ReferenceProbes(coupling, series, seed, paths)] if probes_the_reference else []
    guests = [guest for probe in probes for guest in probe.guests]
    longer = LongerSteps(coupling, series, guests, seed, paths)
    observers: list[Observer] = [replay, *probes, longer]
    samples, first_draws = coupling.run(seed, paths, observers, [*guests, *longer.guests])

    misfits = sample_misfits(samples, replay.samples(), replay.sizes())
    by_member = {pair.member: misfit for pair, misfit in zip(coupling.pairs, misfits, strict=True)}
    readings = {reading.scheme: reading for reading in coupling.readings}
    schemes = [
        replay.inspection(
            index,
            by_member.get(index, 0.0),
            [readings[index].functional],
            readings[index].embedded(state),
        )
        for index, state in enumerate(replay.states)
    ]
    inspection = CoupledInspection(
        schemes,
        sizes_by_series(replay.sizes(), series),
        [
            norm.accuracy(coupling.difference(place, replay.states))
            for place, norm in enumerate(coupling.norms)
        ],
        longer.effects(samples),
    )
    for probe in probes:
        errors, weak_error = probe.errors(samples), probe.weak_error()
        inspection = replace(inspection, reference_errors=errors, weak_reference_error=weak_error)
    return samples, first_draws, inspection
