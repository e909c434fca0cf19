"""The units of work. A case has facts, which need no sampling, and batches of paths."""

import re
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, ClassVar, NoReturn

import numpy as np

from spde_core.analysis.coupled_checks import (
    explain_coupled_failure,
    inspected_coupling,
)
from spde_core.analysis.coupling import SAMPLES, Coupling
from spde_core.analysis.exact_errors import exact_errors, literal_misfit
from spde_core.analysis.exact_regularity import exact_cost, exact_terms, why_not_exact
from spde_core.analysis.first_batch import (
    explain_failure,
    inspected_batch,
    inspected_trial,
)
from spde_core.analysis.functionals import Functional
from spde_core.analysis.lemma import largest_weight
from spde_core.analysis.regularity import TERMS, Regularity
from spde_core.arrays import Array
from spde_core.model.equation import Equation
from spde_core.scheme import brownian
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import steps
from spde_core.sweep import fingerprint
from spde_core.sweep.columns import names_in_files
from spde_core.sweep.estimates import Estimate, estimate_exact, estimate_run

Labels = dict[str, Any]
Facts = dict[str, Any]

_AFFORDABLE_MULTIPLY_ADDS = 3e11


@dataclass
class Case(ABC):
    labels: Labels
    equation: Equation
    seed: int
    paths: int
    """How many the study asks for. No part of the identity: more paths extend the same case."""
    scheme: Discretisation

    kind: ClassVar[str]
    variables: ClassVar[tuple[str, ...]] = ()

    @cached_property
    def name(self) -> str:
        """A readable slug, and a hash of all that determines the numbers, but for the code."""
        pieces = (
            f"{key}{value}" if not isinstance(value, str) else value
            for key, value in self.labels.items()
        )
        slug = re.sub(r"[^A-Za-z0-9.]+", "-", "-".join([self.kind, *pieces]))[:80].strip("-.")
        given = [sorted(self.labels.items()), self.equation.identity(), self.scheme.identity()]
        return f"{slug}-{fingerprint.digest(given, self.seed, self._identity())}"

    def attributes(self) -> dict[str, Any]:
        """What its store says of it."""
        names = names_in_files(self.labels)
        return {
            **{"kind": self.kind, "seed": self.seed, "quadrature": self.scheme.quadrature},
            "parameters": {names.get(key, key): value for key, value in self.labels.items()},
            "steps": self.scheme.steps.tolist(),
        }

    def can_use(self, facts: Facts) -> bool:
        """Whether stored facts serve this case."""
        return True

    @property
    def title(self) -> str:
        return ", ".join(f"{key} = {value}" for key, value in self.labels.items())

    @cached_property
    def problem(self) -> Problem:
        return Problem(self.equation, self.scheme)

    @property
    def batch_paths(self) -> int:
        return self.problem.batch_paths

    @property
    def batches(self) -> int:
        """Batches are always whole, so that a path does not depend on how many there are."""
        return -(-self.paths // self.batch_paths)

    @property
    def axis(self) -> tuple[str, Sequence[float]]:
        """The dimension that each variable has beside `path`, and its values."""
        return "member", []

    @property
    def columns(self) -> int:
        return len(self.variables) * len(self.axis[1]) + 1

    @property
    def sample_bytes(self) -> int:
        return 8 * self.batches * self.batch_paths * self.columns

    def batch(self, number: int) -> Array:
        """A row per path: every variable along the axis, then the path's first draw.

        A failed path is an error only if the study asks for it. Otherwise its row is not finite.
        """
        samples, first_draws = self._first_batch[:2] if number == 0 else self._sample(number)
        rows = np.column_stack([samples.reshape(self.batch_paths, -1), first_draws])
        self.require_sound(rows, number * self.batch_paths)
        return rows

    def require_sound(self, rows: Array, first_path: int = 0) -> None:
        for path in np.flatnonzero(~np.isfinite(rows[: self.paths - first_path]).all(axis=1)):
            self._explain_failure(*divmod(first_path + int(path), self.batch_paths))

    @abstractmethod
    def facts(self) -> Facts: ...

    @abstractmethod
    def estimate(self) -> Estimate: ...

    def _stream(self, batch: int) -> np.random.SeedSequence:
        return brownian.stream(self.seed, self.scheme, batch)

    @cached_property
    def _first_batch(self) -> tuple[Array, Array, Facts]:
        """Kept, so that the facts come from the very run that gives the stored rows."""
        return self._inspected_sample()

    def _sample(self, batch: int) -> tuple[Array, Array]:
        """(path, variable, axis), and the first draws."""
        raise NotImplementedError

    def _inspected_sample(self) -> tuple[Array, Array, Facts]:
        raise NotImplementedError

    def _explain_failure(self, batch: int, path: int) -> NoReturn:
        raise NotImplementedError

    def _identity(self) -> object:
        return None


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

    def facts(self) -> Facts:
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

    def can_use(self, facts: Facts) -> bool:
        has_exact_value = facts["exact"] is not None or bool(self.why_no_exact_value)
        return has_exact_value and (facts["watched_a_batch"] or not self.paths)

    def estimate(self) -> Estimate:
        run = estimate_run(self.problem, self.batch_paths, len(self.iotas))
        return run if self.why_no_exact_value else run + estimate_exact(self.problem)

    @cached_property
    def _regularity(self) -> Regularity:
        return Regularity(self.problem, np.array(self.iotas))

    def _sample(self, batch: int) -> tuple[Array, Array]:
        increments = brownian.drawn(self._stream(batch), self.scheme, self.batch_paths)
        stepping = steps(self.problem, increments, self.batch_paths)
        return self._regularity.measure(stepping, self.batch_paths), increments.first_draws

    def _inspected_sample(self) -> tuple[Array, Array, Facts]:
        terms, first_draws, found = inspected_batch(self.problem, self._regularity, self._stream(0))
        return terms, first_draws, asdict(found)

    def _explain_failure(self, batch: int, path: int) -> NoReturn:
        increments = brownian.drawn(self._stream(batch), self.scheme, self.batch_paths)
        explain_failure(self.problem, increments, self.batch_paths, path)

    def _identity(self) -> object:
        return self.iotas


@dataclass
class ExactErrorCase(Case):
    kind = "error"

    def facts(self) -> Facts:
        problem, parts = self.problem, exact_errors(self.problem)
        return {
            **asdict(parts.errors),
            **{"truncated": parts.truncated, "size": parts.size},
            "exact_misfit": literal_misfit(problem, parts),
            "inspection": asdict(inspected_trial(problem, self._stream(0), np.zeros(1))),
            **_effort(problem),
        }

    def estimate(self) -> Estimate:
        return Estimate(facts_seconds=0.5, memory=2**27) + estimate_exact(self.problem)


@dataclass
class CoupledCase(Case):
    """`scheme` is the reference."""

    members: Sequence[Discretisation]
    functional: str

    kind = "coupled"
    variables = SAMPLES

    @property
    def axis(self) -> tuple[str, Sequence[float]]:
        return "resolution", range(len(self.members))

    def facts(self) -> Facts:
        efforts = [_effort(problem) for problem in self.member_problems]
        return {"members": efforts, "inspection": self._first_batch[2]}

    def estimate(self) -> Estimate:
        runs = (estimate_run(p, self.batch_paths, 0) for p in (self.problem, *self.member_problems))
        distances = len(self.members) * self.scheme.grid_steps * self.scheme.J * self.batch_paths
        return sum(runs, Estimate(0.3 * len(self.members), batch_seconds=2e-9 * distances))

    @cached_property
    def problem(self) -> Problem:
        return self._problem_of(self.scheme)

    @cached_property
    def member_problems(self) -> list[Problem]:
        return list(map(self._problem_of, self.members))

    def _problem_of(self, scheme: Discretisation) -> Problem:
        sizes = {(other.J, other.L) for other in (self.scheme, *self.members)}
        return Problem(self.equation, scheme, strict=len(sizes) > 1)

    @cached_property
    def _coupling(self) -> Coupling:
        functional = Functional(self.equation, self.functional, self.scheme.J)
        return Coupling(self.problem, self.member_problems, functional)

    def _sample(self, batch: int) -> tuple[Array, Array]:
        return self._coupling.run(self._stream(batch), self.batch_paths)

    def _inspected_sample(self) -> tuple[Array, Array, Facts]:
        samples, draws, found = inspected_coupling(
            self._coupling, [range(len(self.members))], self._stream(0), self.batch_paths
        )
        return samples, draws, asdict(found)

    def _explain_failure(self, batch: int, path: int) -> NoReturn:
        explain_coupled_failure(self._coupling, self._stream(batch), self.batch_paths, path)

    def _identity(self) -> object:
        functional = Functional(self.equation, self.functional, self.scheme.J)
        return [member.identity() for member in self.members], functional.identity()


def _effort(problem: Problem) -> Facts:
    """N, and the CPU seconds of one path, timed on a batch for a fifth of a second."""
    paths, done = problem.batch_paths, 0

    def batch() -> Any:
        return steps(
            problem, brownian.drawn(np.random.SeedSequence(0), problem.scheme, paths), paths
        )

    with np.errstate(all="ignore"):
        next(batch())  # builds the transforms, which a run of many batches does once
        start = time.thread_time()
        while time.thread_time() - start < 0.2:
            for step in batch():
                done += len(step.kicks)
                if done % 16 == 0 and time.thread_time() - start > 0.2:
                    break
    seconds = (time.thread_time() - start) * problem.scheme.grid_steps / (done * paths)
    return {"merged_steps": problem.timeline.steps, "cpu_seconds": seconds}
