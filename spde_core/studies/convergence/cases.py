"""The cases of a convergence study: one exact error, or many schemes on the same paths."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from spde_core.analysis.coupled_checks import explain_coupled_failure, inspected_coupling
from spde_core.analysis.coupling import SAMPLES, Coupling
from spde_core.analysis.exact_errors import exact_errors
from spde_core.analysis.first_batch import inspected_trial
from spde_core.analysis.functionals import Source, make_functional
from spde_core.analysis.literal_errors import literal_misfit
from spde_core.analysis.peaks import variables_of
from spde_core.arrays import Array
from spde_core.running.case import Case, CaseValues
from spde_core.running.estimates import Estimate, estimate_exact, estimate_field, estimate_run
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.problem import Problem
from spde_core.studies.convergence.timing import timings


@dataclass
class ExactErrorCase(Case):
    with_tail: bool = True

    kind = "error"

    def case_values(self) -> CaseValues:
        problem, parts = self.problem, exact_errors(self.problem, self.with_tail)
        return {
            **asdict(parts.errors),
            **{"truncated": parts.truncated, "size": parts.size},
            "exact_misfit": literal_misfit(problem, parts),
            "inspection": asdict(inspected_trial(problem, self._stream(0), np.zeros(1))),
            **_efforts([problem])[0],
        }

    def estimate(self) -> Estimate:
        is_spread = not self.equation.is_diagonal
        return Estimate(0.5 + 4 * is_spread, memory=2**27 + 2**29 * is_spread) + estimate_exact(
            self.problem
        )

    def _identity(self) -> object:
        return self.with_tail


@dataclass
class CoupledCase(Case):
    """`scheme` is the reference. The members of all its series share it and its paths."""

    series: Sequence[Sequence[Discretisation]]
    functional: Source
    members_may_fail: bool = False
    """Where integrators are compared, one that blows up must not take the others with it."""
    errors: Sequence[str] = ()
    """Those that the study asks for beside the usual three."""
    is_stopped: bool = False
    """Whether a precision decides its paths."""

    kind = "coupled"
    newer_variables = ("value",)

    @property
    def variables(self) -> Sequence[str]:
        return [*SAMPLES, *(name for error in self.errors for name in variables_of(error))]

    @property
    def members(self) -> list[Discretisation]:
        return [scheme for own in self.series for scheme in own]

    @property
    def schemes(self) -> list[Discretisation]:
        return [self.scheme, *self.members]

    @property
    def members_of_series(self) -> list[range]:
        return [range(*ends) for ends in pairwise(accumulate(map(len, self.series), initial=0))]

    @property
    def axis(self) -> tuple[str, Sequence[float]]:
        return "resolution", range(len(self.members))

    @cached_property
    def problem(self) -> Problem:
        return self._problem_of(self.scheme)

    @cached_property
    def member_problems(self) -> list[Problem]:
        return list(map(self._problem_of, self.members))

    def warnings(self) -> list[str]:
        problems = (self.problem, *self.member_problems)
        return [
            f"with J = {own.scheme.J} and {own.scheme.steps.max()} steps, {own.instability}"
            for own in problems
            if own.instability
        ]

    def problems_shown(self) -> list[Problem]:
        return self.member_problems

    def case_values(self) -> CaseValues:
        return {"members": _efforts(self.member_problems), "inspection": self._first_batch[2]}

    def estimate(self) -> Estimate:
        runs = (estimate_run(p, self.batch_paths, 0) for p in (self.problem, *self.member_problems))
        distances = len(self.members) * self.scheme.grid_steps * self.scheme.J * self.batch_paths
        seconds = 3e-10 * distances
        if any(error.endswith("_max") for error in self.errors):
            steps = sum(problem.timeline.steps for problem in self.member_problems)
            seconds += steps * self.batch_paths * estimate_field(self.problem)
        return sum(runs, Estimate(0.15 * len(self.members), batch_seconds=seconds))

    def _problem_of(self, scheme: Discretisation) -> Problem:
        sizes = {(other.J, other.L) for other in self.schemes}
        return Problem(self.equation, scheme, strict=len(sizes) > 1)

    @cached_property
    def _coupling(self) -> Coupling:
        functional = make_functional(self.equation, self.functional, self.scheme.J)
        return Coupling(self.problem, self.member_problems, functional, self.errors)

    def _sample(self, batch: int) -> tuple[Array, Array]:
        return self._coupling.run(self._stream(batch), self.batch_paths)

    def _inspected_sample(self) -> tuple[Array, Array, CaseValues]:
        samples, draws, found = inspected_coupling(
            self._coupling, self.members_of_series, self._stream(0), self.batch_paths
        )
        return samples, draws, asdict(found)

    def _is_sound(self, rows: Array) -> NDArray[np.bool_]:
        shape = (len(rows), len(self.variables), len(self.members))
        by_member = (
            np.isfinite(rows[:, :-1]).reshape(shape)[:, : SAMPLES.index("value")].all(axis=1)
        )
        return np.asarray((np.any if self.members_may_fail else np.all)(by_member, axis=1))

    def _explain_failure(self, batch: int, path: int) -> NoReturn:
        explain_coupled_failure(self._coupling, self._stream(batch), self.batch_paths, path)

    def _identity(self) -> object:
        functional = make_functional(self.equation, self.functional, self.scheme.J)
        schemes = [[scheme.identity() for scheme in own] for own in self.series]
        return schemes, functional.identity(), *self.errors


def _efforts(problems: Sequence[Problem]) -> list[CaseValues]:
    return [
        {
            "merged_steps": problem.timeline.steps,
            "longest_step": float(np.diff(problem.timeline.times).max()),
            **{"cpu_seconds": timing.seconds, "cpu_seconds_se": timing.standard_error},
        }
        for problem, timing in zip(problems, timings(problems), strict=True)
    ]
