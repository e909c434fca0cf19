"""The series of a `convergence:` section, and their cases."""

from collections.abc import Collection

from spde_core.analysis.exact_errors import has_exact_errors
from spde_core.analysis.functionals import Functional
from spde_core.analysis.tails import tail
from spde_core.errors import InputError
from spde_core.model.equation import Equation
from spde_core.running.case import Labels
from spde_core.studies import points
from spde_core.studies.columns import OPTIONAL_LABELS, parameter_columns
from spde_core.studies.convergence.budgets import STAND_IN, BudgetSearch
from spde_core.studies.convergence.cases import CoupledCase, ExactErrorCase
from spde_core.studies.convergence.reference import reference_for
from spde_core.studies.convergence.rows import SeriesTable
from spde_core.studies.convergence.section import ConvergenceSection
from spde_core.studies.convergence.series import (
    Series,
    listed_sizes,
    size_formulas,
    sizes_for_budgets,
)
from spde_core.studies.kind import Decisions, Part, Reader, Row
from spde_core.studies.points import Method
from spde_core.studyfile.sections import StudyBase


class ConvergencePart(Part):
    def __init__(
        self,
        study: StudyBase,
        section: ConvergenceSection,
        decisions: Decisions,
        columns: Collection[str],
    ) -> None:
        self._study, self._section, self.decisions = study, section, decisions
        self.series: list[Series] = []
        for parameters, equation in points.equations(study, section, columns):
            methods, search = (
                points.methods(study, section, equation),
                BudgetSearch(equation, section.error),
            )
            resolutions = max(map(len, size_formulas(section, methods[0]).values()))
            points.require_case_count("convergence", section, resolutions)
            exact = self._is_exact(equation, methods)
            together: dict[str, list[Series]] = {}
            for method in methods:
                series = self._series(parameters | method.labels, method, search)
                together.setdefault(repr(_shared_labels(series)), []).append(series)
                self.series.append(series)
            for group in together.values():
                (self._add_exact_cases if exact else self._add_coupled_case)(group, equation)
        self.cases = list({case.name: case for own in self.series for case in own.cases}.values())
        self.parameters = parameter_columns(self.series[0].labels)
        self.dimensions = [*self.series[0].method.labels, "resolution"]

    def rows(self, read: Reader) -> dict[str, list[Row]]:
        errors, orders = list[Row](), list[Row]()
        for series in self.series:
            results = [result for case in series.cases if (result := read(case))]
            if len(results) == len(series.cases):
                table = SeriesTable(series, results)
                errors += [row | {"resolution": index} for index, row in enumerate(table.rows)]
                orders += table.orders
        return {"convergence": errors, "orders": orders}

    def description(self) -> list[str]:
        lines = []
        for series in self.series:
            lines.append(
                ", ".join(f"{key} = {value}" for key, value in series.labels.items()) + ":"
            )
            lines += [
                f"  {_sizes_in_words(size)}, cost {scheme.steps.sum():,}"
                for size, scheme in zip(series.sizes, series.schemes, strict=True)
            ]
            if series.reference is None:
                lines.append("  against the true solution")
            else:
                integrator = series.cases[0].scheme.integrator.label
                lines.append(
                    f"  against the reference {_sizes_in_words(series.reference)}, {integrator}"
                )
        return lines

    def _is_exact(self, equation: Equation, methods: list[Method]) -> bool:
        section, paths = self._section, self._study.paths
        possible = Functional(equation, section.functional, 1).is_squared_norm and all(
            has_exact_errors(equation, method.integrator) for method in methods
        )
        needs = "noise in t alone, no drift, linear integrators and the default `functional`"
        if section.method == "exact" and (not possible or section.reference):
            raise InputError("method", f"exact errors need {needs}, and no `reference`. Use auto.")
        exact = possible and section.method != "monte-carlo" and section.reference is None
        if section.method == "auto" and equation.is_written_with_points and paths >= 2:
            exact = False  # so that one value of a swept parameter is not measured another way
        if exact and section.tail:
            tail(equation, 1)  # refuses infinite errors before any work starts
        if not exact and not section.tail:
            problem = "it is for exact errors. A reference with the same J and L does the same."
            raise InputError("tail", f"{problem} Remove the key.")
        if not exact and paths < 2:
            raise InputError("paths", f"exact errors need {needs}. Give paths for Monte Carlo.")
        return exact

    def _series(self, labels: Labels, method: Method, search: BudgetSearch) -> Series:
        formulas, notes = size_formulas(self._section, method), []
        if "cost" in formulas:
            sizes = sizes_for_budgets(
                formulas["cost"], search, method, repr(labels), self.decisions
            )
            refined, notes = "cost", [STAND_IN] * search.needs_stand_in(method)
        else:
            refined, sizes = listed_sizes(formulas, search.equation)
        schemes = [method.problem(search.equation, size).scheme for size in sizes]
        return Series(labels, method, refined, sizes, schemes, notes=notes)

    def _add_exact_cases(self, together: list[Series], equation: Equation) -> None:
        for series in together:
            series.cases = [
                ExactErrorCase(
                    {**series.labels, **size}, equation, 0, 0, scheme, self._section.tail
                )
                for size, scheme in zip(series.sizes, series.schemes, strict=True)
            ]

    def _add_coupled_case(self, together: list[Series], equation: Equation) -> None:
        reference, scheme = reference_for(together, self._section, equation)
        case = CoupledCase(
            *(_shared_labels(together[0]), equation, self._study.seed, self._study.paths, scheme),
            series=[series.schemes for series in together],
            functional=self._section.functional,
            members_may_fail=self._section.integrator is not None,
        )
        for place, series in enumerate(together):
            series.cases, series.reference, series.place = [case], reference, place


def _shared_labels(series: Series) -> Labels:
    return {key: value for key, value in series.labels.items() if key not in OPTIONAL_LABELS}


def _sizes_in_words(size: points.Sizes) -> str:
    return ", ".join(f"{name} = {size[name]:,}" for name in ("n", "J", "L"))
