"""The methods of a section: its combinations of schedule, grid, integrator and space."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, TypeVar

import numpy as np

from spde_core import limits
from spde_core.equation.equation import Equation
from spde_core.errors import InputError, suggestion
from spde_core.formulas.expression import number
from spde_core.formulas.spelling import plain_text
from spde_core.running.case import Labels
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.grids import Grid
from spde_core.scheme.integrators import DEFAULT, make_integrator
from spde_core.scheme.integrators.base import Integrator
from spde_core.scheme.memory import require_memory
from spde_core.scheme.problem import Problem
from spde_core.scheme.requirements import require_defined_at_nodes, require_series
from spde_core.scheme.schedules import SCHEDULES
from spde_core.scheme.stability import instability
from spde_core.spaces.base import Need
from spde_core.spaces.registry import default_space
from spde_core.studies.columns import cell_text
from spde_core.studies.parameters import require_defined_at_start
from spde_core.studies.sizes import Sizes
from spde_core.studies.variations import Variations

Schedule = str | list[str]
"""A schedule's name or formula, or the steps of each level."""

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Method:
    """All that makes a scheme, but for its sizes."""

    schedule: Schedule
    grid: Grid
    integrator: Integrator
    quadrature: int | None
    spatial: str
    labels: Labels

    def scheme(self, equation: Equation, size: Sizes) -> Discretisation:
        """Return the method's scheme at these sizes."""
        schedule: Any = self.schedule
        if isinstance(schedule, list):
            schedule = np.array(listed_steps(schedule))
        return Discretisation.from_schedule(
            equation,
            schedule,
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
        """Return the problem at these sizes, and refuse now what would fail in a run."""
        problem = Problem(equation, self.scheme(equation, size), need=need, wants_modes=with_terms)
        if equation.following_keys:
            require_defined_at_start(problem.equation)
        require_defined_at_nodes(problem)
        require_series(problem)
        require_memory(problem, with_terms=with_terms)
        instability(problem)  # refuses factors that are undefined at these steps
        return problem


def methods_of(section: Variations, equation: Equation, seed: int) -> list[Method]:
    """Return each distinct method of a section. `seed` serves jittered grids that have none."""
    integrators = _distinct_integrators(section, equation)
    spaces = section.spatial or [default_space(equation.domain)]
    by_labels: dict[tuple[str, ...], Method] = {}
    for schedule in section.schedule:
        grids = for_schedule("grid", section.grid, section, schedule)
        for grid, integrator, spatial in product(grids, integrators, spaces):
            labels = {"schedule": schedule_label(schedule), "grid": grid.label}
            if section.integrator:
                labels["integrator"] = integrator.label
            if section.spatial:
                labels["spatial"] = spatial
            if grid.kind == "jittered" and grid.seed is None:
                grid = replace(grid, seed=seed)
            method = Method(schedule, grid, integrator, section.quadrature, spatial, labels)
            by_labels.setdefault(tuple(labels.values()), method)
    return list(by_labels.values())


def _distinct_integrators(section: Variations, equation: Equation) -> list[Integrator]:
    """Make the section's integrators, and refuse two different ones with one label."""
    by_label: dict[str, Integrator] = {}
    for source in section.integrator or [DEFAULT]:
        integrator = make_integrator(source, equation.parameters)
        first = by_label.setdefault(integrator.label, integrator)
        if first is integrator:
            continue
        if integrator.is_users or first.identity() != integrator.identity():
            message = f"two are called '{integrator.label}'. Rename one."
            raise InputError("integrator", message, code="repeated")
    return list(by_label.values())


def for_schedule(
    key: str, given: list[_Value] | dict[str, list[_Value]], section: Variations, schedule: Schedule
) -> list[_Value]:
    """Return one schedule's values of a key that may differ by schedule."""
    if not isinstance(given, dict):
        return given
    by_label = {schedule_label(name): values for name, values in given.items()}
    labels = [schedule_label(listed) for listed in section.schedule]
    for label in by_label:
        if label not in labels:
            message = f"'{label}' is not a schedule here. {suggestion(label, labels)}"
            raise InputError(key, message, code="unknown-schedule")
    label = schedule_label(schedule)
    if label not in by_label:
        message = f"it has no entry for the schedule '{label}'. Add one."
        raise InputError(key, message, code="missing-entry")
    return by_label[label]


def for_method(
    key: str, given: list[str] | dict[str, list[str]], section: Variations, method: Method
) -> list[str]:
    """Return one method's values of a key that may differ by schedule, or by integrator."""
    if not isinstance(given, dict):
        return given
    schedules = set(map(schedule_label, section.schedule))
    if not section.integrator or schedules & set(map(schedule_label, given)):
        return for_schedule(key, given, section, method.schedule)
    label = method.integrator.label
    if label not in given:
        message = f"it has no entry for the integrator '{label}'. Add one."
        raise InputError(key, message, code="missing-entry")
    return given[label]


def listed_steps(schedule: list[str]) -> list[int]:
    """Return the steps of each level. A long list repeats its texts, so each is read once."""
    values = {text: number("schedule", text) for text in dict.fromkeys(schedule)}
    steps = {text: limits.count("schedule", values[text], limits.MERGED_STEPS) for text in values}
    return [steps[text] for text in schedule]


def schedule_label(schedule: Schedule) -> str:
    """Return the text that stands for a schedule in tables and in the names of cases."""
    if isinstance(schedule, list):
        return str(listed_steps(schedule))
    text = plain_text(schedule)
    return text.lower() if text.lower() in SCHEDULES else cell_text(text)
