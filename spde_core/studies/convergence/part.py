"""The series of a `convergence:` section, and their cases."""

import math
from collections.abc import Collection, Iterable

from spde_core import limits
from spde_core.analysis.exact_errors import NEEDS, why_no_exact_errors
from spde_core.analysis.functionals import functional_sources, is_squared_norm
from spde_core.analysis.peaks import ON_REQUEST
from spde_core.analysis.spread_noise import SpreadNoise
from spde_core.analysis.tails import tail
from spde_core.errors import InputError
from spde_core.model.domains.sphere import Sphere
from spde_core.model.equation import Equation
from spde_core.running.case import Labels, Reader
from spde_core.scheme.problem import Problem
from spde_core.studies import points
from spde_core.studies.columns import parameter_columns
from spde_core.studies.convergence.budgets import STAND_IN, BudgetSearch
from spde_core.studies.convergence.by_degree import MOST_MODES, ByDegree, refusal
from spde_core.studies.convergence.cases import CoupledCase, ExactErrorCase
from spde_core.studies.convergence.columns import columns_of
from spde_core.studies.convergence.measured import error_width
from spde_core.studies.convergence.reference import reference_for
from spde_core.studies.convergence.rows import SeriesTable
from spde_core.studies.convergence.section import ConvergenceSection
from spde_core.studies.convergence.series import (
    Series,
    listed_sizes,
    size_formulas,
    sizes_for_budgets,
)
from spde_core.studies.kind import Decisions, Part, Row
from spde_core.studies.points import Method
from spde_core.studies.precision import PRECISION_COLUMNS, Precision
from spde_core.studyfile.sections import StudyBase

_BY_DEGREE_PAST = limits.MODES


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
        (self._functional,) = functional_sources([section.functional])
        self._errors = [error for error in ON_REQUEST if error in section.errors]
        self.asked_columns = [
            *columns_of(self._errors),
            *["degree"] * bool(section.degree),
        ]
        self.asked_columns += ["cells"] * ("differences" in (section.spatial or ()))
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
                series = self._series(parameters | method.labels, method, search, exact)
                together.setdefault(repr(_shared_labels(series)), []).append(series)
                self.series.append(series)
            for group in together.values():
                (self._add_exact_cases if exact else self._add_coupled_case)(group, equation)
        self.cases = list({case.name: case for own in self.series for case in own.cases}.values())
        self.parameters = parameter_columns(self.series[0].labels)
        self.asked_columns += self.series[0].method.labels
        self._precision = None
        if study.precision and (sampled := [c for c in self.cases if isinstance(c, CoupledCase)]):
            self._precision, self.is_adaptive = (
                Precision(study, sampled, error_width, decisions),
                True,
            )
            self.asked_columns += PRECISION_COLUMNS

    def decide(self, read: Reader) -> None:
        assert self._precision
        self._precision.decide(read)

    def rows(self, read: Reader) -> dict[str, list[Row]]:
        errors, orders = list[Row](), list[Row]()
        for series in self.series:
            results = [result for case in series.cases if (result := read(case))]
            if len(results) == len(series.cases):
                table = SeriesTable(series, results)
                rows: Iterable[Row] = table.rows
                if self._precision:
                    rows = map(self._precision.with_columns, rows, table.widths)
                errors += rows
                orders += table.orders
        return {"convergence": errors, "orders": orders}

    def description(self) -> list[str]:
        lines = []
        for series in self.series:
            lines.append(
                ", ".join(f"{key} = {value}" for key, value in series.labels.items()) + ":"
            )
            lines += [
                f"  {points.sizes_in_words(size)}, cost {cost:,}"
                for size, cost in zip(series.sizes, series.costs, strict=True)
            ]
            if series.reference is None:
                lines.append("  against the true solution")
            else:
                integrator = series.cases[0].scheme.integrator.label
                sizes = points.sizes_in_words(series.reference)
                lines.append(f"  against the reference {sizes}, {integrator}")
        return lines

    def _is_exact(self, equation: Equation, methods: list[Method]) -> bool:
        section, paths = self._section, self._study.paths
        possible = (
            is_squared_norm(equation, self._functional)
            and all(
                not why_no_exact_errors(equation, method.integrator, method.spatial)
                for method in methods
            )
            and not self._errors
        )
        needs = f"{NEEDS}, with the default `functional` and `errors`"
        if section.method == "exact" and (not possible or section.reference):
            raise InputError("method", f"exact errors need {needs}, and no `reference`. Use auto.")
        exact = possible and section.method != "monte-carlo" and section.reference is None
        # What the first release sampled stays sampled, and so do all values of a swept parameter.
        written = equation.noise.written_names
        is_plain = not equation.is_written_with_points or (
            equation.noise_modes and written <= {"t"} and not equation.drift.written_names
        )
        if section.method == "auto" and not is_plain and paths >= 2:
            exact = False
        if exact and section.tail:
            tail(equation, 1)  # refuses infinite errors before any work starts
        if not exact and not section.tail:
            problem = "it is for exact errors. A reference with the same J and L does the same."
            raise InputError("tail", f"{problem} Remove the key.")
        if not exact and paths < 2:
            raise InputError("paths", f"exact errors need {needs}. Give paths for Monte Carlo.")
        return exact

    def _series(self, labels: Labels, method: Method, search: BudgetSearch, exact: bool) -> Series:
        refined, sizes = self._sizes(labels, method, search)
        notes = [STAND_IN] * (refined == "cost" and search.needs_stand_in(method))
        if max(max(size["J"], size["L"]) for size in sizes) > _BY_DEGREE_PAST:
            if not exact:
                raise refusal("exact errors")
            by_degree = ByDegree(search.equation, method)
            schemes, costs = zip(*map(by_degree.scheme, sizes), strict=True)
            return Series(labels, method, refined, sizes, [*schemes], [*costs], by_degree.equation)
        problems = [method.problem(search.equation, size) for size in sizes]
        for size, problem in zip(sizes, problems, strict=True):
            size |= {"cells": problem.lattice.cells} if problem.lattice else {}
        own_schemes, own_costs = [own.scheme for own in problems], [own.cost for own in problems]
        return Series(labels, method, refined, sizes, own_schemes, own_costs, notes=notes)

    def _sizes(
        self, labels: Labels, method: Method, search: BudgetSearch
    ) -> tuple[str, list[points.Sizes]]:
        """With the name of what they refine."""
        formulas = size_formulas(self._section, method)
        if "cost" in formulas:
            sizes = sizes_for_budgets(
                formulas["cost"], search, method, repr(labels), self.decisions
            )
            refined = "cost"
        else:
            most = MOST_MODES if self._section.degree else limits.MODES
            refined, sizes = listed_sizes(formulas, search.equation, most)
        if self._section.degree:
            if not isinstance(search.equation.domain, Sphere):
                raise InputError("degree", "it is for the sphere. Give J.")
            sizes = [size | {"degree": math.isqrt(size["J"]) - 1} for size in sizes]
            refined = "degree" if len({size["J"] for size in sizes}) == len(sizes) else refined
        return refined, sizes

    def _add_exact_cases(self, together: list[Series], equation: Equation) -> None:
        for series in together:
            if not equation.is_diagonal:  # refuses what is out of reach before any work starts
                SpreadNoise(Problem(equation, series.schemes[-1]))
            series.cases = [
                ExactErrorCase(
                    {**series.labels, **size},
                    series.stand_in or equation,
                    0,
                    0,
                    scheme,
                    self._section.tail,
                )
                for size, scheme in zip(series.sizes, series.schemes, strict=True)
            ]

    def _add_coupled_case(self, together: list[Series], equation: Equation) -> None:
        reference, scheme = reference_for(together, self._section, equation)
        case = CoupledCase(
            *(_shared_labels(together[0]), equation, self._study.seed, self._study.paths, scheme),
            series=[series.schemes for series in together],
            functional=self._functional,
            members_may_fail=self._section.integrator is not None,
            errors=self._errors,
            is_stopped=bool(self._study.precision),
        )
        for place, series in enumerate(together):
            series.cases, series.reference, series.place = [case], reference, place


def _shared_labels(series: Series) -> Labels:
    return {key: value for key, value in series.labels.items() if key != "integrator"}
