"""From the values of a section to equations and schemes: what sweeps and refinements share."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from spde_core import limits
from spde_core.errors import InputError, suggestion
from spde_core.model.equation import Equation
from spde_core.model.expression import Expression, number
from spde_core.model.functions import PointFunction
from spde_core.model.spelling import plain_text, words
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.grids import Grid
from spde_core.scheme.problem import Problem
from spde_core.scheme.schedules import SCHEDULES, whole_ceiling
from spde_core.sweep.columns import RESERVED_COLUMNS, parameter_label
from spde_core.sweep.study.models import EquationSection, Study, Variations

Schedule = str | list[str]
Sizes = dict[str, int]
"""J, L and n."""

_SIZE_LIMITS = {"J": limits.MODES, "L": limits.MODES, "n": limits.MERGED_STEPS}


@contextmanager
def keys_within(section: str) -> Iterator[None]:
    """Give the core's errors the full key that the study file uses."""
    try:
        yield
    except InputError as error:
        key = "n" if error.key == "steps" else error.key
        if not key.startswith(("equation.", f"{section}.")) and key not in Study.model_fields:
            owner = "equation" if key.split(".")[0] in EquationSection.model_fields else section
            key = f"{owner}.{key}"
        raise InputError(key, error.problem) from None


def require_case_count(key: str, section: Variations, resolutions: int) -> None:
    parameters = (section.model_extra or {}).values()
    count = (
        resolutions * len(section.schedule) * len(section.grid) * math.prod(map(len, parameters))
    )
    if count > limits.CASES:
        problem = f"its {count:,} cases are past the limit of {limits.CASES:,}."
        raise InputError(key, f"{problem} Split the study.")


def equations(study: Study, section: Variations) -> Iterator[tuple[dict[str, float], Equation]]:
    """An equation for each combination of the swept parameters."""
    swept = section.model_extra or {}
    given = study.equation.model_dump(exclude_none=True)
    formulas = [given | {"parameters": None}, section.model_dump(exclude=set(swept))]
    used = {word for text in _texts(formulas) for word in words(text)}
    for name in swept:
        if name in EquationSection.model_fields and plain_text(name) not in used:
            raise InputError(name, f"to sweep it, write `{name}: p` there and list `p` here.")
        if plain_text(name) not in used:
            hint = suggestion(name, type(section).model_fields)
            raise InputError(name, f"unknown key, and no formula has this parameter. {hint}")
        if name in RESERVED_COLUMNS:
            raise InputError(name, "a result column has this name. Rename the parameter.")
    for values in product(*map(dict.fromkeys, swept.values())):
        chosen = dict(zip(swept, values, strict=True))
        equation = Equation(**given | {"parameters": given["parameters"] | chosen})
        _require_defined_at_start(equation)
        yield {parameter_label(name): value for name, value in chosen.items()}, equation


def sizes(formulas: Mapping[str, str], equation: Equation) -> Sizes:
    """Each may be a formula in the others, which is rounded up."""
    known: Sizes = {}
    waiting = {
        name: Expression(name, text, tuple(_SIZE_LIMITS), equation.parameters)
        for name, text in formulas.items()
    }
    while waiting:
        name = next((name for name, item in waiting.items() if item.names <= known.keys()), None)
        if name is None:
            problem = f"{' and '.join(waiting)} are defined in a circle."
            raise InputError(next(iter(waiting)), f"{problem} Give one of them as a number.")
        value = float(waiting.pop(name)({key: float(size) for key, size in known.items()}))
        if words(formulas[name]):
            value = float(whole_ceiling(value))
        known[name] = limits.count(name, value, _SIZE_LIMITS[name])
    return {name: known[name] for name in _SIZE_LIMITS}


def make_scheme(
    equation: Equation, size: Sizes, schedule: Schedule, grid: Grid, study: Study, nodes: int | None
) -> Discretisation:
    if grid.kind == "jittered" and grid.seed is None:
        grid = replace(grid, seed=study.seed)
    steps: Any = schedule if isinstance(schedule, str) else listed_steps(schedule)
    scheme = Discretisation.from_schedule(
        equation, steps, J=size["J"], L=size["L"], n=size["n"], grid=grid, quadrature=nodes
    )
    problem = Problem(equation, scheme)
    problem.require_defined_at_nodes()
    problem.require_memory()
    return scheme


def listed_steps(schedule: list[str]) -> list[int]:
    values = (number("schedule", item) for item in schedule)
    return [limits.count("schedule", value, limits.MERGED_STEPS) for value in values]


def schedule_label(schedule: Schedule) -> str:
    if isinstance(schedule, list):
        return str(listed_steps(schedule))
    text = plain_text(schedule)
    if text.lower() in SCHEDULES:
        return text.lower()
    # A spreadsheet would run a cell that starts with a sign.
    return f"({text})" if text.startswith(("+", "-")) else text


def _texts(data: object) -> Iterator[str]:
    if isinstance(data, dict | list):
        for item in data.values() if isinstance(data, dict) else data:
            yield from _texts(item)
    elif isinstance(data, str):
        yield data


def _require_defined_at_start(equation: Equation) -> None:
    """Catches log(u) at u = 0 and the like before any work starts."""
    equation.initial_coefficients(1)
    if not equation.domain.coordinates:
        return
    rules = equation.space.rules(1, 1, None)
    points = equation.space.points(rules)
    if isinstance(equation.initial, PointFunction):
        u = equation.initial(points)
    else:
        count = max(1, min(equation.initial.length or 1, 64))
        coefficients = equation.initial_coefficients(count)[:, None]
        u = equation.space.basis(rules, np.arange(count)).synthesise(coefficients)
    for function in (equation.noise, equation.drift):
        if not np.isfinite(function(points, 0.0, u)).all():
            raise InputError(
                function.key,
                "it is not finite at t = 0 and the initial value. Change either, or give it a "
                "value there with a guard, as in (t > 0)*t**-0.25 or (u > 0)*log(u).",
            )
