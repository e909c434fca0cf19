"""One level of a multilevel estimate: φ of its scheme, and of the scheme before it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import SeedSequence

from spde_core.arrays import Array
from spde_core.checks.coupled_replay import SharedReplay
from spde_core.checks.inspection import as_stored
from spde_core.checks.replay import relative_misfit
from spde_core.conventions import Substream, batch_paths_of_a_level, substream
from spde_core.errors import PathOverflowError
from spde_core.observers.ensemble import Ensemble, Observer
from spde_core.observers.functionals import Functional, Source, make_functional
from spde_core.observers.switches import Switch
from spde_core.running.case import Case, CaseValues
from spde_core.scheme.fitted import FittedScheme
from spde_core.scheme.problem import Problem
from spde_core.studies.control import Control, control_run


@dataclass
class LevelCase(Case):
    """The paths of one level. `scheme` is the fine one, and level 0 has no `coarse` one."""

    coarse: FittedScheme | None
    functionals: tuple[Source, ...]

    kind = "level"

    @property
    def variables(self) -> Sequence[str]:
        schemes = ["fine", "coarse"] if self.coarse else ["fine"]
        if any(self.switches):
            return schemes + [f"{name}_outcomes" for name in schemes]
        return schemes

    @cached_property
    def switches(self) -> list[list[Switch]]:
        """The comparisons within each functional."""
        return [functional.switches for functional in self._functionals_on(self.problem)]

    @property
    def axis(self) -> tuple[str, Sequence[float]]:
        return "functional", range(len(self.functionals))

    @property
    def schemes(self) -> list[FittedScheme]:
        return [self.scheme, self.coarse] if self.coarse else [self.scheme]

    @cached_property
    def problems(self) -> list[Problem]:
        """The problems, all strict: a scheme must be the same on both of its levels."""
        return [Problem(self.equation, scheme, strict=True) for scheme in self.schemes]

    @cached_property
    def control(self) -> Control | None:
        end = self.problem.timeline.times[-1:]
        return control_run(self.problem, self.functionals, self.seed, end)

    @cached_property
    def cost(self) -> int:
        """The cost of one path's correction."""
        return sum(map(path_cost, self.problems))

    @cached_property
    def batch_paths(self) -> int:
        """The paths of a batch, which are few on a costly level. Seeded paths depend on it."""
        return batch_paths_of_a_level(self.problem.conventions.batch_paths, self.cost)

    def _stream(self, batch: int) -> SeedSequence:
        return substream(super()._stream(batch), Substream.MULTILEVEL, self.labels["level"])

    def _functionals_on(self, problem: Problem) -> list[Functional]:
        return [
            make_functional(problem.equation, source, problem.spaces) for source in self.functionals
        ]

    @cached_property
    def _pair(self) -> tuple[Ensemble, list[list[Functional]]]:
        """The schemes on shared paths, and the functionals of each.

        Each scheme has its own quadrature of φ, so that φ too is the same on both of its levels.
        """
        return Ensemble(self.problems), list(map(self._functionals_on, self.problems))

    def _run(self, seed: SeedSequence, observers: Sequence[Observer]) -> tuple[Array, Array]:
        ensemble, by_scheme = self._pair
        states, first_draws = ensemble.run(seed, self.batch_paths, observers)
        values, outcomes = [], []
        for problem, functionals, state in zip(self.problems, by_scheme, states, strict=True):
            final = problem.spaces.interpolated(state)
            # This is NaN on a path that has failed, which a bounded φ must not hide.
            zero = 0 * final.sum(axis=0)
            values.append([functional(final) + zero for functional in functionals])
            if any(self.switches):
                outcomes.append([functional.outcomes(final) for functional in functionals])
        return np.array(values + outcomes).transpose(2, 0, 1), first_draws

    def _inspected_run(self, seed: SeedSequence) -> tuple[Array, Array, CaseValues]:
        ensemble, by_scheme = self._pair
        shared = SharedReplay(ensemble, seed, self.batch_paths)
        values, first_draws = self._run(seed, [shared])
        finals = [
            problem.spaces.interpolated(replay.output)
            for problem, replay in zip(self.problems, shared.replays, strict=True)
        ]
        inspections = []
        for index, (replay, functionals) in enumerate(zip(shared.replays, by_scheme, strict=True)):
            literal = np.array([functional.literal(finals[index]) for functional in functionals])
            size = abs(literal) + 1e-4 * np.linalg.norm(replay.output, axis=0)
            misfit = relative_misfit(values[replay.paths, index].T, literal, size)
            inspections.append(
                as_stored(shared.inspection(index, misfit, functionals, finals[index]))
            )
        jumps = [functional.jumps(finals[0]) for functional in by_scheme[0]]
        return values, first_draws, {"inspection": inspections, "jumps": jumps}

    def _failure(self, samples: Array) -> PathOverflowError:
        scheme, index = map(int, np.argwhere(~np.isfinite(samples))[0])
        return self._pair[1][scheme][index].failure()

    def _identity(self) -> object:
        functionals = [functional.identity() for functional in self._functionals_on(self.problem)]
        return self.coarse and self.coarse.identity(), functionals


def path_cost(problem: Problem) -> int:
    """Return the cost of one path of a scheme, in updates of one value.

    Each step of each distinct grid updates all values in space, and each increment is one more. The
    cost decides how many paths a level gets, and so must not change.
    """
    return (
        problem.scheme.grid_steps
        * max(problem.space.rows, problem.nodes.count)
        * problem.spaces.components
        + problem.noise.cost
    )
