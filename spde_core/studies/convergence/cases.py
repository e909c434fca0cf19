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
from spde_core.checks.inspection import as_stored, inspected_trial
from spde_core.checks.isometry import literal_misfit
from spde_core.checks.solution_replay import changes_by_a_probe, inspected_solution
from spde_core.errors import PathOverflowError
from spde_core.exact.errors import exact_errors, summed
from spde_core.observers.coupling import Coupling, Pair
from spde_core.observers.ensemble import Observer
from spde_core.observers.error_norm import sobolev_orders
from spde_core.observers.failures import overflow
from spde_core.observers.functionals import Functional, make_functional
from spde_core.observers.measures import SAMPLES, Measures, Reference
from spde_core.observers.peaks import variables_of
from spde_core.observers.solution.coupling import SolutionCoupling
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
            "inspection": as_stored(inspected_trial(problem, self._stream(0), np.zeros(1))),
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
class SampledErrorCase(Case):
    """The errors of several series on the same paths. Their schemes are the case's *members*.

    The case's `scheme` is the finest that runs. A subclass says what the members are compared with.
    """

    series: Sequence[Sequence[FittedScheme]]
    measures: Measures
    members_may_fail: bool
    """Where integrators are compared, one that blows up must not take the others with it."""
    is_stopped: bool
    """Whether a precision decides its paths."""

    kind = "coupled"
    newer_variables = ("value", "outcomes")

    @property
    def variables(self) -> Sequence[str]:
        further = (name for error in self.measures.errors for name in variables_of(error))
        return [*SAMPLES, *further, *(["outcomes"] if self.switches else [])]

    @cached_property
    def switches(self) -> list[Switch]:
        return self._functional().switches

    @property
    def reference(self) -> Reference:
        """What the members are compared with."""
        raise NotImplementedError

    @property
    def members(self) -> list[FittedScheme]:
        return [scheme for schemes in self.series for scheme in schemes]

    @property
    def reference_schemes(self) -> Sequence[FittedScheme]:
        """The scheme that each member is compared with, unless that is the known solution."""
        return ()

    @property
    def schemes(self) -> list[FittedScheme]:
        """Each scheme once, although a member may be the reference of another."""
        return list(dict.fromkeys([self.scheme, *self.members, *self.reference_schemes]))

    def indices_of(self, schemes: Sequence[FittedScheme]) -> list[int]:
        """Return where some schemes stand among all that run."""
        return list(map(self.schemes.index, schemes))

    @property
    def members_of_series(self) -> list[range]:
        """The places of each series' schemes among the members."""
        return [range(*ends) for ends in pairwise(accumulate(map(len, self.series), initial=0))]

    @property
    def axis(self) -> tuple[str, Sequence[float]]:
        return "resolution", range(len(self.members))

    def problems_shown(self) -> list[Problem]:
        return [self.problems[index] for index in self.indices_of(self.members)]

    def case_values(self) -> CaseValues:
        return {"members": _efforts(self.problems_shown()), "inspection": self._first_batch[2]}

    def resources(self) -> Resources:
        members, measures = self.problems_shown(), self.measures
        references = self.reference_schemes or self.members
        rows = sum(scheme.J * scheme.grid_steps for scheme in references)
        rows_per_mode = self.problem.spaces.rows / self.scheme.J
        seconds = 3e-10 * rows * rows_per_mode * (16 if self.problem.space.mesh else 1)
        at_nodes = 0
        if any(error.endswith("_max") for error in measures.errors):
            at_nodes += sum(problem.timeline.steps for problem in members)
        if measures.lebesgue != 2:
            at_nodes += 2 * sum(scheme.grid_steps for scheme in references)
        if measures.average_from is not None and self.equation.domain.coordinates:
            at_nodes += sum(scheme.grid_steps for scheme in self.schemes)
        if at_nodes:
            seconds += at_nodes * estimate_field(self.problem)
        of_errors = Resources(0.15 * len(members), batch_seconds=seconds * self.batch_paths)
        return super().resources() + of_errors

    def _functional(self) -> Functional:
        return self._functionals_on(self.problem)[0]

    def _functionals_on(self, problem: Problem) -> list[Functional]:
        return [make_functional(problem.equation, self.measures.functional, problem.spaces)]

    def _is_sound(self, rows: Array) -> NDArray[np.bool_]:
        errors = self.result(rows, {}).samples[:, : SAMPLES.index("value")]
        by_member = np.asarray(np.isfinite(errors).all(axis=1))
        return np.asarray(by_member.any(axis=1) if self.members_may_fail else by_member.all(axis=1))

    def _failure(self, samples: Array) -> PathOverflowError:
        return self._functional().failure() if np.isfinite(samples[:2]).all() else overflow()

    def _identity(self) -> list[object]:
        measures = self.measures
        schemes = [[scheme.identity() for scheme in series] for series in self.series]
        identity = [schemes, self._functional().identity(), *measures.errors]
        # What came after the first release is left out while it has its default.
        orders = sobolev_orders(self.equation.fields, measures.sobolev)
        if any(order != 0 for order in orders):
            identity.append(orders)
        if measures.lebesgue != 2:
            identity.append(["lebesgue", measures.lebesgue])
        if measures.average_from is not None:
            identity.append(["average_from", measures.average_from])
        return identity


@dataclass
class CoupledCase(SampledErrorCase):
    """Members that are compared with finer schemes: each with the next, or all with `scheme`."""

    next_finer: Sequence[FittedScheme] = ()
    """For `reference: next`, the reference of each member."""

    @property
    def reference(self) -> Reference:
        return "next" if self.next_finer else "finer"

    @property
    def reference_schemes(self) -> Sequence[FittedScheme]:
        return self.next_finer or [self.scheme] * len(self.members)

    @cached_property
    def _coupling(self) -> Coupling:
        pairs = map(Pair, self.indices_of(self.members), self.indices_of(self.reference_schemes))
        # Each mesh of a disc is another polygon, which is part of its scheme's weak error.
        are_unlike = bool(self.next_finer) and self.equation.domain.is_curved
        return Coupling(self.problems, list(pairs), self.measures, is_read_on_each_mesh=are_unlike)

    def _run(self, seed: SeedSequence, observers: Sequence[Observer]) -> tuple[Array, Array]:
        return self._coupling.run(seed, self.batch_paths, observers)

    def _inspected_run(self, seed: SeedSequence) -> tuple[Array, Array, CaseValues]:
        samples, first_draws, inspection = inspected_coupling(
            self._coupling,
            self.members_of_series,
            seed,
            self.batch_paths,
            probes_the_reference=not self.next_finer,
        )
        return samples, first_draws, as_stored(inspection)

    def _identity(self) -> list[object]:
        if not self.next_finer:
            return super()._identity()
        return [*super()._identity(), [scheme.identity() for scheme in self.next_finer]]


@dataclass
class SolutionCase(SampledErrorCase):
    """Members that are compared with the equation's known solution."""

    probes: Sequence[FittedScheme | None] = ()
    """For each series, the scheme that shows the floor of its errors, if it may have one."""

    @property
    def reference(self) -> Reference:
        return "solution"

    @cached_property
    def _coupling(self) -> SolutionCoupling:
        return SolutionCoupling(self.problems, self.indices_of(self.members), self.measures)

    def _run(self, seed: SeedSequence, observers: Sequence[Observer]) -> tuple[Array, Array]:
        return self._coupling.run(seed, self.batch_paths, observers)

    def _inspected_run(self, seed: SeedSequence) -> tuple[Array, Array, CaseValues]:
        samples, first_draws, inspection = inspected_solution(
            self._coupling, self.members_of_series, seed, self.batch_paths
        )
        changes = [self._changes_by_the_probe(place, seed) for place in range(len(self.series))]
        return samples, first_draws, as_stored(inspection) | {"changes_by_probes": changes}

    def _changes_by_the_probe(self, place: int, seed: SeedSequence) -> list[float]:
        if (scheme := self.probes[place]) is None:
            return [0.0, 0.0]
        finest = self.problems[self.schemes.index(self.series[place][-1])]
        probe = Problem(self.equation, scheme, finest.nodes.is_strict)
        return changes_by_a_probe(finest, probe, self.measures, seed, self.batch_paths)

    def _identity(self) -> list[object]:
        return [*super()._identity(), "solution"]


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
