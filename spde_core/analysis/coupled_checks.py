"""The first batch of a convergence study: its replay, its accuracy and its reference's error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NoReturn

import numpy as np

from spde_core.analysis.accuracy import Visits
from spde_core.analysis.coupling import Coupling, Moment
from spde_core.analysis.failures import FailureWatch, overflow
from spde_core.analysis.first_batch import Inspection
from spde_core.analysis.reference_error import ReferenceError, ReferenceProbes
from spde_core.analysis.replay import Replay, relative_misfit, watched_paths
from spde_core.arrays import Array
from spde_core.scheme.problem import Problem


@dataclass(frozen=True)
class CoupledInspection:
    schemes: list[Inspection]
    """The reference's, then each member's."""
    sizes: list[float]
    """For each of the three errors, the size of what it is an error of."""
    reference_errors: list[ReferenceError]
    """For the two strong errors."""


class _CoupledReplay:
    """Every scheme against its definition on one Brownian motion of our own, and the distances."""

    def __init__(self, problems: Sequence[Problem], seed: np.random.SeedSequence, paths: int):
        self._problems, self._paths, self._watched = problems, paths, watched_paths(paths)
        self._generator = np.random.Generator(np.random.SFC64(seed))
        self._motion = np.zeros((problems[0].scheme.L, len(self._watched)))
        self._at_start = [np.zeros_like(self._motion) for _ in problems]
        self.replays = [
            Replay(problem, paths, partial(self._increments, index))
            for index, problem in enumerate(problems)
        ]
        self.visits = list(map(Visits, problems))
        self._integrals, self._squares = np.zeros((2, len(problems), len(self._watched)))
        self._measure()

    def see(self, moment: Moment) -> None:
        self._integrals += moment.length * self._squares
        draws = self._generator.standard_normal((len(self._motion), self._paths))
        self._motion += math.sqrt(moment.length) * draws[:, self._watched]
        for index, step in moment.moved.items():
            if index < len(self.replays):
                self.replays[index].see(step)
                self.visits[index].see(step)
        self._measure()

    def sizes(self) -> Array:
        """The reference's squared norm at the end and integrated, as (2, watched path)."""
        return np.array([self._squares[0], self._integrals[0]])

    def misfits(self, samples: Array, values: Array) -> list[float]:
        """For each scheme, given the run's samples and the functional of the replayed states."""
        literal = np.array([self._squares[1:], self._integrals[1:], values[0] - values[1:]])
        sizes = abs(literal) + np.array([*(1e-12 * self.sizes()), abs(values[0])])[:, None]
        ours = samples[self._watched].transpose(1, 2, 0)
        of_samples = (
            relative_misfit(*(a[:, i] for a in (ours, literal, sizes)))
            for i in range(len(values) - 1)
        )
        return list(map(max, [replay.misfit for replay in self.replays], [0.0, *of_samples]))

    def _measure(self) -> None:
        fine = self.replays[0].state
        self._squares[0] = (fine**2).sum(axis=0)
        for index, replay in enumerate(self.replays[1:], start=1):
            difference = fine.copy()
            difference[: len(replay.state)] -= replay.state
            self._squares[index] = (difference**2).sum(axis=0)

    def _increments(self, index: int, group: int, length: float) -> Array:
        levels, at_start = self._problems[index].scheme.groups[group], self._at_start[index]
        change: Array = self._motion[levels] - at_start[levels]
        at_start[levels] = self._motion[levels]
        return change


def inspected_coupling(
    coupling: Coupling, seed: np.random.SeedSequence, paths: int
) -> tuple[Array, Array, CoupledInspection]:
    """What `Coupling.run` gives, and what the checks found on the way."""
    problems = coupling.problems
    with np.errstate(all="ignore"):
        replay, probes = _CoupledReplay(problems, seed, paths), ReferenceProbes(problems, paths)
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


def explain_coupled_failure(
    coupling: Coupling, seed: np.random.SeedSequence, paths: int, path: int
) -> NoReturn:
    class Watches:
        each = tuple(
            FailureWatch(p, path, f", with J = {p.scheme.J} and {p.scheme.steps.max()} steps")
            for p in coupling.problems
        )

        def see(self, moment: Moment) -> None:
            for index, step in moment.moved.items():
                self.each[index].see(step)

    samples, _ = coupling.run(seed, paths, [Watches()])
    if np.isfinite(samples[path, :2]).all():
        raise coupling.functional.failure()
    raise overflow()
