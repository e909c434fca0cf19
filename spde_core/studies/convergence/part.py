"""The series of a `convergence:` section, and their cases."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from spde_core import conventions, limits
from spde_core.equation.equation import Equation
from spde_core.errors import InputError
from spde_core.exact.errors import NEEDS, why_no_exact_errors
from spde_core.exact.parts import scalar_parts
from spde_core.exact.spread_noise import spread_noise
from spde_core.exact.tails import tail
from spde_core.formulas.trees import IMAGINARY_UNIT
from spde_core.observers.ensemble import require_the_same_modes
from spde_core.observers.error_norm import ErrorNorm, sobolev_orders
from spde_core.observers.functionals import functional_sources, is_squared_norm
from spde_core.observers.measures import Measures, Reference
from spde_core.observers.peaks import ON_REQUEST
from spde_core.observers.solution.norm import require_a_norm
from spde_core.observers.time_series import start_of_average
from spde_core.running.case import Labels, Reader, in_words
from spde_core.scheme.fitted import FittedScheme
from spde_core.scheme.problem import Problem
from spde_core.spaces.domains.sphere import Sphere
from spde_core.spaces.sizes import Size
from spde_core.studies.columns import Row
from spde_core.studies.convergence.cases import (
    CoupledCase,
    ExactErrorCase,
    SampledErrorCase,
    SolutionCase,
)
from spde_core.studies.convergence.measured import error_width
from spde_core.studies.convergence.resolutions.budgets import SURROGATE, BudgetSearch
from spde_core.studies.convergence.resolutions.by_degree import MOST_MODES, ByDegree, refusal
from spde_core.studies.convergence.resolutions.floors import probe_of_the_floor
from spde_core.studies.convergence.resolutions.next_finer import next_finer
from spde_core.studies.convergence.resolutions.reference import reference_for
from spde_core.studies.convergence.resolutions.series import (
    Series,
    best_sizes,
    listed_sizes,
    size_formulas,
)
from spde_core.studies.convergence.rows import SeriesTable
from spde_core.studies.convergence.section import TABLES, ConvergenceSection
from spde_core.studies.kind import Kind
from spde_core.studies.methods import Method
from spde_core.studies.part import Part
from spde_core.studies.sizes import Sizes, sizes_in_words
from spde_core.studies.space_sizes import size_columns
from spde_core.studies.variations import moments_of

_BY_DEGREE_PAST = conventions.LISTED_MODES


class ConvergencePart(Part[ConvergenceSection]):
    """A series for each equation and method. Those of several integrators share their paths."""

    def expand(self) -> None:
        section = self.section
        self.series: list[Series] = []
        self._moments = moments_of(section.moment)
        (self._functional,) = functional_sources([section.functional])
        self._errors = [error for error in ON_REQUEST if error in section.errors]
        for equation, methods in self.variants(section.longest_list()):
            search, exact = BudgetSearch(equation, section.error), self._is_exact(equation, methods)
            together: dict[tuple[object, ...], list[Series]] = {}
            for method in methods:
                series = self._series(method, search, exact)
                self.series.append(series)
                together.setdefault(tuple(_shared_labels(series).values()), []).append(series)
            for group in together.values():
                if exact:
                    self._add_exact_cases(group, equation)
                else:
                    self._add_sampled_case(group, equation)
        by_name = {case.name: case for series in self.series for case in series.cases}
        self.cases = list(by_name.values())
        self.show_moments(section.moment)
        sampled = [case for case in self.cases if isinstance(case, SampledErrorCase)]
        self.sample_to_precision(sampled, partial(error_width, self._moments))

    def rows(self, read: Reader) -> dict[str, list[Row]]:
        errors, orders = list[Row](), list[Row]()
        for series in self.series:
            results = [result for case in series.cases if (result := read(case))]
            if len(results) < len(series.cases):
                continue
            for moment in self._moments:
                table = SeriesTable(series, results, moment)
                errors += map(self.with_precision, table.rows, table.widths)
                orders += table.orders
        return {"convergence": errors, "orders": orders}

    def description(self) -> list[str]:
        lines = []
        for series in self.series:
            lines.append(f"{in_words(series.labels)}:")
            lines += [
                f"  {sizes_in_words(size)}, cost {cost:,}"
                for size, cost in zip(series.sizes, series.costs, strict=True)
            ]
            lines.append(f"  against {_reference_in_words(series)}")
        return lines

    def _is_exact(self, equation: Equation, methods: list[Method]) -> bool:
        """Decide between exact errors and sampling, and refuse keys that the choice rules out."""
        section, paths = self.section, self.study.paths
        possible = (
            not equation.domain.needs_a_mesh
            and is_squared_norm(equation, self._functional)
            and all(
                not why_no_exact_errors(equation, method.integrator, method.spatial)
                for method in methods
            )
            and not self._errors
            and self._moments == [2]
            and section.lebesgue == 2
            and section.average_from is None
            and all(order == 0 for order in sobolev_orders(equation.fields, section.sobolev))
        )
        defaults = "`functional`, `errors`, `moment`, `sobolev`, `lebesgue` and `average_from`"
        needs = f"{NEEDS}, with no `reference`, and the defaults of {defaults}"
        if section.method == "exact" and (not possible or section.reference):
            raise InputError(
                "method",
                f"exact errors need {needs}. Use auto.",
                code="no-exact-value",
            )
        exact = possible and section.method != "monte-carlo" and section.reference is None
        # What the first release sampled stays sampled, and so do all values of a swept parameter.
        is_plain = (
            equation.noise.forcing.g.written_names <= {"t", IMAGINARY_UNIT}
            and not equation.drift.written_names
        )
        is_plain &= equation.noise.key != "correlation"  # whose sizes are mostly past exact errors
        is_plain &= equation.solution is None  # which is the default reference
        if section.method == "auto" and not is_plain and paths >= 2:
            exact = False
        if exact and section.tail:
            for part in scalar_parts(equation) or ():
                tail(part, np.arange(1))  # refuses infinite errors before any work starts
        if not exact and not section.tail:
            cause = "it is for exact errors. A reference with the same J and L does the same."
            raise InputError("tail", f"{cause} Remove the key.", code="conflict")
        if not exact and paths < 2:
            raise InputError(
                "paths",
                f"Monte Carlo needs two paths or more, and exact errors need {needs}. "
                "Give more paths.",
                code="no-exact-value",
            )
        return exact

    def _series(self, method: Method, search: BudgetSearch, exact: bool) -> Series:
        """Return a method's resolutions, as yet without their cases."""
        refined, sizes = self._sizes(method, search)
        most_modes = max(max(size["J"].count, size["L"].count) for size in sizes)
        if self.section.degree and most_modes > _BY_DEGREE_PAST:
            if not exact:
                raise refusal(sizes[-1], "exact errors")
            by_degree = ByDegree(search.equation, method, sizes[-1])
            schemes, costs = zip(*map(by_degree.scheme, sizes), strict=True)
            return Series(method, refined, sizes, [*schemes], [*costs], by_degree.equation)
        problems = [method.problem(search.equation, size) for size in sizes]
        for size, problem in zip(sizes, problems, strict=True):
            size |= size_columns(problem)
        return Series(
            method,
            refined,
            sizes,
            schemes=[problem.scheme for problem in problems],
            costs=[problem.noise.cost for problem in problems],
            notes=[SURROGATE] if refined == "cost" and search.needs_surrogate(method) else [],
        )

    def _sizes(self, method: Method, search: BudgetSearch) -> tuple[str, list[Sizes]]:
        """Return the name of what a method's series refines, and its sizes."""
        formulas = size_formulas(self.section, method, search.equation)
        if "cost" in formulas:
            sizes = self._sizes_for_budgets(formulas["cost"], search, method)
            refined = "cost"
        else:
            most = MOST_MODES if self.section.degree else limits.MODES
            refined, sizes = listed_sizes(formulas, search.equation, most, method.spatial)
        if self.section.degree:
            if not isinstance(search.equation.domain, Sphere):
                raise InputError("degree", "it is for the sphere. Give J.", code="wrong-domain")
            sizes = [size | {"degree": math.isqrt(size["J"].count) - 1} for size in sizes]
            refined = "degree" if len({size["J"] for size in sizes}) == len(sizes) else refined
        return refined, sizes

    def _sizes_for_budgets(
        self, budgets: list[str], search: BudgetSearch, method: Method
    ) -> list[Sizes]:
        """Return the sizes of the next series, which spends these budgets.

        The search takes seconds, so the later steps of a run take its outcome from the decisions.
        """
        by_series = self.decisions.setdefault("best sizes", [])
        if len(by_series) == len(self.series):
            by_series.append(best_sizes(budgets, search, method))
        counts = by_series[len(self.series)]
        return [best | {"J": Size(best["J"]), "L": Size(best["L"])} for best in counts]

    def _add_exact_cases(self, together: list[Series], equation: Equation) -> None:
        """Give each resolution of these series a case of exact errors."""
        for series in together:
            for part in scalar_parts(equation) or ():
                if not part.noise.is_diagonal:
                    # This refuses what is out of reach, before any work starts.
                    spread_noise(Problem(part, series.schemes[-1]))
            series.cases = [
                ExactErrorCase(
                    {**series.labels, **size},
                    series.surrogate or equation,
                    seed=0,
                    paths=0,
                    scheme=scheme,
                    with_tail=self.section.tail,
                )
                for size, scheme in zip(series.sizes, series.schemes, strict=True)
            ]

    def _add_sampled_case(self, together: list[Series], equation: Equation) -> None:
        """Give these series one case, in which they share their paths."""
        section, study, reference = self.section, self.study, self._reference(equation)
        make_case: Callable[..., SampledErrorCase]
        if reference == "solution":
            finest = _finest([scheme for series in together for scheme in series.schemes], equation)
            probes = [probe_of_the_floor(series, equation, section.sobolev) for series in together]
            make_case = partial(SolutionCase, probes=probes)
        elif reference == "next":
            finer: list[FittedScheme] = []
            for series in together:
                series.reference_sizes, schemes = next_finer(series, section, equation)
                finer += schemes
            finest, make_case = _finest(finer, equation), partial(CoupledCase, next_finer=finer)
        else:
            (sizes, finest), make_case = reference_for(together, section, equation), CoupledCase
            for series in together:
                series.reference_sizes = [sizes] * len(series.sizes)
        case = make_case(
            _shared_labels(together[0]),
            equation,
            study.seed,
            study.paths,
            finest,
            series=[series.schemes for series in together],
            measures=self._measures(equation),
            members_may_fail=section.integrator is not None,
            is_stopped=bool(study.precision),
        )
        if equation.noise.has_unlike_modes:  # only then is it worth making all problems now
            require_the_same_modes(case.problems)
        # These refuse a norm that cannot be had.
        ErrorNorm(equation, case.problem.spaces, section.sobolev)
        if reference == "solution":
            require_a_norm(case.problem, section.sobolev)
        for place, series in enumerate(together):
            series.cases, series.reference, series.place = [case], reference, place

    def _reference(self, equation: Equation) -> Reference:
        """Return what sampled errors are measured against."""
        given = self.section.reference
        if given == "solution" and equation.solution is None:
            message = "the equation has no `solution`. Give it one, or use `reference: next`."
            raise InputError("reference", message, code="no-solution")
        if given is None:
            return "finer" if equation.solution is None else "solution"
        return given if isinstance(given, str) else "finer"

    def _measures(self, equation: Equation) -> Measures:
        """Return what the section measures, and refuse a norm that has no meaning here."""
        section = self.section
        if section.lebesgue != 2 and not equation.domain.coordinates:
            message = "a bare spectrum has no points. Remove the key, or give a `domain`."
            raise InputError("lebesgue", message, code="no-points")
        if section.lebesgue != 2 and any(sobolev_orders(equation.fields, section.sobolev)):
            cause = "the norms of `sobolev` are sums over modes, which have no exponent q."
            remedy = "Give one of the two. The order 0 may stay, to choose the fields that count."
            raise InputError("lebesgue", f"{cause} {remedy}", code="conflict")
        average_from = start_of_average(section.average_from, equation)
        return Measures(
            self._functional, self._errors, section.sobolev, section.lebesgue, average_from
        )


def _finest(schemes: list[FittedScheme], equation: Equation) -> FittedScheme:
    """Return the scheme with the largest space, by which a case sizes its batches."""
    finest = max(schemes, key=lambda scheme: (scheme.J, scheme.steps.sum()))
    is_enclosing = all(finest.solution_size.contains(scheme.solution_size) for scheme in schemes)
    if equation.initial_deviations and not is_enclosing:
        cause = "the random initial values are drawn in the largest space, which lacks some modes."
        raise InputError("J", f"{cause} Give all integrators the same J.", code="mixed-sides")
    return finest


def _reference_in_words(series: Series) -> str:
    if series.reference == "finer":
        integrator = series.cases[0].scheme.integrator.label
        return f"the reference {sizes_in_words(series.reference_sizes[0])}, {integrator}"
    if series.reference == "next":
        return f"the next finer scheme, up to {sizes_in_words(series.reference_sizes[-1])}"
    return "the true solution" if series.reference == "exact" else "the known solution"


def _shared_labels(series: Series) -> Labels:
    return {key: value for key, value in series.labels.items() if key != "integrator"}


CONVERGENCE = Kind(
    "convergence",
    ConvergenceSection,
    ConvergencePart,
    TABLES,
    documents={"convergence.tex": "latex"},
)
