"""One level of a multilevel estimate: φ of its scheme, and of the scheme before it."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np
from numpy.random import SeedSequence

from spde_core.arrays import Array
from spde_core.checks.coupled_replay import SharedReplay
from spde_core.checks.replay import relative_misfit
from spde_core.conventions import Substream, substream
from spde_core.errors import PathOverflowError
from spde_core.observers.ensemble import Ensemble, Observer
from spde_core.observers.functionals import Functional, Source, make_functional
from spde_core.observers.switches import Switch
from spde_core.running.case import Case, CaseValues
from spde_core.scheme.fitted import FittedScheme
from spde_core.scheme.problem import Problem
from spde_core.studies.control import Control, control_run

_COST_OF_A_BATCH = 2**20
_LEAST_BATCH = 32


@dataclass
class LevelCase(Case):
    coarse: FittedScheme | None
    functionals: tuple[Source, ...]

    kind = "level"

    @property
    def variables(self) -> Sequence[str]:
        schemes = ["fine", "coarse"] if self.coarse else ["fine"]
        return schemes + [f"{name}_outcomes" for name in schemes] * any(self.switches)

    @cached_property
    def switches(self) -> list[list[Switch]]:
        """Of each functional."""
        return [functional.switches for functional in self._functionals_on(self.problem)]

    @property
    def axis(self) -> tuple[str, Sequence[float]]:
        return "functional", range(len(self.functionals))

    @property
    def schemes(self) -> list[FittedScheme]:
        return [self.scheme, self.coarse] if self.coarse else [self.scheme]

    @cached_property
    def problems(self) -> list[Problem]:
        """A scheme must be the same on both of its levels, whatever it is paired with."""
        return [Problem(self.equation, scheme, strict=True) for scheme in self.schemes]

    @cached_property
    def control(self) -> Control | None:
        end = self.problem.timeline.times[-1:]
        return control_run(self.problem, self.functionals, self.seed, end)

    @cached_property
    def cost(self) -> int:
        return sum(map(path_cost, self.problems))

    @cached_property
    def batch_paths(self) -> int:
        """A costly level needs few paths. Like that of any batch, the rule must not change."""
        affordable = max(_LEAST_BATCH, 2 ** math.floor(math.log2(_COST_OF_A_BATCH / self.cost)))
        return int(min(self.problem.conventions.batch_paths, affordable + 8))

    def _stream(self, batch: int) -> SeedSequence:
        return substream(super()._stream(batch), Substream.MULTILEVEL, self.labels["level"])

    def _functionals_on(self, problem: Problem) -> list[Functional]:
        return [make_functional(self.equation, own, problem.space) for own in self.functionals]

    @cached_property
    def _pair(self) -> tuple[Ensemble, list[list[Functional]]]:
        """Each scheme has its own quadrature of φ, so that it is the same on both of its levels."""
        return Ensemble(self.problems), list(map(self._functionals_on, self.problems))

    def _run(self, seed: SeedSequence, observers: Sequence[Observer]) -> tuple[Array, Array]:
        ensemble, functionals = self._pair
        states, first_draws = ensemble.run(seed, self.batch_paths, observers)
        shown = (
            own.spaces.interpolated(state) for own, state in zip(self.problems, states, strict=True)
        )
        ends = list(zip(functionals, shown, strict=True))
        # A bounded φ must not hide a path that has failed.
        values = [[each(state) + 0 * state.sum(axis=0) for each in own] for own, state in ends]
        if any(self.switches):
            values += [[each.outcomes(state) for each in own] for own, state in ends]
        return np.array(values).transpose(2, 0, 1), first_draws

    def _inspected_run(self, seed: SeedSequence) -> tuple[Array, Array, CaseValues]:
        (ensemble, functionals), found = self._pair, []
        shared = SharedReplay(ensemble, seed, self.batch_paths)
        values, first_draws = self._run(seed, [shared])
        finals = [
            p.spaces.interpolated(own.state)
            for p, own in zip(self.problems, shared.replays, strict=True)
        ]
        for index, (replay, own) in enumerate(zip(shared.replays, functionals, strict=True)):
            literal = np.array([each.literal(finals[index]) for each in own])
            size = abs(literal) + 1e-4 * np.linalg.norm(replay.state, axis=0)
            misfit = relative_misfit(values[replay.paths, index].T, literal, size)
            found.append(asdict(shared.inspection(index, misfit, own, finals[index])))
        jumps = [each.jumps(finals[0]) for each in functionals[0]]
        return values, first_draws, {"inspection": found, "jumps": jumps}

    def _failure(self, samples: Array) -> PathOverflowError:
        scheme, index = map(int, np.argwhere(~np.isfinite(samples))[0])
        return self._pair[1][scheme][index].failure()

    def _identity(self) -> object:
        functionals = [own.identity() for own in self._functionals_on(self.problem)]
        return self.coarse and self.coarse.identity(), functionals


def path_cost(problem: Problem) -> int:
    """Each step of each distinct grid updates all values in space, and each increment is one more.

    It decides how many paths a level gets, and so must not change.
    """
    return (
        problem.scheme.grid_steps
        * max(problem.space.rows, problem.nodes.count)
        * problem.spaces.components
        + problem.noise.cost
    )
