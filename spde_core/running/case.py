"""The units of work. A case has values of its own, and batches of paths."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, NoReturn

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import NDArray

from spde_core.arrays import Array
from spde_core.checks.cautions import divergence_cautions
from spde_core.equation.equation import Equation
from spde_core.errors import PathOverflowError
from spde_core.notes import Note
from spde_core.observers.ensemble import Observer
from spde_core.observers.failures import FailureWatches, overflow
from spde_core.observers.functionals import CallableFunctional, Functional
from spde_core.running import fingerprint
from spde_core.running.resources import Resources, estimate_run
from spde_core.running.sums import Sums
from spde_core.scheme.fitted import FittedScheme
from spde_core.scheme.problem import Problem, initial_states
from spde_core.scheme.route import route_in_words
from spde_core.spaces.sizes import Size
from spde_core.studyfile.sections import PARAMETER_MARK
from spde_core.usercode.marks import hashes_in
from spde_core.usercode.repeats import watching_repeats

Labels = dict[str, Any]
CaseValues = dict[str, Any]
"""What a case has once and not per path: its exact values, and what its checks found.

A store keeps them in its attribute `facts`.
"""


class CaseResult(NamedTuple):
    """What has been computed of one case."""

    samples: Array
    """The values as (path, variable, axis)."""
    first_draws: Array
    """The first normal draw of each path, by which a check finds shared streams."""
    case_values: CaseValues
    sums: Sums
    """The sums over all the batches that have been computed."""

    def first(self, paths: int) -> "CaseResult":
        """Return the result with only its first so many paths."""
        return self._replace(samples=self.samples[:paths], first_draws=self.first_draws[:paths])


@dataclass
class Case:
    """One equation and one scheme, with the paths that a study wants of them.

    A subclass names its `variables` and its `axis`, and computes a batch in `_run`. Its first batch
    comes from `_inspected_run`, under the eyes of the checks.
    """

    labels: Labels
    equation: Equation
    seed: int
    paths: int
    """How many paths the study asks for. More extend the same case, and so keep its name."""
    scheme: FittedScheme

    kind: ClassVar[str]
    measures_terms: ClassVar[bool] = False
    """True if its paths come with the terms of the regularity estimate."""
    newer_variables: ClassVar[tuple[str, ...]] = ()
    """The variables that an earlier release did not store. Its paths have NaN for them."""

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached transforms and meshes, which are large or cannot be sent."""
        return {
            key: value
            for key, value in vars(self).items()
            if isinstance(value, str | int)
            or not isinstance(getattr(type(self), key, None), cached_property)
        }

    @property
    def variables(self) -> Sequence[str]:
        """The names of what each path gives, at every place of the `axis`."""
        return ()

    @cached_property
    def name(self) -> str:
        """A readable slug, and a hash of all that determines the numbers, but for our code."""
        pieces = (
            f"{key}{value}" if not isinstance(value, str) else value
            for key, value in self.labels.items()
        )
        slug = re.sub(r"[^A-Za-z0-9.]+", "-", "-".join([self.kind, *pieces]))[:80].strip("-.")
        return f"{slug}-{self._digest_and_reading[0]}"

    @cached_property
    def reading(self) -> str:
        """The reading of the study that gave the case its user's code. It is empty without any."""
        return self._digest_and_reading[1]

    @property
    def has_users_code(self) -> bool:
        """Whether any of the case's numbers depend on a callable or an integrator of a study's."""
        return bool(self.reading)

    @cached_property
    def _digest_and_reading(self) -> tuple[str, str]:
        given = [
            sorted(counted(self.labels).items()),
            self.equation.identity(),
            self.scheme.identity(),
        ]
        identity = [given, self.seed, self._identity()]
        reading = next((code_hash.reading for code_hash in hashes_in(identity)), "")
        return fingerprint.digest(*identity), reading

    def attributes(self) -> dict[str, Any]:
        """Return what the case's store says of it."""
        parameters = {}
        for key, value in self.labels.items():
            plain = value.plain_data if isinstance(value, Size) else value
            parameters[key.removesuffix(PARAMETER_MARK)] = plain
        return {
            "kind": self.kind,
            "seed": self.seed,
            "quadrature": self.scheme.quadrature,
            "parameters": parameters,
            "steps": self.scheme.steps_in_brief,
            "integrator": self.scheme.integrator.label,
        }

    @property
    def schemes(self) -> list[FittedScheme]:
        """The case's own scheme, and then any that run on the same paths."""
        return [self.scheme]

    def users_functionals(self, problem: Problem) -> list[Functional]:
        """Return those functionals of one of the case's problems that are callables."""
        functionals = self._functionals_on(problem)
        return [item for item in functionals if isinstance(item, CallableFunctional)]

    def accepts_earlier(self, stored: CaseValues, computed: CaseValues) -> bool:
        """Tell whether a store of earlier code is free of faults that its numbers hide."""
        return True

    def can_use(self, case_values: CaseValues) -> bool:
        """Tell whether stored case values have all that this case needs."""
        return True

    @property
    def title(self) -> str:
        return in_words(self.labels)

    def conventions_and_routes(self) -> list[str]:
        """Describe what the paths depend on, and the route that each scheme's steps take."""
        routes = (route_in_words(problem, self.measures_terms) for problem in self.problems)
        record = self.problem.conventions.in_words(self.batch_paths, self.measures_terms)
        return [f"Conventions: {record}.", *(f"Route: {route}." for route in dict.fromkeys(routes))]

    @cached_property
    def problems(self) -> list[Problem]:
        """A problem for each scheme. Those of different J or L get the stricter quadrature."""
        strict = len({(scheme.solution_size, scheme.noise_size) for scheme in self.schemes}) > 1
        return [Problem(self.equation, scheme, strict) for scheme in self.schemes]

    @property
    def problem(self) -> Problem:
        return self.problems[0]

    @cached_property
    def batch_paths(self) -> int:
        return self.problem.conventions.batch_paths

    @property
    def batches(self) -> int:
        """The number of batches. All are whole, so that a path does not depend on `paths`."""
        return -(-self.paths // self.batch_paths)

    @property
    def axis(self) -> tuple[str, Sequence[float]]:
        """The dimension that each variable has beside `path`, and its values."""
        return "member", []

    @property
    def columns(self) -> int:
        """The length of a path's row: each variable along the axis, and then the first draw."""
        return len(self.variables) * len(self.axis[1]) + 1

    @property
    def sample_mb(self) -> float:
        return 8 * self.batches * self.batch_paths * self.columns / 2**20

    @property
    def sums_mb(self) -> float:
        """The size of the sums that each batch gives beside its rows."""
        return 0.0

    def whole_batches(self, paths: float) -> int:
        """Round a number of paths up to whole batches."""
        return math.ceil(paths / self.batch_paths) * self.batch_paths

    def result(self, rows: Array, case_values: CaseValues, sums: Sums | None = None) -> CaseResult:
        """Return stored rows (path, column) as a result."""
        shape = (len(rows), len(self.variables), len(self.axis[1]))
        return CaseResult(rows[:, :-1].reshape(shape), rows[:, -1], case_values, sums or {})

    def batch(self, number: int) -> Array:
        """Compute one batch as rows (path, column), for callers that want no sums.

        A failed path is an error only if the study asks for it. Otherwise its row is not finite.
        """
        return self.batch_with_sums(number)[0]

    def batch_with_sums(self, number: int) -> tuple[Array, Sums]:
        """Compute a batch's rows, and its sums over the paths."""
        samples, first_draws, sums = self._computed(number)
        rows = np.column_stack([samples.reshape(self.batch_paths, -1), first_draws])
        self.require_sound(rows, number * self.batch_paths)
        return rows, sums

    def require_sound(self, rows: Array, first_path: int = 0) -> None:
        """Raise the error of the first failed path that the study asks for, among these rows."""
        for path in np.flatnonzero(~self._is_sound(rows[: max(0, self.paths - first_path)])):
            self._explain_failure(*divmod(first_path + int(path), self.batch_paths))

    def case_values(self) -> CaseValues:
        """Compute what the case has once, and not per path."""
        return self._first_batch[2]

    def resources(self) -> Resources:
        """Estimate the case's time and memory."""
        return sum(
            (estimate_run(problem, self.batch_paths, 0) for problem in self.problems), Resources()
        )

    def warnings(self) -> list[Note]:
        """Return what the user should hear before the case runs."""
        unstable: list[Note] = []
        of_the_equation: list[Note] = []
        for problem in self.problems:
            for note in divergence_cautions(problem):
                if note.code != "unstable-integrator":
                    of_the_equation.append(note)
                elif len(self.problems) > 1:
                    unstable.append(note.prefixed(f"with {problem.scheme.in_words}, "))
                else:
                    unstable.append(note)
        return [*unstable, *dict.fromkeys(of_the_equation)]

    def problems_shown(self) -> list[Problem]:
        """Return the problems that the study is about, for the report to draw."""
        return [self.problem]

    def _functionals_on(self, problem: Problem) -> list[Functional]:
        return []

    def _is_sound(self, rows: Array) -> NDArray[np.bool_]:
        """Tell for each row whether its path has not failed."""
        return np.asarray(np.isfinite(rows).all(axis=1))

    def _stream(self, batch: int) -> SeedSequence:
        return self.problem.conventions.stream(self.seed, batch)

    @cached_property
    def _first_batch(self) -> tuple[Array, Array, CaseValues]:
        """The first batch, kept so that the case values come from the run of the stored rows."""
        with np.errstate(all="ignore"), watching_repeats():
            return self._inspected_run(self._stream(0))

    def _computed(self, batch: int) -> tuple[Array, Array, Sums]:
        """Return a batch's samples, its first draws and its sums."""
        samples, first_draws = self._first_batch[:2] if batch == 0 else self._sample(batch)
        return samples, first_draws, {}

    def _sample(self, batch: int, observers: Sequence[Observer] = ()) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return self._run(self._stream(batch), observers)

    def _run(self, seed: SeedSequence, observers: Sequence[Observer]) -> tuple[Array, Array]:
        """Compute one batch, and return its samples (path, variable, axis) and its first draws."""
        raise NotImplementedError

    def _inspected_run(self, seed: SeedSequence) -> tuple[Array, Array, CaseValues]:
        """Compute one batch as `_run` does, and also return what the checks found on the way."""
        raise NotImplementedError

    def _explain_failure(self, batch: int, path: int) -> NoReturn:
        """Run a failed path's batch again under watch, and raise an error with the cause."""
        starts = initial_states(self.problems, self._stream(batch), self.batch_paths)
        samples, _ = self._sample(batch, [FailureWatches(self.problems, starts, path)])
        raise self._failure(samples[path])

    def _failure(self, samples: Array) -> PathOverflowError:
        """Return the error of a failed path whose states stayed finite."""
        return overflow()

    def _identity(self) -> object:
        """Return all else that determines a subclass's numbers, as plain data."""
        return None


def counted(labels: Labels) -> Labels:
    """Return the labels with each size as its count."""
    return {key: value.count if isinstance(value, Size) else value for key, value in labels.items()}


def _as_typed(labels: Labels) -> Labels:
    """Return the labels with `refinements` in place of J, where the user gives those."""
    typed = {}
    for key, value in labels.items():
        if isinstance(value, Size) and value.refinements is not None:
            key, value = value.key, value.refinements
        typed[key] = value
    return typed


def in_words(labels: Labels) -> str:
    """Return labels as in "J = 8, schedule = uniform"."""
    return ", ".join(f"{key} = {value}" for key, value in _as_typed(labels).items())


def values_in_words(cases: Sequence[Case]) -> str:
    """Describe some cases, as in "4 cases with J = 8, 16; n = 64; schedule = uniform, optimal"."""
    values: dict[str, dict[str, None]] = {}
    for case in cases:
        for key, value in _as_typed(case.labels).items():
            values.setdefault(key, {})[str(value)] = None
    parts = []
    for key, distinct in values.items():
        shown = list(distinct)
        if len(shown) > 8:
            shown = [*shown[:2], "…", shown[-1]]
        parts.append(f"{key} = {', '.join(shown)}")
    noun = "cases" if len(cases) > 1 else "case"
    return f"{len(cases)} {noun} with {'; '.join(parts)}"


Reader = Callable[[Case], CaseResult | None]
"""Reads a case's result, or gives None if the case has failed or has none yet."""
