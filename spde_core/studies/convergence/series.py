"""The resolutions of one series."""

from dataclasses import dataclass, field

from spde_core import limits
from spde_core.errors import InputError
from spde_core.model.equation import Equation
from spde_core.model.expression import number
from spde_core.running.case import Case, Labels
from spde_core.scheme.discretisation import Discretisation
from spde_core.studies import points
from spde_core.studies.convergence.budgets import BudgetSearch
from spde_core.studies.convergence.section import ConvergenceSection
from spde_core.studies.kind import Decisions
from spde_core.studies.points import Method, Sizes


@dataclass
class Series:
    """One equation and method at rising resolutions."""

    labels: Labels
    method: Method
    refined: str
    """`cost`, `degree`, or the first among n, J and L that the study gives as a list."""
    sizes: list[Sizes]
    schemes: list[Discretisation]
    costs: list[int]
    stand_in: Equation | None = None
    """What the schemes are for, where one mode stands for each degree of the sphere."""
    cases: list[Case] = field(default_factory=list)
    """One per resolution if exact. Otherwise one for all, and for the other integrators too."""
    reference: Sizes | None = None
    """None where the errors are exact."""
    place: int = 0
    """Among the series of its case."""
    notes: list[str] = field(default_factory=list)


def size_formulas(section: ConvergenceSection, method: Method) -> dict[str, list[str]]:
    J = [str((degree + 1) ** 2) for degree in section.degree] if section.degree else section.J
    given = {"cost": section.cost} if section.cost else {"n": section.n, "J": J, "L": section.L}
    return {
        name: points.for_method(name, values, section, method)
        for name, values in given.items()
        if values is not None
    }


def listed_sizes(
    formulas: dict[str, list[str]], equation: Equation, most_modes: int
) -> tuple[str, list[Sizes]]:
    lists = {name: len(values) for name, values in formulas.items() if len(values) > 1}
    refined = next(iter(lists), "n")
    for name, length in lists.items():
        if length != lists[refined]:
            problem = f"the list has {length} values, but {refined} has {lists[refined]}."
            raise InputError(name, f"{problem} They advance together, so match their lengths.")
    distinct: dict[int, Sizes] = {}
    for index in range(lists.get(refined, 1)):
        size = points.sizes(
            {name: v[index % len(v)] for name, v in formulas.items()}, equation, most_modes
        )
        if distinct.setdefault(size[refined], size) != size:
            raise InputError(refined, f"{size[refined]} stands for two resolutions. Keep one.")
    if len(distinct) < 2:
        raise InputError(refined, "an order needs two resolutions. Give n, J or L as a list.")
    return refined, [distinct[value] for value in sorted(distinct)]


def sizes_for_budgets(
    budgets: list[str], search: BudgetSearch, method: Method, name: str, decisions: Decisions
) -> list[Sizes]:
    """The search takes seconds, so the later steps of a run take its outcome from `decisions`."""
    parameters, found = search.equation.parameters, list[Sizes]()
    for budget in sorted(
        {limits.count("cost", number("cost", text, parameters), 10**11) for text in budgets}
    ):
        key = f"{name}, cost {budget}"
        if key not in decisions:
            decisions[key] = search.best(method, budget)
        if decisions[key] not in found:
            found.append(decisions[key])
    if len(found) < 2:
        raise InputError("cost", "an order needs two resolutions. Give a list of distinct budgets.")
    return found
