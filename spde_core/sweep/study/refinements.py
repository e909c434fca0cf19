"""The series of a `convergence:` section, and their cases."""

from dataclasses import dataclass
from itertools import product

from spde_core.analysis.exact_errors import has_exact_errors
from spde_core.analysis.functionals import Functional
from spde_core.analysis.tails import tail
from spde_core.errors import InputError, suggestion
from spde_core.model.equation import Equation
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.grids import Grid
from spde_core.scheme.integrators import make_integrator
from spde_core.sweep.cases import Case, CoupledCase, ExactErrorCase, Labels
from spde_core.sweep.study import points
from spde_core.sweep.study.models import ConvergenceSection, Study
from spde_core.sweep.study.points import Schedule, Sizes

_REFERENCE_FACTORS = {"n": 16, "J": 4, "L": 4}


@dataclass(frozen=True)
class Series:
    """One equation, schedule and grid at rising resolutions."""

    labels: Labels
    refined: str
    """n, J or L: the first that the study gives as a list."""
    sizes: list[Sizes]
    schemes: list[Discretisation]
    reference: Sizes | None
    """None where the errors are exact."""
    cases: list[Case]
    """One a resolution if exact; otherwise one for all, which share their paths."""


def convergence_series(study: Study) -> list[Series]:
    section = study.convergence
    if section is None:
        return []
    with points.keys_within("convergence"):
        resolutions = max(map(len, _formulas(section, section.schedule[0]).values()))
        points.require_case_count("convergence", section, resolutions)
        found: dict[str, Series] = {}
        for parameters, equation in points.equations(study, section):
            exact = _is_exact(study, section, equation)
            for schedule, grid in product(section.schedule, section.grid):
                series = _series(study, section, parameters, equation, schedule, grid, exact)
                found.setdefault(repr(series.labels), series)
        return list(found.values())


def _is_exact(study: Study, section: ConvergenceSection, equation: Equation) -> bool:
    default_functional = Functional(equation, section.functional, 1).is_squared_norm
    possible = has_exact_errors(equation, make_integrator("implicit-euler")) and default_functional
    needs = "noise in t alone, no drift and the default `functional`"
    if section.method == "exact" and (not possible or section.reference):
        raise InputError("method", f"exact errors need {needs}, and no `reference`. Use auto.")
    exact = possible and section.method != "monte-carlo" and section.reference is None
    if section.method == "auto" and equation.is_written_with_points and study.paths >= 2:
        exact = False  # so that one value of a swept parameter is not measured another way
    if exact:
        tail(equation, 1)  # refuses infinite errors before any work starts
    elif study.paths < 2:
        raise InputError("paths", f"exact errors need {needs}. Give paths for Monte Carlo.")
    return exact


def _series(
    study: Study,
    section: ConvergenceSection,
    parameters: dict[str, float],
    equation: Equation,
    schedule: Schedule,
    grid: Grid,
    exact: bool,
) -> Series:
    formulas = _formulas(section, schedule)
    refined, sizes = _resolutions(formulas, equation)
    labels: Labels = {**parameters, "schedule": points.schedule_label(schedule), "grid": grid.label}
    schemes = [
        points.make_scheme(equation, size, schedule, grid, study, section.quadrature)
        for size in sizes
    ]
    if exact:
        cases: list[Case] = [
            ExactErrorCase({**labels, **size}, equation, 0, 0, scheme)
            for size, scheme in zip(sizes, schemes, strict=True)
        ]
        return Series(labels, refined, sizes, schemes, None, cases)

    reference = _reference(section, formulas, sizes, equation, refined)
    if any(size["n"] != reference["n"] for size in sizes):
        schedule, grid = "uniform", Grid()
    fine = points.make_scheme(equation, reference, schedule, grid, study, section.quadrature)
    most = max(int(scheme.steps.max()) for scheme in schemes)
    if not all(_is_finer(fine, scheme, in_time=refined == "n") for scheme in schemes):
        if section.reference and section.reference.n:
            raise InputError(
                "reference.n",
                f"{reference['n']} is not above the {most} steps that a level of the schedule "
                f"'{labels['schedule']}' takes. Raise it, to {_REFERENCE_FACTORS['n'] * most} say.",
            )
        reference["n"] = _REFERENCE_FACTORS["n"] * most
        fine = points.make_scheme(equation, reference, "uniform", Grid(), study, section.quadrature)
    case = CoupledCase(labels, equation, study.seed, study.paths, fine, schemes, section.functional)
    return Series(labels, refined, sizes, schemes, reference, [case])


def _is_finer(reference: Discretisation, member: Discretisation, in_time: bool) -> bool:
    """On every level. Where n is not refined, equal steps will do."""
    return bool((reference.steps[: member.L] >= member.steps + in_time).all())


def _formulas(section: ConvergenceSection, schedule: Schedule) -> dict[str, list[str]]:
    formulas = {}
    for name, given in (("n", section.n), ("J", section.J), ("L", section.L)):
        if isinstance(given, dict):
            by_label = {points.schedule_label(key): value for key, value in given.items()}
            labels = [points.schedule_label(item) for item in section.schedule]
            for label in by_label.keys() - set(labels):
                raise InputError(
                    name, f"'{label}' is not a schedule here. {suggestion(label, labels)}"
                )
            label = points.schedule_label(schedule)
            if label not in by_label:
                raise InputError(name, f"it has no entry for the schedule '{label}'. Add one.")
            given = by_label[label]
        formulas[name] = given
    return formulas


def _resolutions(formulas: dict[str, list[str]], equation: Equation) -> tuple[str, list[Sizes]]:
    lists = {name: len(values) for name, values in formulas.items() if len(values) > 1}
    refined = next(iter(lists), "n")
    for name, length in lists.items():
        if length != lists[refined]:
            problem = f"the list has {length} values, but {refined} has {lists[refined]}."
            raise InputError(name, f"{problem} They advance together, so match their lengths.")
    distinct: dict[int, Sizes] = {}
    for index in range(lists.get(refined, 1)):
        size = points.sizes({name: v[index % len(v)] for name, v in formulas.items()}, equation)
        if distinct.setdefault(size[refined], size) != size:
            raise InputError(refined, f"{size[refined]} stands for two resolutions. Keep one.")
    if len(distinct) < 2:
        raise InputError(refined, "an order needs two resolutions. Give n, J or L as a list.")
    return refined, [distinct[value] for value in sorted(distinct)]


def _reference(
    section: ConvergenceSection,
    formulas: dict[str, list[str]],
    sizes: list[Sizes],
    equation: Equation,
    refined: str,
) -> Sizes:
    """What the study gives; else its formulas, with the lists carried further."""
    finest = {name: max(size[name] for size in sizes) for name in formulas}
    given = section.reference.model_dump(exclude_none=True) if section.reference else {}
    chosen = {
        name: values[0] if len(values) == 1 else str(_REFERENCE_FACTORS[name] * finest[name])
        for name, values in formulas.items()
    }
    try:
        reference = points.sizes(chosen | {name: str(v) for name, v in given.items()}, equation)
    except InputError as error:
        raise InputError(f"reference.{error.key}", error.problem) from None
    for name, value in reference.items():
        if value < finest[name]:
            problem = f"{value} is below the finest resolution's {finest[name]}."
            raise InputError(f"reference.{name}", f"{problem} Raise it.")
    if reference[refined] == finest[refined]:
        problem = (
            f"{finest[refined]} equals the finest resolution's, which would show no error in it."
        )
        raise InputError(f"reference.{refined}", f"{problem} Raise it.")
    return reference
