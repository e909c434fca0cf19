"""One section of a study, expanded into cases. Making it is the whole check of the section."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, Generic, TypeVar

from spde_core.equation.equation import Equation
from spde_core.errors import InputError
from spde_core.observers.profiles import Named
from spde_core.running.case import Case, CaseResult, Labels, Reader
from spde_core.statistics.stopping import Width
from spde_core.studies import points
from spde_core.studies.columns import parameter_columns
from spde_core.studies.kind import Decisions, Kind, Row
from spde_core.studies.points import Method, Sizes
from spde_core.studies.precision import Precision
from spde_core.studies.variations import Product, Variations
from spde_core.studyfile.sections import StudyBase

_Section = TypeVar("_Section", bound=Variations)
_Case = TypeVar("_Case", bound=Case)


class Part(ABC, Generic[_Section]):
    is_adaptive = False
    """Whether it has rounds, between which `decide` is called."""

    def __init__(self, kind: Kind, study: StudyBase, section: _Section, decisions: Decisions):
        self._kind, self.study, self.section, self.decisions = kind, study, section, decisions
        self.cases: list[Case] = []
        self.labels: Labels = {}
        """Of one of its equations and methods. All have the same keys."""
        self.precision: Precision[Any] | None = None
        self.expand()

    @abstractmethod
    def expand(self) -> None:
        """Make the cases."""

    @abstractmethod
    def rows(self, read: Reader) -> dict[str, list[Row]]:
        """For each of the kind's tables."""

    def arrays(self, read: Reader) -> Iterator[tuple[str, Case, Named]]:
        """Each case's part of each of the kind's `arrays`."""
        return iter(())

    def variants(self, sizes: Mapping[str, int]) -> Iterator[tuple[Equation, list[Method]]]:
        """Each equation with its methods, whose labels begin with the swept parameters.

        `sizes` says by which factor each of the section's own keys multiplies the cases.
        """
        points.require_case_count(self._kind.key, self.section, sizes)
        for parameters, equation in points.equations(self.study, self.section, self._kind.columns):
            methods = points.methods(self.study, self.section, equation)
            methods = [replace(own, labels=parameters | own.labels) for own in methods]
            self.labels = methods[0].labels
            yield equation, methods

    def combinations(self, section: Product) -> Iterator[tuple[Equation, Method, Sizes, Labels]]:
        """Of all the section's values, with the labels of each one's case."""
        sizes = section.J or section.refinements or [""], section.L or [""], section.n or [""]
        for equation, methods in self.variants(dict(zip("JLn", map(len, sizes), strict=True))):
            if not (in_space := points.refined_sizes(section, equation) or section.J):
                raise InputError("J", "the key is missing. Add it, and check the indentation.")
            for J, L, n, method in product(in_space, *sizes[1:], methods):
                if isinstance(method.schedule, list):
                    L = L or str(len(method.schedule))
                    n = n or str(max(points.listed_steps(method.schedule)))
                if not n:
                    raise InputError("n", "the key is missing. Give the steps of the finest level.")
                formulas = {"J": J, "L": L or "J", "n": n}
                size = points.sizes(formulas, equation, spatial=method.spatial)
                parameters = {key: method.labels[key] for key in parameter_columns(method.labels)}
                yield equation, method, size, parameters | size | method.labels

    def show_moments(self, given: Sequence[float] | None) -> None:
        """In tables `moment` stands with the parameters, since it sets rows apart as they do."""
        self.labels = ({"moment": None} if given else {}) | self.labels

    def sample_to_precision(
        self, cases: Sequence[_Case], width_of: Callable[[_Case, CaseResult], Width]
    ) -> None:
        """If the study asks for one."""
        if self.study.precision and cases:
            self.precision = Precision(self.study, cases, width_of, self.decisions)
            self.is_adaptive = True

    def with_precision(self, row: Row, width: Width) -> Row:
        return self.precision.with_columns(row, width) if self.precision else row

    def decide(self, read: Reader) -> None:
        """Update `cases` and `decisions`. `read` gives all that is stored, past `paths` too.

        The outcome may depend on whole batches in order, and on nothing else.
        """
        if self.precision:
            self.precision.decide(read)

    def most_seconds(self) -> float:
        """About the core time of its batches, if it spends all that its limits allow."""
        return self.precision.most_seconds() if self.precision else 0.0

    def description(self) -> list[str]:
        """What `check` prints beside the cases."""
        return []
