"""The resolutions of one series."""

from dataclasses import dataclass, field

from spde_core import limits
from spde_core.equation.equation import Equation
from spde_core.errors import InputError
from spde_core.formulas.expression import number
from spde_core.notes import Note
from spde_core.observers.measures import Reference
from spde_core.running.case import Case, Labels, counted
from spde_core.scheme.fitted import FittedScheme
from spde_core.studies.convergence.resolutions.budgets import BudgetSearch
from spde_core.studies.convergence.section import MISSING_SIZE, ConvergenceSection
from spde_core.studies.methods import Method, for_method
from spde_core.studies.sizes import Sizes, evaluate_sizes, refined_sizes


@dataclass
class Series:
    """One equation and method at rising resolutions."""

    method: Method
    refined: str
    """`cost`, `degree`, or the first among n, J and L that the study gives as a list."""
    sizes: list[Sizes]
    schemes: list[FittedScheme]
    costs: list[int]
    surrogate: Equation | None = None
    """The equation of the schemes, if one mode stands for each degree of the sphere."""
    cases: list[Case] = field(default_factory=list)
    """A case for each resolution of exact errors, or one that all the integrators share."""
    reference: Reference = "exact"
    reference_sizes: list[Sizes] = field(default_factory=list)
    """The sizes of the scheme that each resolution is compared with, if it is a scheme."""
    place: int = 0
    """Its index among the series of its case."""
    notes: list[Note] = field(default_factory=list)

    @property
    def labels(self) -> Labels:
        return self.method.labels


def size_formulas(
    section: ConvergenceSection, method: Method, equation: Equation
) -> dict[str, list[str]]:
    """Return a method's lists of formulas: for `cost`, or for n, J and L."""
    J = [str((degree + 1) ** 2) for degree in section.degree] if section.degree else section.J
    J = refined_sizes(section, equation) or J
    if not J and not section.cost:
        raise InputError("J", MISSING_SIZE, code="missing")
    given = {"cost": section.cost} if section.cost else {"n": section.n, "J": J, "L": section.L}
    return {
        name: for_method(name, values, section, method)
        for name, values in given.items()
        if values is not None
    }


def listed_sizes(
    formulas: dict[str, list[str]], equation: Equation, most_modes: int, spatial: str
) -> tuple[str, list[Sizes]]:
    """Return the name of the refined size, and the distinct resolutions in its order."""
    lengths = {name: len(values) for name, values in formulas.items() if len(values) > 1}
    refined = next(iter(lengths), "n")
    for name, length in lengths.items():
        if length != lengths[refined]:
            cause = f"the list has {length} values, but {refined} has {lengths[refined]}."
            key = "refinements" if name == "J" and equation.domain.is_refined else name
            raise InputError(
                key, f"{cause} They advance together, so match their lengths.", code="wrong-length"
            )
    distinct: dict[int, Sizes] = {}
    for index in range(lengths.get(refined, 1)):
        size = evaluate_sizes(
            {name: texts[index % len(texts)] for name, texts in formulas.items()},
            equation,
            most_modes,
            spatial=spatial,
        )
        if distinct.setdefault(counted(size)[refined], size) != size:
            raise InputError(
                refined, f"{size[refined]} stands for two resolutions. Keep one.", code="repeated"
            )
    if len(distinct) < 2:
        J = "refinements" if equation.domain.is_refined else "J"
        raise InputError(
            refined,
            f"an order needs two resolutions. Give n, {J} or L as a list.",
            code="one-resolution",
        )
    for name in "JL":
        if len({bool(size[name].sides) for size in distinct.values()}) > 1:
            raise InputError(
                name,
                "only some resolutions have sizes per side. Give them to all.",
                code="mixed-sides",
            )
    return refined, [distinct[value] for value in sorted(distinct)]


def best_sizes(budgets: list[str], search: BudgetSearch, method: Method) -> list[dict[str, int]]:
    """Return the distinct counts J, L and n that spend each budget best, the cheapest first."""
    parameters = search.equation.parameters
    counts = {limits.count("cost", number("cost", text, parameters), 10**11) for text in budgets}
    distinct = []
    for budget in sorted(counts):
        if (best := search.best(method, budget)) not in distinct:
            distinct.append(best)
    if len(distinct) < 2:
        message = "an order needs two resolutions. Give a list of distinct budgets."
        raise InputError("cost", message, code="one-resolution")
    return distinct
