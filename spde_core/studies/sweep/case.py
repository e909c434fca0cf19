"""One case of a sweep: the regularity terms of its paths, and their exact means."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NoReturn

import numpy as np
from numpy.random import SeedSequence

from spde_core import limits
from spde_core.arrays import Array
from spde_core.checks.inspection import as_stored, inspected_batch, inspected_trial
from spde_core.exact.higher_moments import exact_moments, has_independent_modes, is_even
from spde_core.exact.lemma import largest_weight
from spde_core.exact.ratios import exact_bytes, exact_cost, exact_terms, why_not_exact
from spde_core.observers.ensemble import Observer
from spde_core.observers.failures import explain_failure
from spde_core.observers.higher_moments import Higher
from spde_core.observers.regularity import TERMS, Regularity
from spde_core.running.case import Case, CaseValues
from spde_core.running.resources import Resources, estimate_exact, estimate_run
from spde_core.scheme import brownian
from spde_core.scheme.problem import Problem, initial_states
from spde_core.scheme.stepper import seeded_steps

_AFFORDABLE_MULTIPLY_ADDS = 3e11
_AFFORDABLE_BYTES = 2**30


@dataclass
class RegularityCase(Case):
    """One scheme's regularity terms, for several ι on the same paths."""

    iotas: tuple[float, ...]
    higher: Higher = field(default_factory=Higher)

    kind = "ratio"
    measures_terms = True

    @property
    def variables(self) -> Sequence[str]:
        return [*TERMS, *self.higher.terms]

    @property
    def exact_moments(self) -> list[float]:
        """The higher moments that have exact values."""
        is_gaussian = self.higher.moments and has_independent_modes(self.problem)
        return list(filter(is_even, self.higher.moments)) if is_gaussian else []

    @property
    def axis(self) -> tuple[str, Sequence[float]]:
        return "iota", self.iotas

    @cached_property
    def problems(self) -> list[Problem]:
        """The one problem, with its modes, which the lemma and the exact values need."""
        return [Problem(self.equation, self.scheme, wants_modes=True)]

    @property
    def why_no_exact_value(self) -> str | None:
        """The reason why the case gets no exact ratio, or None if it gets one."""
        if reason := why_not_exact(self.problem.equation):
            return reason
        problem = self.problem
        if problem.solves_for_factors:
            is_assembled = problem.equation.operator.is_assembled_on(problem.spaces)
            most = limits.DENSE_ROWS if is_assembled else limits.EIGENPAIRS
            return f"it needs all eigenpairs, and so at most {most:,} unknowns"
        if (
            self.paths
            and (problem.conventions.is_large or self.scheme.has_sides)
            and exact_bytes(problem) > _AFFORDABLE_BYTES
        ):
            return "it would take too much memory at this size"
        if self.paths and exact_cost(problem) > _AFFORDABLE_MULTIPLY_ADDS:
            return "it would take too long at this size; `paths: 0` computes it all the same"
        return None

    def case_values(self) -> CaseValues:
        problem, iotas = self.problem, np.array(self.iotas)
        weight = None
        if not problem.solves_for_factors:
            integrator = problem.scheme.linear_integrator
            weight = largest_weight(problem.linear.eigenvalues, problem.timeline, integrator)
        if self.paths:
            inspection = self._first_batch[2]
        else:
            inspection = as_stored(inspected_trial(problem, self._stream(0), iotas))
        initial = np.column_stack([problem.initial.mean, problem.initial.deviations])
        values = {
            "merged_steps": problem.timeline.steps,
            "c_disc": problem.timeline.c_disc,
            "max_weight": weight,
            "inspection": inspection,
            "watched_a_batch": self.paths > 0,
            "initial_norms": problem.linear.norms(iotas).squares(initial).sum(axis=1).tolist(),
            "exact": None if self.why_no_exact_value else exact_terms(problem, iotas).T.tolist(),
        }
        if moments := self.exact_moments:
            values["exact_moments"] = exact_moments(problem, iotas, moments).tolist()
        return values

    def can_use(self, case_values: CaseValues) -> bool:
        has_exact_value = case_values["exact"] is not None or bool(self.why_no_exact_value)
        return has_exact_value and (case_values["watched_a_batch"] or not self.paths)

    def resources(self) -> Resources:
        run = estimate_run(self.problem, self.batch_paths, len(self.iotas))
        if any(self.higher):
            probes = self.higher.probes(self.problem.conventions.samples_rhs)
            run += Resources(batch_seconds=run.batch_seconds * (0.2 + 0.3 * probes))
        return run if self.why_no_exact_value else run + estimate_exact(self.problem)

    @cached_property
    def _regularity(self) -> Regularity:
        return Regularity(self.problem, np.array(self.iotas), self.higher)

    def _run(self, seed: SeedSequence, observers: Sequence[Observer]) -> tuple[Array, Array]:
        stepping, increments = seeded_steps(
            self.problem, seed, self.batch_paths, with_energies=True
        )
        return self._regularity.measure(stepping, self.batch_paths, seed), increments.first_draws

    def _inspected_run(self, seed: SeedSequence) -> tuple[Array, Array, CaseValues]:
        terms, first_draws, inspection = inspected_batch(self.problem, self._regularity, seed)
        return terms, first_draws, as_stored(inspection)

    def _explain_failure(self, batch: int, path: int) -> NoReturn:
        seed, paths = self._stream(batch), self.batch_paths
        (start,) = initial_states([self.problem], seed, paths)
        explain_failure(self.problem, brownian.Drawn(seed, self.scheme, paths), start, path)

    def _identity(self) -> object:
        return (self.iotas, self.higher) if any(self.higher) else self.iotas
