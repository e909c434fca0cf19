"""The sizes J, L and n of a scheme, from the formulas that a study gives for them."""

import math
from collections.abc import Mapping
from typing import Any

from spde_core import limits
from spde_core.equation.equation import Equation
from spde_core.errors import InputError
from spde_core.formulas.expression import Expression, number
from spde_core.formulas.spelling import words
from spde_core.running.case import counted
from spde_core.scheme.discretisation import default_levels
from spde_core.scheme.schedules import whole_ceiling
from spde_core.spaces.domains.base import require_kind_of_size
from spde_core.spaces.registry import DEFAULT_SPACE
from spde_core.spaces.sizes import Size, checked_size, side_formulas
from spde_core.studies.variations import Variations

Sizes = dict[str, Any]
"""J and L, each as a `Size`, and the number n."""

_NAMES = ("J", "L", "n")


def evaluate_sizes(
    formulas: Mapping[str, str],
    equation: Equation,
    most_modes: int = limits.MODES,
    named: Mapping[str, float] | None = None,
    origins: Mapping[str, str] | None = None,
    spatial: str = DEFAULT_SPACE,
) -> Sizes:
    """Return J, L and n from their formulas, whose values are rounded up.

    A formula may use the other sizes and the `named` numbers. For the sizes that the user has not
    typed, `origins` tells a refusal in words where they come from.
    """
    domain = equation.domain
    parameters = {**(named or {}), **equation.parameters}
    variables = list(_NAMES)
    if domain.is_refined and "refinements" not in parameters:
        variables.append("refinements")
    sides = {name: None if name == "n" else side_formulas(text) for name, text in formulas.items()}
    waiting = {
        name: [Expression(name, part, variables, parameters) for part in sides[name] or [text]]
        for name, text in formulas.items()
    }
    known: Sizes = {}
    while waiting:
        numbers = {key: float(count) for key, count in counted(known).items()}
        if "J" in known:
            numbers["refinements"] = math.log2(numbers["J"])
        name = _first_ready(waiting, numbers)
        parts = waiting.pop(name)
        values = [_rounded_up(part, numbers) for part in parts]
        value: Any = values if sides[name] else values[0]
        if name != "n" and not sides[name] and parts[0].tree in ("J", "L"):
            value = known[str(parts[0].tree)].plain_data  # a copy of a size keeps its sides
        if name == "L" and formulas[name] == "J":
            value = default_levels(
                equation, equation.space_of_the_levels(spatial, known["J"]), known["J"]
            )

        origin = (origins or {}).get(name, "")
        if not origin and any(words(part.text) for part in parts):
            origin = f"'{formulas[name]}'"
        if name == "n":
            known[name] = limits.count(name, value, limits.MERGED_STEPS, origin=origin)
        else:
            size = checked_size(name, value, most_modes, origin)
            known[name] = domain.sized(size) if name == "J" else size
    return {name: known[name] for name in _NAMES}


def _first_ready(waiting: Mapping[str, list[Expression]], numbers: Mapping[str, float]) -> str:
    """Return the first size whose formulas use only known numbers."""
    for name, parts in waiting.items():
        if all(part.names <= numbers.keys() for part in parts):
            return name
    raise InputError(
        next(iter(waiting)),
        f"{' and '.join(waiting)} are defined in a circle. Give one of them as a number.",
        code="circular",
    )


def _rounded_up(formula: Expression, numbers: Mapping[str, float]) -> float:
    """Round up a formula's value. A plain number stays, so that a typed fraction is refused."""
    value = formula(numbers)
    return float(whole_ceiling(value) if words(formula.text) else value)


def sizes_in_words(sizes: Sizes) -> str:
    """Return a text such as "n = 64, J = 8, L = 8"."""
    return f"n = {sizes['n']:,}, {sizes['J'].in_words}, L = {sizes['L']:,}"


def refined_sizes(
    section: Variations, equation: Equation, named: Mapping[str, float] | None = None
) -> list[str] | None:
    """Return the values of J that `refinements` stands for, or None without a mesh to refine."""
    domain = equation.domain
    if getattr(section, "J", None):
        require_kind_of_size(domain, are_refinements=False)
    if section.refinements:
        require_kind_of_size(domain, are_refinements=True)
    if not domain.is_refined:
        return None
    parameters = {**(named or {}), **equation.parameters}
    counts = (number("refinements", text, parameters) for text in section.refinements or ["0"])
    return [str(Size.refined(count)) for count in counts]
