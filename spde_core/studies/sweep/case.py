"""One case of a sweep: the regularity terms of its paths, and their exact means."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np

from spde_core.analysis.exact_regularity import exact_cost, exact_terms, why_not_exact
from spde_core.analysis.first_batch import (
    explain_failure,
    inspected_batch,
    inspected_trial,
)
from spde_core.analysis.lemma import largest_weight
from spde_core.analysis.regularity import TERMS, Regularity
from spde_core.arrays import Array
from spde_core.running.case import Case, CaseValues
from spde_core.running.estimates import Estimate, estimate_exact, estimate_run
from spde_core.scheme import brownian

_AFFORDABLE_MULTIPLY_ADDS = 3e11


@dataclass
class RegularityCase(Case):
    iotas: tuple[float, ...]

    kind = "ratio"
    variables = TERMS

    @property
    def axis(self) -> tuple[str, Sequence[float]]:
        return "iota", self.iotas

    @cached_property
    def why_no_exact_value(self) -> str | None:
        if reason := why_not_exact(self.equation):
            return reason
        if self.paths and exact_cost(self.problem) > _AFFORDABLE_MULTIPLY_ADDS:
            return "it would take too long at this size; `paths: 0` computes it all the same"
        return None

    def case_values(self) -> CaseValues:
        problem, iotas = self.problem, np.array(self.iotas)
        initial_norms = [float(w @ problem.initial**2) for w in problem.mode_weights(iotas)]
        return {
            "merged_steps": problem.timeline.steps,
            "c_disc": problem.timeline.c_disc,
            "max_weight": largest_weight(
                problem.eigenvalues, problem.timeline, problem.linear_integrator
            ),
            "inspection": (
                self._first_batch[2]
                if self.paths
                else asdict(inspected_trial(problem, self._stream(0), iotas))
            ),
            "watched_a_batch": self.paths > 0,
            "initial_norms": initial_norms,
            "exact": None if self.why_no_exact_value else exact_terms(problem, iotas).T.tolist(),
        }

    def can_use(self, case_values: CaseValues) -> bool:
        has_exact_value = case_values["exact"] is not None or bool(self.why_no_exact_value)
        return has_exact_value and (case_values["watched_a_batch"] or not self.paths)

    def estimate(self) -> Estimate:
        run = estimate_run(self.problem, self.batch_paths, len(self.iotas))
        return run if self.why_no_exact_value else run + estimate_exact(self.problem)

    @cached_property
    def _regularity(self) -> Regularity:
        return Regularity(self.problem, np.array(self.iotas))

    def _sample(self, batch: int) -> tuple[Array, Array]:
        increments = brownian.drawn(self._stream(batch), self.scheme, self.batch_paths)
        stepping = self._regularity.steps(increments, self.batch_paths)
        return self._regularity.measure(stepping, self.batch_paths), increments.first_draws

    def _inspected_sample(self) -> tuple[Array, Array, CaseValues]:
        terms, first_draws, found = inspected_batch(self.problem, self._regularity, self._stream(0))
        return terms, first_draws, asdict(found)

    def _explain_failure(self, batch: int, path: int) -> NoReturn:
        increments = brownian.drawn(self._stream(batch), self.scheme, self.batch_paths)
        explain_failure(self.problem, increments, self.batch_paths, path)

    def _identity(self) -> object:
        return self.iotas
