"""The keys of a `statistics:` section, its cases, its tables and its fields."""

from collections.abc import Iterator
from itertools import starmap

from spde_core import limits
from spde_core.arrays import even_points
from spde_core.equation.equation import Equation
from spde_core.errors import InputError
from spde_core.formulas.expression import number
from spde_core.formulas.spelling import words
from spde_core.observers.functionals import SQUARED_NORM, NamedCallable, Source
from spde_core.observers.profiles import Named
from spde_core.observers.time_series import start_of_average
from spde_core.running.case import Case, Reader
from spde_core.scheme.timeline import TIME_ROUNDING
from spde_core.statistics.estimate import estimate_columns
from spde_core.studies.columns import (
    METHOD_COLUMNS,
    METHOD_LABELS,
    RUN_COLUMNS,
    SIZE_COLUMNS,
    Row,
    Table,
    cell_text,
)
from spde_core.studies.kind import Kind
from spde_core.studies.part import Part
from spde_core.studies.precision import PRECISION_COLUMNS
from spde_core.studies.statistics.case import StatisticsCase
from spde_core.studies.statistics.rows import QUANTILES, CaseRows, width_of
from spde_core.studies.variations import Product
from spde_core.studyfile import values as kinds


class StatisticsSection(Product):
    """Each combination of J, L, n, the methods and the parameters is a case."""

    observables: kinds.Observables = {SQUARED_NORM: SQUARED_NORM}
    """Formulas in t, norm, integral(...) and at(u, 0.5): a list, or a mapping by name."""
    times: kinds.FormulaOrList | None = None
    """A list of times, or how many evenly spaced ones up to the end time."""
    average_from: kinds.Formula | None = None
    """Each observable is also averaged from this time to the end."""
    samples: kinds.Samples = 0
    """How many paths keep their fields."""


class StatisticsPart(Part[StatisticsSection]):
    """The cases of a `statistics:` section, each of which serves all its observables."""

    def expand(self) -> None:
        study, section = self.study, self.section
        if study.paths < 2:
            raise InputError("paths", "statistics need two paths or more. Raise it.")
        if section.samples > study.paths:
            cause = f"it is more than the {study.paths:,} paths."
            raise InputError(
                "samples", f"{cause} Lower it, or raise `paths`.", code="more-than-the-paths"
            )
        observables: dict[str, Source] = {
            cell_text(name): NamedCallable(source, name) if callable(source) else source
            for name, source in section.observables.items()
        }
        cases: dict[str, StatisticsCase] = {}
        for equation, method, size, labels in self.combinations(section):
            problem = method.problem(equation, size)
            if problem.scheme.steps.max() < 2:
                raise InputError(
                    "n", "`step_error` needs to halve the steps. Give 2 or more.", code="one-step"
                )
            case = StatisticsCase(
                labels,
                equation,
                study.seed,
                study.paths,
                problem.scheme,
                observables=observables,
                given_times=_times(section, equation),
                average_from=start_of_average(section.average_from, equation),
                samples=section.samples,
            )
            _require_room(case, bool(study.precision))
            cases.setdefault(case.name, case)
        self._cases = list(cases.values())
        self.cases = list(self._cases)
        self.sample_to_precision(self._cases, width_of)

    def rows(self, read: Reader) -> dict[str, list[Row]]:
        tables: dict[str, list[Row]] = {"statistics": [], "averages": []}
        for case in self._cases:
            if result := read(case):
                rows = CaseRows(case, result, case.control)
                tables["averages"] += starmap(self.with_precision, rows.averages())
                tables["statistics"] += (
                    self.with_precision(row, width) if case.average_from is None else row
                    for row, width in rows.at_times()
                )
        return tables

    def arrays(self, read: Reader) -> Iterator[tuple[str, Case, Named]]:
        for case in self._cases:
            if result := read(case):
                yield "profiles", case, case.profiles.means(result.sums)
                if case.samples:
                    yield "samples", case, case.profiles.samples(result.sums, case.paths)


def _times(section: StatisticsSection, equation: Equation) -> list[float] | None:
    """Return the section's times in order. A single whole number counts evenly spaced ones."""
    if (given := section.times) is None:
        return None
    end, texts = equation.end_time, given if isinstance(given, list) else [given]
    times = sorted({number("times", text, equation.parameters) for text in texts})
    if isinstance(given, str) and not words(given) and times[0].is_integer():
        return list(even_points(end, limits.count("times", times[0], limits.TIMES))[1:])
    limits.count("times", len(times), limits.TIMES, origin="the list")
    if times[0] < 0 or times[-1] > end * (1 + TIME_ROUNDING):
        cause = f"{times[0] if times[0] < 0 else times[-1]:g} lies outside the run."
        remedy = f"Give times from 0 to {end:g}, or raise `end_time`."
        raise InputError("times", f"{cause} {remedy}", code="outside-the-run")
    return times


def _require_room(case: StatisticsCase, is_adaptive: bool) -> None:
    """Refuse a case whose kept fields, or whose observables, would not fit in memory."""
    size = 8 * case.samples * len(case.times) * case.profiles.values_per_time
    if size > limits.SAMPLE_BYTES:
        cause = f"their fields would take {size / 2**30:,.1f} GiB, past the limit of 1 GiB."
        raise InputError("samples", f"{cause} Keep fewer paths or fewer `times`.", code="memory")
    if not is_adaptive and case.sample_mb > limits.WORKER_BYTES / 2**20:
        cause = f"the observables of all paths would take {case.sample_mb / 1024:,.0f} GiB."
        raise InputError(
            "times", f"{cause} Give fewer times, observables or `paths`.", code="memory"
        )


_CASE = (*SIZE_COLUMNS, "n", *METHOD_COLUMNS, "observable")
_MEAN = estimate_columns("mean")
_REST = (
    *("step_error", "step_error_se", "paths", *RUN_COLUMNS, "quadrature_error"),
    *("alarms", "notes", "case", ("omitted_variance",), PRECISION_COLUMNS),
)
_INDEX = ("J", "L", "n", *METHOD_LABELS, "observable")
_TABLES = {
    "statistics": Table(
        (*_CASE, "time", "node_time", *_MEAN, "variance", *QUANTILES, *_REST), (*_INDEX, "time")
    ),
    "averages": Table(
        (*_CASE, "average_from", "time", *_MEAN, "trend", "trend_se", *_REST), _INDEX
    ),
}
STATISTICS = Kind(
    "statistics", StatisticsSection, StatisticsPart, _TABLES, arrays=("profiles", "samples")
)
