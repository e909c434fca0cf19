"""One section of a study, expanded into cases. Making it is the whole check of the section."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, Generic, TypeVar

from spde_core.equation.equation import Equation
from spde_core.errors import InputError
from spde_core.observers.profiles import Named
from spde_core.running.case import Case, CaseResult, Labels, Reader
from spde_core.running.planning.tasks import Decisions
from spde_core.statistics.stopping import Width
from spde_core.studies.columns import Row, parameter_columns
from spde_core.studies.methods import Method, listed_steps, methods_of
from spde_core.studies.parameters import swept_equations
from spde_core.studies.precision import Precision
from spde_core.studies.sizes import Sizes, evaluate_sizes, refined_sizes
from spde_core.studies.variations import Product, Variations
from spde_core.studyfile.sections import StudyBase

_Section = TypeVar("_Section", bound=Variations)
_Case = TypeVar("_Case", bound=Case)


class Part(ABC, Generic[_Section]):
    """The cases of one section, and the rows that their results give."""

    is_adaptive = False
    """Whether it has rounds, between which `decide` is called."""

    def __init__(
        self,
        key: str,
        columns: Collection[str],
        study: StudyBase,
        section: _Section,
        decisions: Decisions,
    ) -> None:
        """Expand the section that has this `key`, and whose tables have these result `columns`."""
        self._key, self._columns = key, columns
        self.study, self.section, self.decisions = study, section, decisions
        self.cases: list[Case] = []
        self.labels: Labels = {}
        """The labels of one of its equations and methods. All have the same keys."""
        self.precision: Precision[Any] | None = None
        self.expand()

    @abstractmethod
    def expand(self) -> None:
        """Make the cases."""

    @abstractmethod
    def rows(self, read: Reader) -> dict[str, list[Row]]:
        """Return the rows of each of the kind's tables."""

    def arrays(self, read: Reader) -> Iterator[tuple[str, Case, Named]]:
        """Yield each of the kind's `arrays` by name, with a case and that case's variables."""
        return iter(())

    def variants(self, size_counts: Mapping[str, int]) -> Iterator[tuple[Equation, list[Method]]]:
        """Yield each equation with its methods, whose labels begin with the swept parameters.

        `size_counts` says by which factor each of the kind's own keys multiplies the cases.
        """
        self.section.require_case_count(self._key, size_counts)
        for parameters, equation in swept_equations(self.study, self.section, self._columns):
            methods = [
                replace(method, labels=parameters | method.labels)
                for method in methods_of(self.section, equation, self.study.seed)
            ]
            self.labels = methods[0].labels
            yield equation, methods

    def combinations(self, section: Product) -> Iterator[tuple[Equation, Method, Sizes, Labels]]:
        """Yield each combination of the section's values, with the labels of its case."""
        all_L, all_n = section.L or [""], section.n or [""]
        size_counts = {
            "J": len(section.J or section.refinements or [""]),
            "L": len(all_L),
            "n": len(all_n),
        }
        for equation, methods in self.variants(size_counts):
            all_J = refined_sizes(section, equation) or section.J
            if not all_J:
                message = "the key is missing. Add it, and check the indentation."
                raise InputError("J", message, code="missing")
            for J, L, n, method in product(all_J, all_L, all_n, methods):
                if isinstance(method.schedule, list):
                    L = L or str(len(method.schedule))
                    n = n or str(max(listed_steps(method.schedule)))
                if not n:
                    message = "the key is missing. Give the steps of the finest level."
                    raise InputError("n", message, code="missing")
                formulas = {"J": J, "L": L or "J", "n": n}
                size = evaluate_sizes(formulas, equation, spatial=method.spatial)
                parameters = {key: method.labels[key] for key in parameter_columns(method.labels)}
                yield equation, method, size, parameters | size | method.labels

    def show_moments(self, given: Sequence[float] | None) -> None:
        """Put `moment`, if it is given, among the parameters: it sets rows apart as they do."""
        if given:
            self.labels = {"moment": None} | self.labels

    def sample_to_precision(
        self, cases: Sequence[_Case], width_of: Callable[[_Case, CaseResult], Width]
    ) -> None:
        """Let the study's `precision`, if it has one, decide the paths of these cases."""
        if self.study.precision and cases:
            self.precision = Precision(self.study, cases, width_of, self.decisions)
            self.is_adaptive = True

    def with_precision(self, row: Row, width: Width) -> Row:
        """Return the row with its verdict on the study's `precision`, if there is one."""
        return self.precision.with_columns(row, width) if self.precision else row

    def decide(self, read: Reader) -> None:
        """Update `cases` and `decisions`. `read` gives all that is stored, past `paths` too.

        The outcome may depend on whole batches in order, and on nothing else.
        """
        if self.precision:
            self.precision.decide(read)

    def most_seconds(self) -> float:
        """Estimate the core time of the section's batches if it spends all that it may."""
        return self.precision.most_seconds() if self.precision else 0.0

    def description(self) -> list[str]:
        """Return the lines that `check` prints beside the cases."""
        return []
