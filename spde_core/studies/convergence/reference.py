"""The finer scheme that the series of a Monte Carlo case are compared with."""

import math
from copy import copy
from dataclasses import replace

import numpy as np

from spde_core.errors import InputError
from spde_core.model.domains.lattice import points_per_side
from spde_core.model.equation import Equation
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.grids import Grid
from spde_core.scheme.integrators import DEFAULT, make_integrator
from spde_core.scheme.integrators.base import Integrator
from spde_core.scheme.schedules import level_steps
from spde_core.studies import points
from spde_core.studies.convergence.section import ConvergenceSection
from spde_core.studies.convergence.series import Series, size_formulas
from spde_core.studies.points import Method, Sizes

_FACTORS = {"n": 16, "J": 4, "L": 4}


def reference_for(
    together: list[Series], section: ConvergenceSection, equation: Equation
) -> tuple[Sizes, Discretisation]:
    """The series differ in their integrators alone."""
    sizes = [size for series in together for size in series.sizes]
    schemes = [scheme for series in together for scheme in series.schemes]
    first, finest = together[0], {name: max(size[name] for size in sizes) for name in _FACTORS}
    wanted = [_sizes(section, series, finest, equation) for series in together]
    size = {name: max(own[name] for own in wanted) for name in wanted[0]}
    _require_finer(size, finest, first.refined.replace("degree", "J"))
    in_time = any(own["n"] != size["n"] for own in sizes)
    method = replace(first.method, integrator=_integrator(together, section, equation, in_time))
    if in_time and method.grid.depends_on_the_equation:
        method = _subdivided(method, schemes, equation, size["L"], finest["n"], size["n"])
    elif in_time:
        method = replace(method, schedule="uniform", grid=Grid())
    scheme = _scheme(method, equation, size)
    if not all(_is_finer(scheme, own, first.refined in ("n", "cost")) for own in schemes):
        most = max(int(own.steps.max()) for own in schemes)
        if section.reference and section.reference.n:
            raise InputError(
                "reference.n",
                f"{size['n']} is not above the {most} steps that a level of the schedule "
                f"'{first.labels['schedule']}' takes. Raise it, to {_FACTORS['n'] * most} say.",
            )
        size["n"] = _FACTORS["n"] * most
        scheme = _scheme(replace(method, schedule="uniform", grid=Grid()), equation, size)
    return size, scheme


def _scheme(method: Method, equation: Equation, size: Sizes) -> Discretisation:
    try:
        return method.problem(equation, size).scheme
    except InputError as error:
        key = {"steps": "n", "grid": "n", "schedule": "n"}.get(error.key, error.key)
        if key not in ("n", "J", "L", "integrator"):
            raise
        raise InputError(f"reference.{key}", error.problem) from None


def _sizes(section: ConvergenceSection, series: Series, finest: Sizes, equation: Equation) -> Sizes:
    """What the study gives; else its formulas, with the lists carried further."""
    formulas = size_formulas(section, series.method)
    given = section.reference.model_dump(exclude_none=True) if section.reference else {}
    chosen = {
        name: str(given.get(name, factor * finest[name])) for name, factor in _FACTORS.items()
    }
    for name, values in formulas.items():
        if name in chosen and name not in given and len(values) == 1:
            chosen[name] = values[0]
    if series.method.spatial == "differences" and "J" not in given and len(formulas["J"]) > 1:
        dimension = len(equation.space.axes)
        chosen["J"] = str((points_per_side(int(chosen["J"]) - 1, dimension) + 1) ** dimension)
    if section.degree and len(section.degree) > 1 and "J" not in given:
        chosen["J"] = str((_FACTORS["J"] * max(section.degree) + 1) ** 2)
    if section.cost and "L" not in given:
        chosen["L"] = f"min(J, {equation.most_levels or 'J'})"
    try:
        return points.sizes(chosen, equation)
    except InputError as error:
        raise InputError(f"reference.{error.key}", error.problem) from None


def _require_finer(size: Sizes, finest: Sizes, refined: str) -> None:
    for name, value in size.items():
        if value < finest[name]:
            problem = f"{value} is below the finest resolution's {finest[name]}."
            raise InputError(f"reference.{name}", f"{problem} Raise it.")
    if refined in size and size[refined] == finest[refined]:
        problem = f"{finest[refined]} equals the finest resolution's, which would show no error."
        raise InputError(f"reference.{refined}", f"{problem} Raise it.")


def _integrator(
    together: list[Series], section: ConvergenceSection, equation: Equation, in_time: bool
) -> Integrator:
    """By default the one of the highest order above 1/2, and otherwise the paper's."""
    if section.reference and section.reference.integrator:
        try:
            return make_integrator(section.reference.integrator, equation.parameters)
        except InputError as error:
            raise InputError(f"reference.{error.key}", error.problem) from None
    own = [series.method.integrator for series in together]
    if len(own) == 1 and not in_time:
        return own[0]
    best = max(own, key=lambda integrator: integrator.order or 0)
    chosen = copy(best) if (best.order or 0) > 0.5 else make_integrator(DEFAULT)
    chosen.tamed = any(integrator.tamed for integrator in own)
    return chosen


def _subdivided(
    method: Method, schemes: list[Discretisation], equation: Equation, L: int, n: int, finer_n: int
) -> Method:
    """Where levels crowd their nodes, the reference cuts their own steps, to be finer there."""
    steps = np.ones(L, dtype=np.intp)
    if isinstance(method.schedule, str):
        steps = level_steps(equation, method.schedule, n, L)
    for scheme in schemes:
        steps[: scheme.L] = np.maximum(steps[: scheme.L], scheme.steps)
    return replace(
        method, schedule=[str(math.ceil(count * finer_n / n)) for count in steps.tolist()]
    )


def _is_finer(reference: Discretisation, member: Discretisation, in_time: bool) -> bool:
    """On every level. Where n is not refined, equal steps will do."""
    return bool((reference.steps[: member.L] >= member.steps + in_time).all())
