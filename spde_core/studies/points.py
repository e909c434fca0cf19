"""From the values of a section to equations and schemes: what all kinds of study share."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, TypeVar

import numpy as np

from spde_core import limits
from spde_core.errors import InputError, suggestion
from spde_core.model.equation import Equation
from spde_core.model.expression import Expression, number
from spde_core.model.functions import PointFunction
from spde_core.model.resolution.survey import STAND_INS_FOR_U, stand_ins
from spde_core.model.spelling import plain_text, words
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.grids import Grid
from spde_core.scheme.integrators import DEFAULT, make_integrator
from spde_core.scheme.integrators.base import Integrator
from spde_core.scheme.problem import Problem
from spde_core.scheme.schedules import SCHEDULES, whole_ceiling
from spde_core.studies.columns import RESERVED_COLUMNS, parameter_label
from spde_core.studies.variations import Variations
from spde_core.studyfile.sections import PARAMETER_MARK, EquationSection, StudyBase

Schedule = str | list[str]
Sizes = dict[str, int]
"""J, L and n."""

_Value = TypeVar("_Value")
_SIZES = ("J", "L", "n")


@contextmanager
def keys_within(section: str) -> Iterator[None]:
    """Give the core's errors the full key that the study file uses."""
    try:
        yield
    except InputError as error:
        key = "n" if error.key == "steps" else error.key
        if not key.startswith(("equation.", f"{section}.")) and key not in (
            section,
            *StudyBase.model_fields,
        ):
            owner = "equation" if key.split(".")[0] in EquationSection.model_fields else section
            key = f"{owner}.{key}"
        raise InputError(key, error.problem) from None


def require_case_count(key: str, section: Variations, resolutions: int) -> None:
    parameters = (section.model_extra or {}).values()
    grids = (
        max(map(len, section.grid.values()))
        if isinstance(section.grid, dict)
        else len(section.grid)
    )
    methods = len(section.schedule) * grids * len(section.integrator or [DEFAULT])
    methods *= len(section.spatial or [None])
    count = resolutions * methods * math.prod(map(len, parameters))
    if count > limits.CASES:
        problem = f"its {count:,} cases are past the limit of {limits.CASES:,}."
        raise InputError(key, f"{problem} Split the study.")


def equations(
    study: StudyBase, section: Variations, columns: Collection[str]
) -> Iterator[tuple[dict[str, Any], Equation]]:
    """An equation for each combination of the swept parameters, with their columns' values."""
    extra = section.model_extra or {}
    swept = {name.removesuffix(PARAMETER_MARK): values for name, values in extra.items()}
    given = study.equation.model_dump(exclude_none=True)
    if "noise_matrix" in given and "noise" not in study.equation.model_fields_set:
        del given["noise"]
    formulas = [given | {"parameters": None}, section.model_dump(exclude=set(extra))]
    used = {word for text in texts_in(formulas) for word in words(text)}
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
        yield {parameter_label(name, columns): value for name, value in chosen.items()}, equation


def sizes(
    formulas: Mapping[str, str],
    equation: Equation,
    most_modes: int = limits.MODES,
    named: Mapping[str, float] | None = None,
) -> Sizes:
    """Each may be a formula in the others and in the `named` numbers, which is rounded up."""
    known, parameters = Sizes(), {**(named or {}), **equation.parameters}
    waiting = {name: Expression(name, text, _SIZES, parameters) for name, text in formulas.items()}
    while waiting:
        name = next((name for name, item in waiting.items() if item.names <= known.keys()), None)
        if name is None:
            problem = f"{' and '.join(waiting)} are defined in a circle."
            raise InputError(next(iter(waiting)), f"{problem} Give one of them as a number.")
        value = float(waiting.pop(name)({key: float(size) for key, size in known.items()}))
        if words(formulas[name]):
            value = float(whole_ceiling(value))
        if formulas[name] == "J" and name == "L" and equation.noise_modes:
            value = min(value, equation.noise_modes.count or value)
        known[name] = limits.count(name, value, limits.MERGED_STEPS if name == "n" else most_modes)
    return {name: known[name] for name in _SIZES}


def sizes_in_words(size: Sizes) -> str:
    return ", ".join(f"{name} = {size[name]:,}" for name in ("n", "J", "L"))


@dataclass(frozen=True)
class Method:
    """All that makes a scheme, but for its sizes."""

    schedule: Schedule
    grid: Grid
    integrator: Integrator
    quadrature: int | None
    spatial: str
    labels: dict[str, Any]

    def problem(self, equation: Equation, size: Sizes) -> Problem:
        steps: Any = (
            self.schedule if isinstance(self.schedule, str) else listed_steps(self.schedule)
        )
        scheme = Discretisation.from_schedule(
            *(equation, steps),
            J=size["J"],
            L=size["L"],
            n=size["n"],
            grid=self.grid,
            quadrature=self.quadrature,
            integrator=self.integrator,
            spatial=self.spatial,
        )
        problem = Problem(equation, scheme)
        problem.require_defined_at_nodes()
        problem.require_memory()
        problem.instability  # noqa: B018  # refuses factors that are undefined at these steps
        return problem


def methods(study: StudyBase, section: Variations, equation: Equation) -> list[Method]:
    """Each distinct combination of the section's schedules, grids and integrators."""
    integrators: dict[str, Integrator] = {}
    for source in section.integrator or [DEFAULT]:
        made = make_integrator(source, equation.parameters)
        known = integrators.setdefault(made.label, made)
        if known is not made and (made.is_users or known.identity() != made.identity()):
            raise InputError("integrator", f"two are called '{made.label}'. Rename one.")
    found: dict[str, Method] = {}
    for schedule in section.schedule:
        for grid, integrator, spatial in product(
            for_schedule("grid", section.grid, section, schedule),
            integrators.values(),
            section.spatial or ["spectral"],
        ):
            labels = {"schedule": schedule_label(schedule), "grid": grid.label}
            labels |= {"integrator": integrator.label} if section.integrator else {}
            labels |= {"spatial": spatial} if section.spatial else {}
            if grid.kind == "jittered" and grid.seed is None:
                grid = replace(grid, seed=study.seed)
            found.setdefault(
                repr(labels),
                Method(schedule, grid, integrator, section.quadrature, spatial, labels),
            )
    return list(found.values())


def for_schedule(
    key: str, given: list[_Value] | dict[str, list[_Value]], section: Variations, schedule: Schedule
) -> list[_Value]:
    """The values of a key that may differ by schedule."""
    if not isinstance(given, dict):
        return given
    by_label = {schedule_label(name): values for name, values in given.items()}
    labels = [schedule_label(item) for item in section.schedule]
    for label in by_label.keys() - set(labels):
        raise InputError(key, f"'{label}' is not a schedule here. {suggestion(label, labels)}")
    if (label := schedule_label(schedule)) not in by_label:
        raise InputError(key, f"it has no entry for the schedule '{label}'. Add one.")
    return by_label[label]


def for_method(
    key: str, given: list[str] | dict[str, list[str]], section: Variations, method: Method
) -> list[str]:
    """The values of a key that may differ by schedule, or by integrator."""
    schedules = set(map(schedule_label, section.schedule))
    if not (isinstance(given, dict) and section.integrator) or schedules & set(
        map(schedule_label, given)
    ):
        return for_schedule(key, given, section, method.schedule)
    if (label := method.integrator.label) not in given:
        raise InputError(key, f"it has no entry for the integrator '{label}'. Add one.")
    return given[label]


def listed_steps(schedule: list[str]) -> list[int]:
    values = (number("schedule", item) for item in schedule)
    return [limits.count("schedule", value, limits.MERGED_STEPS) for value in values]


def schedule_label(schedule: Schedule) -> str:
    if isinstance(schedule, list):
        return str(listed_steps(schedule))
    text = plain_text(schedule)
    if text.lower() in SCHEDULES:
        return text.lower()
    return cell_text(text)


def cell_text(text: str) -> str:
    """A spreadsheet would run a cell that starts with a sign."""
    return f"({text})" if text.startswith(("+", "-")) else text


def texts_in(data: object) -> Iterator[str]:
    if isinstance(data, dict | list):
        for item in data.values() if isinstance(data, dict) else data:
            yield from texts_in(item)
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
        if not np.isfinite(function({**points, **stand_ins(STAND_INS_FOR_U[0])}, 0.0, u)).all():
            raise InputError(
                function.key,
                "it is not finite at t = 0 and the initial value. Change either, or give it a "
                "value there with a guard, as in (t > 0)*t**-0.25 or (u > 0)*log(u).",
            )
