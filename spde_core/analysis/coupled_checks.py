"""The first batch of a convergence study: its replay, its accuracy and its reference's error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NoReturn

import numpy as np

from spde_core.analysis.accuracy import Visits
from spde_core.analysis.coupling import Coupling, Moment, convolution_rates
from spde_core.analysis.failures import FailureWatch, overflow
from spde_core.analysis.first_batch import Inspection
from spde_core.analysis.peaks import Peaks
from spde_core.analysis.reference_error import ReferenceError, ReferenceProbes
from spde_core.analysis.replay import Replay, relative_misfit, watched_paths
from spde_core.arrays import Array
from spde_core.scheme.brownian import second_stream, takes_convolutions
from spde_core.scheme.integrators.base import mean_decay, spread_of_decay
from spde_core.scheme.problem import Problem


@dataclass(frozen=True)
class CoupledInspection:
    schemes: list[Inspection]
    """The reference's, then each member's."""
    sizes: list[float]
    """For each of the three errors, the size of what it is an error of."""
    reference_errors: list[ReferenceError]
    """For the two strong errors."""


class SharedReplay:
    """Every scheme against its definition, on one Brownian motion of our own."""

    def __init__(
        self, problems: Sequence[Problem], seed: np.random.SeedSequence, paths: int
    ) -> None:
        self._rates = convolution_rates(problems)
        self._problems, self._paths, self._watched = problems, paths, watched_paths(paths)
        self._generator = np.random.Generator(np.random.SFC64(seed))
        shape = (problems[0].scheme.L, len(self._watched))
        self._second_generator = np.random.Generator(np.random.SFC64(second_stream(seed)))
        self._open = np.zeros((len(problems), *shape))
        """For each scheme, what each level's open step has gathered so far."""
        self._convolves = np.array([takes_convolutions(own.scheme) for own in problems])
        self.replays = [
            Replay(problem, paths, partial(self._increments, index))
            for index, problem in enumerate(problems)
        ]
        self.visits = list(map(Visits, problems))

    def see(self, moment: Moment) -> None:
        draws = self._generator.standard_normal((len(self._open[0]), self._paths))
        increments = math.sqrt(moment.length) * draws[:, self._watched]
        if self._rates is None:
            self._open += increments
        else:
            z = self._rates[:, None] * moment.length
            rest = self._second_generator.standard_normal(draws.shape)[:, self._watched]
            convolutions = (
                mean_decay(z) * increments + np.sqrt(moment.length * spread_of_decay(z)) * rest
            )
            self._open[self._convolves] = np.exp(-z) * self._open[self._convolves] + convolutions
            self._open[~self._convolves] += increments
        for index, step in moment.moved.items():
            if index < len(self.replays):
                self.replays[index].see(step)
                self.visits[index].see(step)

    def _increments(self, index: int, group: int, length: float) -> Array:
        scheme, gathered = self._problems[index].scheme, self._open[index]
        levels = scheme.groups[group]
        change, gathered[levels] = gathered[levels], 0
        if self._rates is not None and self._convolves[index]:
            change /= np.sqrt(mean_decay(2 * length * self._rates[levels, None]))
        return np.asarray(change)


class _CoupledReplay(SharedReplay):
    """The distances between the schemes too."""

    def __init__(self, coupling: Coupling, seed: np.random.SeedSequence, paths: int) -> None:
        super().__init__(problems := coupling.problems, seed, paths)
        self._integrals, self._squares = np.zeros((2, len(problems), len(self._watched)))
        self._held = np.zeros((len(problems), *self.replays[0].state.shape))
        """The members' states. The first stays 0, so that its distance is the reference's norm."""
        self._peaks = Peaks(problems, coupling.errors, len(self._watched), plain=True)
        self._measure(range(len(problems)))

    def see(self, moment: Moment) -> None:
        self._integrals += moment.length * self._squares
        super().see(moment)
        self._measure(list(moment.moved))

    def sizes(self) -> Array:
        """The reference's squared norm at the end and integrated, as (2, watched path)."""
        return np.array([self._squares[0], self._integrals[0]])

    def misfits(self, samples: Array, values: Array) -> list[float]:
        """For each scheme, given the run's samples and the functional of the replayed states."""
        peaks = self._peaks.samples()
        literal = np.array(
            [self._squares[1:], self._integrals[1:], values[0] - values[1:], values[1:], *peaks]
        )
        rounding = 1e-12 * self.sizes()
        floors = [*rounding, *[abs(values[0])] * 2, *[100 * rounding.sum(axis=0)] * len(peaks)]
        sizes = abs(literal) + np.array(floors)[:, None]
        ours = samples[self._watched].transpose(1, 2, 0)
        of_samples = (
            relative_misfit(*(a[:, i] for a in (ours, literal, sizes)))
            for i in range(len(values) - 1)
        )
        return list(map(max, [replay.misfit for replay in self.replays], [0.0, *of_samples]))

    def _measure(self, moved: Sequence[int]) -> None:
        self._peaks.measure([replay.state for replay in self.replays], moved)
        fine = self.replays[0].state
        for index in moved:
            if 0 < index < len(self.replays):
                self._held[index, : len(self.replays[index].state)] = self.replays[index].state
        self._squares = ((fine - self._held) ** 2).sum(axis=1)


def inspected_coupling(
    coupling: Coupling, series: Sequence[Sequence[int]], seed: np.random.SeedSequence, paths: int
) -> tuple[Array, Array, CoupledInspection]:
    """What `Coupling.run` gives, and what the checks found on the way.

    `series` has the members of each series, from the coarsest to the finest.
    """
    problems = coupling.problems
    with np.errstate(all="ignore"):
        replay, probes = (
            _CoupledReplay(coupling, seed, paths),
            ReferenceProbes(problems, series, paths),
        )
        samples, first_draws = coupling.run(seed, paths, [replay, probes], probes.guests)
        finals = [own.state for own in replay.replays]
        values = np.array([coupling.functional.literal(state) for state in finals])
        schemes = []
        for problem, misfit, visits, final in zip(
            problems, replay.misfits(samples, values), replay.visits, finals, strict=True
        ):
            found = Inspection.of(problem, misfit, visits.kept, np.zeros(1))
            errors = found.quadrature_errors | coupling.functional.quadrature_errors(final)
            schemes.append(replace(found, quadrature_errors=errors))
        squares = np.vstack([replay.sizes(), values[:1] ** 2])
        sizes = [math.sqrt(row[np.isfinite(row)].sum() / len(row)) for row in squares]
        return samples, first_draws, CoupledInspection(schemes, sizes, probes.errors(samples))


class FailureWatches:
    def __init__(self, problems: Sequence[Problem], path: int) -> None:
        self._watches = [
            FailureWatch(own, path, f", with J = {own.scheme.J} and {own.scheme.steps.max()} steps")
            for own in problems
        ]

    def see(self, moment: Moment) -> None:
        for index, step in moment.moved.items():
            self._watches[index].see(step)


def explain_coupled_failure(
    coupling: Coupling, seed: np.random.SeedSequence, paths: int, path: int
) -> NoReturn:
    samples, _ = coupling.run(seed, paths, [FailureWatches(coupling.problems, path)])
    if np.isfinite(samples[path, :2]).all():
        raise coupling.functional.failure()
    raise overflow()
