"""The cases of a convergence study: one exact error, or many schemes on the same paths."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import accumulate, pairwise, starmap

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import NDArray

from spde_core.arrays import Array
from spde_core.checks.coupled_replay import inspected_coupling
from spde_core.checks.inspection import inspected_trial
from spde_core.checks.isometry import literal_misfit
from spde_core.errors import PathOverflowError
from spde_core.exact.errors import exact_errors, summed
from spde_core.observers.coupling import SAMPLES, Coupling
from spde_core.observers.ensemble import Observer
from spde_core.observers.error_norm import Sobolev, sobolev_orders
from spde_core.observers.failures import overflow
from spde_core.observers.functionals import Functional, Source, make_functional
from spde_core.observers.peaks import variables_of
from spde_core.observers.switches import Switch
from spde_core.observers.timing import timings
from spde_core.running.case import Case, CaseValues
from spde_core.running.resources import Resources, estimate_exact, estimate_field
from spde_core.scheme.fitted import FittedScheme
from spde_core.scheme.problem import Problem


@dataclass
class ExactErrorCase(Case):
    """The exact errors of one resolution. It has no paths."""

    with_tail: bool = True

    kind = "error"

    def case_values(self) -> CaseValues:
        problem, parts = self.problem, exact_errors(self.problem, self.with_tail)
        return {
            **asdict(summed([part.errors for _, part in parts])),
            "truncated": np.sum([part.truncated for _, part in parts], axis=0).tolist(),
            "size": math.hypot(*(part.size for _, part in parts)),
            "exact_misfit": max(starmap(literal_misfit, parts)),
            "inspection": asdict(inspected_trial(problem, self._stream(0), np.zeros(1))),
            **_efforts([problem])[0],
        }

    def resources(self) -> Resources:
        of_integrals = Resources(setup_seconds=0.5, memory=2**27)
        if not self.equation.noise.is_diagonal:
            of_integrals += Resources(setup_seconds=4, memory=2**29)
        return of_integrals + estimate_exact(self.problem)

    def _identity(self) -> object:
        return self.with_tail


@dataclass
class CoupledCase(Case):
    """Several schemes on the paths of one reference, which is the case's `scheme`.

    The schemes of all its `series` are its members.
    """

    series: Sequence[Sequence[FittedScheme]]
    functional: Source
    members_may_fail: bool = False
    """Where integrators are compared, one that blows up must not take the others with it."""
    errors: Sequence[str] = ()
    """The errors that the study asks for beside the usual three."""
    is_stopped: bool = False
    """Whether a precision decides its paths."""
    sobolev: Sobolev = None

    kind = "coupled"
    newer_variables = ("value", "outcomes")

    @property
    def variables(self) -> Sequence[str]:
        names = [*SAMPLES, *(name for error in self.errors for name in variables_of(error))]
        return [*names, "outcomes"] if self.switches else names

    @cached_property
    def switches(self) -> list[Switch]:
        return self._functional().switches

    @property
    def members(self) -> list[FittedScheme]:
        return [scheme for schemes in self.series for scheme in schemes]

    @property
    def schemes(self) -> list[FittedScheme]:
        return [self.scheme, *self.members]

    @property
    def members_of_series(self) -> list[range]:
        """The places of each series' schemes among the members."""
        return [range(*ends) for ends in pairwise(accumulate(map(len, self.series), initial=0))]

    @property
    def axis(self) -> tuple[str, Sequence[float]]:
        return "resolution", range(len(self.members))

    def problems_shown(self) -> list[Problem]:
        return self.problems[1:]

    def case_values(self) -> CaseValues:
        return {"members": _efforts(self.problems[1:]), "inspection": self._first_batch[2]}

    def resources(self) -> Resources:
        members = self.problems[1:]
        size = self.problem.spaces.rows * (16 if self.problem.space.mesh else 1)
        seconds = 3e-10 * len(members) * self.scheme.grid_steps * size * self.batch_paths
        if any(error.endswith("_max") for error in self.errors):
            steps = sum(problem.timeline.steps for problem in members)
            seconds += steps * self.batch_paths * estimate_field(self.problem)
        return super().resources() + Resources(0.15 * len(members), batch_seconds=seconds)

    def _functional(self) -> Functional:
        return make_functional(self.equation, self.functional, self.problem.space)

    @cached_property
    def _coupling(self) -> Coupling:
        return Coupling(self.problems, self._functional(), self.errors, self.sobolev)

    def _run(self, seed: SeedSequence, observers: Sequence[Observer]) -> tuple[Array, Array]:
        return self._coupling.run(seed, self.batch_paths, observers)

    def _inspected_run(self, seed: SeedSequence) -> tuple[Array, Array, CaseValues]:
        samples, first_draws, inspection = inspected_coupling(
            self._coupling, self.members_of_series, seed, self.batch_paths
        )
        return samples, first_draws, asdict(inspection)

    def _is_sound(self, rows: Array) -> NDArray[np.bool_]:
        errors = self.result(rows, {}).samples[:, : SAMPLES.index("value")]
        by_member = np.asarray(np.isfinite(errors).all(axis=1))
        return np.asarray(by_member.any(axis=1) if self.members_may_fail else by_member.all(axis=1))

    def _failure(self, samples: Array) -> PathOverflowError:
        return self._functional().failure() if np.isfinite(samples[:2]).all() else overflow()

    def _identity(self) -> object:
        schemes = [[scheme.identity() for scheme in series] for series in self.series]
        orders = sobolev_orders(self.equation.fields, self.sobolev)
        norm = [orders] if any(order != 0 for order in orders) else []
        return schemes, self._functional().identity(), *self.errors, *norm


def _efforts(problems: Sequence[Problem]) -> list[CaseValues]:
    """Return each problem's steps, and the measured CPU time of one of its paths."""
    return [
        {
            "merged_steps": problem.timeline.steps,
            "longest_step": float(np.diff(problem.timeline.times).max()),
            "cpu_seconds": timing.seconds,
            "cpu_seconds_se": timing.standard_error,
        }
        for problem, timing in zip(problems, timings(problems), strict=True)
    ]
