"""A level's scheme and the one before it on the same Brownian paths, and their functionals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np

from spde_core.analysis.coupled_checks import FailureWatches, SharedReplay
from spde_core.analysis.coupling import Observer, convolution_rates, moments, shared_ticks
from spde_core.analysis.failures import overflow
from spde_core.analysis.first_batch import Inspection
from spde_core.analysis.functionals import Source, make_functional
from spde_core.analysis.replay import relative_misfit, watched_paths
from spde_core.arrays import Array
from spde_core.scheme.brownian import SharedMotion
from spde_core.scheme.problem import Problem


class LevelPair:
    """`problems` are the fine scheme and the coarse one, which level 0 lacks."""

    def __init__(self, problems: Sequence[Problem], functionals: Sequence[Source]) -> None:
        self._problems, self._ticks = problems, shared_ticks(problems)
        # Each scheme has its own quadrature of φ, so that it is the same on both of its levels.
        self._functionals = [
            [make_functional(own.equation, source, own.scheme.J) for source in functionals]
            for own in problems
        ]

    def run(
        self, seed: np.random.SeedSequence, paths: int, observers: Sequence[Observer] = ()
    ) -> tuple[Array, Array]:
        """φ as (path, scheme, functional), and the first draws."""
        rates = convolution_rates(self._problems)
        motion = SharedMotion(seed, self._problems[0].scheme.L, paths, rates)
        with np.errstate(all="ignore"):
            for moment in moments(self._problems, self._ticks(), motion, paths):
                for observer in observers:
                    observer.see(moment)
            values = np.array(
                [
                    # A bounded φ must not hide a path that has failed.
                    [functional(state) + 0 * state.sum(axis=0) for functional in own]
                    for own, state in zip(self._functionals, moment.states, strict=True)
                ]
            )
        return values.transpose(2, 0, 1), motion.first_draws

    def inspected_run(
        self, seed: np.random.SeedSequence, paths: int
    ) -> tuple[Array, Array, list[Inspection]]:
        with np.errstate(all="ignore"):
            shared = SharedReplay(self._problems, seed, paths)
            values, first_draws = self.run(seed, paths, [shared])
            found = [
                self._inspection(shared, index, values[watched_paths(paths), index].T)
                for index in range(len(self._problems))
            ]
        return values, first_draws, found

    def explain_failure(self, seed: np.random.SeedSequence, paths: int, path: int) -> NoReturn:
        values, _ = self.run(seed, paths, [FailureWatches(self._problems, path)])
        for scheme, index in np.argwhere(~np.isfinite(values[path])):
            raise self._functionals[scheme][index].failure()
        raise overflow()

    def _inspection(self, shared: SharedReplay, index: int, values: Array) -> Inspection:
        replay, functionals = shared.replays[index], self._functionals[index]
        literal = np.array([functional.literal(replay.state) for functional in functionals])
        size = abs(literal) + 1e-4 * np.linalg.norm(replay.state, axis=0)
        misfit = max(replay.misfit, relative_misfit(values, literal, size))
        found = Inspection.of(self._problems[index], misfit, shared.visits[index].kept, np.zeros(1))
        errors = [e for own in functionals for e in own.quadrature_errors(replay.state).values()]
        of_functionals = {"functional": max(errors)} if errors else {}
        return replace(found, quadrature_errors=found.quadrature_errors | of_functionals)
