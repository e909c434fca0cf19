"""From the values of a section to equations and schemes: what all kinds of study share."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, TypeVar

import numpy as np

from spde_core import limits
from spde_core.equation.equation import Equation
from spde_core.equation.fields.projection import is_local
from spde_core.equation.fields.values import DiscreteField, Values
from spde_core.errors import InputError, suggestion
from spde_core.formulas.expression import Expression, number
from spde_core.formulas.spelling import plain_text, words
from spde_core.running.case import counted
from spde_core.scheme.discretisation import Discretisation, default_levels
from spde_core.scheme.footprint import require_memory
from spde_core.scheme.grids import Grid
from spde_core.scheme.integrators import DEFAULT, make_integrator
from spde_core.scheme.integrators.base import Integrator
from spde_core.scheme.problem import Problem
from spde_core.scheme.schedules import SCHEDULES, whole_ceiling
from spde_core.scheme.stability import instability
from spde_core.spaces.base import Need
from spde_core.spaces.domains.base import require_kind_of_size
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.registry import DEFAULT_SPACE, default_space, make_space
from spde_core.spaces.sizes import Size, checked_size, side_formulas
from spde_core.studies.columns import RESERVED_COLUMNS, parameter_label
from spde_core.studies.variations import Variations
from spde_core.studyfile.sections import PARAMETER_MARK, EquationSection, StudyBase

Schedule = str | list[str]
Sizes = dict[str, Any]
"""J and L, each as a `Size`, and the number n."""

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
        raise error.with_key(key) from None


def require_case_count(key: str, section: Variations, sizes: Mapping[str, int]) -> None:
    """`sizes` says by which factor each of the section's own keys multiplies the cases."""
    grids = section.grid.values() if isinstance(section.grid, dict) else [section.grid]
    lists = {
        name: getattr(section, name) or [None] for name in ("schedule", "integrator", "spatial")
    }
    lists |= {
        name.removesuffix(PARAMETER_MARK): v for name, v in (section.model_extra or {}).items()
    }
    factors = [*sizes.items(), ("grid", max(map(len, grids)))]
    factors += [(name, len(values)) for name, values in lists.items()]
    if (count := math.prod(factor for _, factor in factors)) > limits.CASES:
        origin = " times ".join(
            f"{factor:,} for `{name}`" for name, factor in factors if factor > 1
        )
        problem = f"{origin} make {count:,} cases, which is past the limit of {limits.CASES:,}."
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
    origins: Mapping[str, str] | None = None,
    spatial: str = DEFAULT_SPACE,
) -> Sizes:
    """Each may be a formula in the others and in the `named` numbers, which is rounded up.

    `origins` say in words where those come from that the user has not typed.
    """
    known, parameters = Sizes(), {**(named or {}), **equation.parameters}
    domain = equation.domain
    variables = [
        *_SIZES,
        *["refinements"] * (domain.is_refined and "refinements" not in parameters),
    ]
    sides = {name: None if name == "n" else side_formulas(text) for name, text in formulas.items()}
    waiting = {
        name: [Expression(name, part, variables, parameters) for part in sides[name] or [text]]
        for name, text in formulas.items()
    }
    while waiting:
        numbers = {key: float(count) for key, count in counted(known).items()}
        numbers |= {"refinements": math.log2(numbers["J"])} if "J" in known else {}
        ready = (key for key, own in waiting.items() if all(p.names <= numbers.keys() for p in own))
        if (name := next(ready, None)) is None:
            problem = f"{' and '.join(waiting)} are defined in a circle."
            raise InputError(next(iter(waiting)), f"{problem} Give one of them as a number.")
        parts = waiting.pop(name)
        values = [float(whole_ceiling(p(numbers)) if words(p.text) else p(numbers)) for p in parts]
        value: Any = values if sides[name] else values[0]
        if name != "n" and not sides[name] and parts[0].tree in ("J", "L"):
            value = known[str(parts[0].tree)].plain_data  # with its sides
        if formulas[name] == "J" and name == "L":
            value = default_levels(equation, make_space(spatial, domain, known["J"]), known["J"])
        is_formula = any(words(part.text) for part in parts)
        origin = (origins or {}).get(name) or f"'{formulas[name]}'" * is_formula
        if name == "n":
            known[name] = limits.count(name, value, limits.MERGED_STEPS, origin=origin)
        else:
            known[name] = checked_size(name, value, most_modes, origin)
        known |= {"J": domain.sized(known["J"])} if name == "J" else {}
    return {name: known[name] for name in _SIZES}


def sizes_in_words(size: Sizes) -> str:
    return f"n = {size['n']:,}, {size['J'].in_words}, L = {size['L']:,}"


def refined_sizes(
    section: Variations, equation: Equation, named: Mapping[str, float] | None = None
) -> list[str] | None:
    """The values of J that `refinements` stands for, on a domain that has a first mesh."""
    has_J, domain = bool(getattr(section, "J", None)), equation.domain
    if has_J:
        require_kind_of_size(domain, are_refinements=False)
    if section.refinements:
        require_kind_of_size(domain, are_refinements=True)
    if not domain.is_refined:
        return None
    parameters = {**(named or {}), **equation.parameters}
    counts = (number("refinements", text, parameters) for text in section.refinements or ["0"])
    return [str(Size.refined(count)) for count in counts]


@dataclass(frozen=True)
class Method:
    """All that makes a scheme, but for its sizes."""

    schedule: Schedule
    grid: Grid
    integrator: Integrator
    quadrature: int | None
    spatial: str
    labels: dict[str, Any]

    def scheme(self, equation: Equation, size: Sizes) -> Discretisation:
        steps: Any = (
            self.schedule
            if isinstance(self.schedule, str)
            else np.array(listed_steps(self.schedule))
        )
        return Discretisation.from_schedule(
            *(equation, steps),
            J=equation.domain.sized(size["J"]),
            L=size["L"],
            n=size["n"],
            grid=self.grid,
            quadrature=self.quadrature,
            integrator=self.integrator,
            spatial=self.spatial,
        )

    def problem(
        self, equation: Equation, size: Sizes, with_terms: bool = False, need: Need | None = None
    ) -> Problem:
        problem = Problem(equation, self.scheme(equation, size), need=need, wants_modes=with_terms)
        problem.require_defined_at_nodes()
        require_memory(problem, with_terms=with_terms)
        instability(problem)  # refuses factors that are undefined at these steps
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
            section.spatial or [default_space(equation.domain)],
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
    values = {item: number("schedule", item) for item in dict.fromkeys(schedule)}
    counts = {item: limits.count("schedule", values[item], limits.MERGED_STEPS) for item in values}
    return [*map(counts.__getitem__, schedule)]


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
    for initial in equation.initials:
        initial.coefficients(Size(1))
    if not equation.domain.coordinates or equation.initial_deviations:
        return
    nodes = Quadrature(
        space := equation.domain.spatial, space.rules(Size(1), Size(1), None), Size(1)
    )
    at_nodes = np.concatenate([own.values(nodes.rules) for own in equation.initials])
    for function in (equation.noise.forcing.g, equation.drift):
        values = Values(nodes, 0.0, at_nodes=at_nodes)
        derivatives = (
            name
            for name in function.inputs
            if isinstance(name, DiscreteField) and not is_local(name)
        )
        values.update({name: 0.23 * 0.83**place for place, name in enumerate(derivatives)})
        if not all(np.isfinite(values.formula(term.tree)).all() for term in function.terms):
            raise InputError(
                function.key,
                "it is not finite at t = 0 and the initial value. Change either, or give it a "
                "value there with a guard, as in (t > 0)*t**-0.25 or (u > 0)*log(u).",
            )
