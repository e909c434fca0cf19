"""Whether A is self-adjoint, which is read from its terms and not from a matrix's rounding."""

from collections.abc import Iterable, Sequence

from spde_core.equation.fields.layout import Fields
from spde_core.equation.linear.terms import Entry, Forms, Terms
from spde_core.formulas.collecting import collected
from spde_core.formulas.simplification import simplified
from spde_core.formulas.trees import Call, Tree, times, total
from spde_core.spaces.conditions import ENDS_OF_THE_AXES, Conditions, FieldConditions
from spde_core.spaces.derivatives import AXES
from spde_core.spaces.domains.base import Domain


def why_not_self_adjoint(
    terms: Terms, fields: Fields, domain: Domain, conditions: FieldConditions
) -> str | None:
    """Return the end of a sentence about an A that is not self-adjoint, and else None."""
    if terms.forms:
        terms = terms.as_forms(domain.coordinates)
    reason = _of_entries(terms.entries, fields) or _of_forms(
        terms.forms, fields, domain, conditions
    )
    walls = [_walls(of_component) for of_component in conditions.by_component]
    if not reason and any(
        walls[target] != walls[source] for target, source in terms.diffusing_pairs()
    ):
        return "couples fields with different boundary conditions by a second derivative"
    return reason


def _walls(conditions: Conditions) -> object:
    return conditions.fixed_parts, [
        (part.part, part.robin) for part in conditions.parts if part.robin
    ]


def _of_entries(entries: Sequence[Entry], fields: Fields) -> str | None:
    factors = {entry[:3]: entry.factor for entry in entries}
    lopsided = [
        Entry(target, source, derivative, factor)
        for (target, source, derivative), factor in factors.items()
        if factors.get((source, target, derivative)) != (-1) ** derivative.order * factor
    ]
    if any(entry.derivative.order % 2 for entry in lopsided):
        return "has an odd derivative"
    return _of_pairs((entry[:2] for entry in lopsided), fields)


def _of_forms(
    forms: Forms, fields: Fields, domain: Domain, conditions: FieldConditions
) -> str | None:
    coefficients, lopsided = _weak_coefficients(forms), []
    for (target, source, outer, inner), tree in coefficients.items():
        difference = Call("Sub", (tree, coefficients.get((source, target, inner, outer), 0.0)))
        if simplified(collected(difference, domain.coordinates)) != 0:
            lopsided.append((target, source, outer + inner))
    # On a free wall, a first derivative leaves a term that its adjoint does not.
    has_free_walls = not all(has_values_on_all_walls(domain, item) for item in conditions.distinct)
    has_first_order = any(form.of_order(1).terms for form in forms.values())
    if any(len(axes) == 1 for *_, axes in lopsided) or (has_first_order and has_free_walls):
        return "has a first derivative, once its diffusion is written as dx(a*u_x)"
    return _of_pairs(((target, source) for target, source, _ in lopsided), fields)


def _of_pairs(lopsided: Iterable[tuple[int, int]], fields: Fields) -> str | None:
    """Name the cause, given the targets and sources whose terms differ from their adjoints."""
    by_field = {(target // fields.parts, source // fields.parts) for target, source in lopsided}
    if any(target != source for target, source in by_field):
        return "couples the fields unsymmetrically"
    return "is complex" if by_field else None


def has_values_on_all_walls(domain: Domain, conditions: Conditions) -> bool:
    """Tell whether a field has a value on the whole boundary, apart from any periodic sides."""
    fixed_parts = {part.part for part in conditions.parts if part.is_fixed}
    ends = {end for axis in domain.walled_axes for end in ENDS_OF_THE_AXES[AXES.index(axis)]}
    return conditions.is_fixed_everywhere or (not domain.is_refined and ends <= fixed_parts)


def _weak_coefficients(forms: Forms) -> dict[tuple[int, int, str, str], Tree]:
    """Return the factor of each integral of ∂_outer v·∂_inner u, by target, source and axes.

    A first derivative with a constant factor is shared between u and v.
    """
    summands: dict[tuple[int, int, str, str], list[Tree]] = {}
    for pair, form in forms.items():
        for outer, inner, coefficient in form.terms:
            parts = [(outer, inner, coefficient)]
            if isinstance(coefficient, float) and len(axis := outer + inner) == 1:
                parts = [(axis, "", coefficient / 2), ("", axis, coefficient / 2)]
            for test, trial, tree in parts:
                signed = times(-1.0, tree) if test else tree
                summands.setdefault((*pair, test, trial), []).append(signed)
    return {place: total(*trees) for place, trees in summands.items()}
