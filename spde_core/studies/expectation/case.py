"""One level of a multilevel estimate: φ of its scheme, and of the scheme before it."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np

from spde_core.analysis.functionals import Source, make_functional
from spde_core.analysis.level_pair import LevelPair
from spde_core.arrays import Array
from spde_core.running.case import Case, CaseValues
from spde_core.running.estimates import Estimate, estimate_run
from spde_core.scheme import brownian
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.problem import Problem

_COST_OF_A_BATCH = 2**20
_LEAST_BATCH = 32


@dataclass
class LevelCase(Case):
    coarse: Discretisation | None
    functionals: tuple[Source, ...]

    kind = "level"

    @property
    def variables(self) -> Sequence[str]:
        return ("fine", "coarse") if self.coarse else ("fine",)

    @property
    def axis(self) -> tuple[str, Sequence[float]]:
        return "functional", range(len(self.functionals))

    @cached_property
    def problem(self) -> Problem:
        return Problem(self.equation, self.scheme, strict=True)

    @cached_property
    def member_problems(self) -> list[Problem]:
        coarse = [Problem(self.equation, self.coarse, strict=True)] if self.coarse else []
        return [self.problem, *coarse]

    @cached_property
    def cost(self) -> int:
        return sum(map(path_cost, self.member_problems))

    @cached_property
    def batch_paths(self) -> int:
        """A costly level needs few paths. Like `Problem.batch_paths`, the rule must not change."""
        affordable = max(_LEAST_BATCH, 2 ** math.floor(math.log2(_COST_OF_A_BATCH / self.cost)))
        return min(self.problem.batch_paths, affordable + 8)

    def case_values(self) -> CaseValues:
        return {"inspection": self._first_batch[2]["schemes"]}

    def estimate(self) -> Estimate:
        runs = (estimate_run(problem, self.batch_paths, 0) for problem in self.member_problems)
        return sum(runs, Estimate())

    def _stream(self, batch: int) -> np.random.SeedSequence:
        return brownian.level_stream(super()._stream(batch), self.labels["level"])

    @cached_property
    def _pair(self) -> LevelPair:
        return LevelPair(self.member_problems, self.functionals)

    def _sample(self, batch: int) -> tuple[Array, Array]:
        return self._pair.run(self._stream(batch), self.batch_paths)

    def _inspected_sample(self) -> tuple[Array, Array, CaseValues]:
        values, draws, found = self._pair.inspected_run(self._stream(0), self.batch_paths)
        return values, draws, {"schemes": list(map(asdict, found))}

    def _explain_failure(self, batch: int, path: int) -> NoReturn:
        self._pair.explain_failure(self._stream(batch), self.batch_paths, path)

    def _identity(self) -> object:
        functionals = (make_functional(self.equation, f, self.scheme.J) for f in self.functionals)
        return self.coarse and self.coarse.identity(), [own.identity() for own in functionals]


def path_cost(problem: Problem) -> int:
    """Each step of each distinct grid updates all values in space, and each increment is one more.

    It decides how many paths a level gets, and so must not change.
    """
    return problem.scheme.grid_steps * max(problem.scheme.J, problem.nodes) + problem.cost
