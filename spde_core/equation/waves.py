"""The conditions of a wave, whose displacement and velocity must agree on the boundary."""

from collections.abc import Iterator

import numpy as np

from spde_core.equation.fields.layout import Fields
from spde_core.equation.linear.terms import Terms
from spde_core.errors import InputError
from spde_core.formulas.derivatives import derivative
from spde_core.formulas.simplification import simplified
from spde_core.formulas.trees import Call, Tree, as_text, evaluate, names_in, times, total
from spde_core.notes import Note
from spde_core.spaces.conditions import Condition, Conditions, FieldConditions
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.meshes.domain import MeshedDomain
from spde_core.spaces.meshes.named_parts import NamedParts
from spde_core.spaces.quadrature.region import Points

_SHARES_OF_THE_TIME = np.linspace(0.013, 0.987, 17)[:, None]
_TOLERANCE, _ROUNDING = 1e-6, 1e-14


def require_agreeing_waves(
    terms: Terms, conditions: FieldConditions, domain: Domain, fields: Fields
) -> None:
    """Refuse a wave whose displacement and velocity are fixed on different parts."""
    if conditions.are_alike:
        return
    for displacement, velocity in _waves(terms):
        first, second = (conditions.by_component[index] for index in (displacement, velocity))
        if _fixed_places(first, domain) != _fixed_places(second, domain):
            u, v = (fields.names[index // fields.parts] for index in (displacement, velocity))
            raise InputError(
                "boundary",
                f"`linear` makes {v} the rate of {u}, so they contradict each other where only one "
                f"has a value. Give {v} a value on the same parts as {u}, which is 0 if {u}'s is "
                "steady.",
                code="unlike-wave",
            )


def compare_rates_on_the_boundary(
    terms: Terms,
    undriven: set[int],
    conditions: FieldConditions,
    domain: Domain,
    fields: Fields,
    end_time: float,
) -> list[Note]:
    """Refuse values in t of a velocity that are not the rate of those of its displacement.

    Steady values get a note in place of the refusal, since released studies may have them.
    Only the `undriven` components, which have no drift and no noise, have so plain a rate.
    """
    notes = []
    for displacement, velocity in _waves(terms):
        factors = _factors_in_the_rate(terms, displacement, domain)
        if displacement not in undriven or velocity not in factors:
            continue
        for part, values in _values_by_part(conditions, {displacement, *factors}):
            others = (
                times(factors[index], values[index]) for index in factors if index != velocity
            )
            rest = total(derivative(values[displacement], "t"), times(-1.0, total(*others)))
            wanted = simplified(times(Call("Div", (1.0, factors[velocity])), rest))
            assert isinstance(domain, MeshedDomain)
            points = dict(zip(domain.axes, NamedParts(domain).midpoints(part).T, strict=True))
            points["t"] = end_time * _SHARES_OF_THE_TIME
            if not _differ(wanted, values[velocity], points):
                continue
            u, v = fields.label(displacement), fields.label(velocity)
            cause = (
                f"`linear` makes {v} the rate of {u}, which is {as_text(wanted)} there, but "
                f"{v} has the value {as_text(values[velocity])}."
            )
            remedy = f"Give {v} that rate as its value."
            if any("t" in names_in(value) for value in values.values()):
                raise InputError(f"boundary.{part}", f"{cause} {remedy}", code="unlike-wave")
            text = f"The values in `boundary.{part}` contradict each other: {cause}"
            remedy += f" To move the wall, give {u} a value in t."
            notes.append(Note("unlike-wave", text, remedy))
    return notes


def _factors_in_the_rate(terms: Terms, displacement: int, domain: Domain) -> dict[int, Tree]:
    """Return each component's factor in a displacement's equation, or none if it is not local."""
    _, entries, forms = terms.as_forms(domain.coordinates)
    if any(entry.target == displacement for entry in entries):
        return {}
    return {
        source: total(*(term.coefficient for term in form.terms))
        for (target, source), form in forms.items()
        if target == displacement
    }


def _values_by_part(
    conditions: FieldConditions, components: set[int]
) -> Iterator[tuple[str, dict[int, Tree]]]:
    """Yield each named part on which all these components have values, with those values."""
    by_component = {index: conditions.by_component[index] for index in sorted(components)}
    for name in dict.fromkeys(part.part for given in by_component.values() for part in given.parts):
        values = {}
        for component, given in by_component.items():
            condition = given.on(name)
            if condition and condition.is_fixed:
                values[component] = _value(condition, component)
        if len(values) == len(components) and any(value != 0 for value in values.values()):
            yield name, values


def _differ(first: Tree, second: Tree, points: Points) -> bool:
    with np.errstate(all="ignore"):
        one, other = evaluate(first, points), evaluate(second, points)
        return bool(
            np.max(abs(one - other)) > _TOLERANCE * np.max(abs(one) + abs(other)) + _ROUNDING
        )


def _value(condition: Condition, component: int) -> Tree:
    return condition.data[component].tree if condition.data else 0.0


def _waves(terms: Terms) -> Iterator[tuple[int, int]]:
    """Yield the displacement and the velocity of each wave.

    A displacement has the velocity and no derivative in its equation, and has a second derivative
    in the velocity's.
    """
    pairs = terms.pairs()
    differentiating = {entry.target for entry in terms.entries if entry.derivative.order}
    differentiating |= {pair[0] for pair, form in terms.forms.items() if form.of_order(1, 2).terms}
    for velocity, displacement in sorted(terms.diffusing_pairs()):
        if displacement not in differentiating and (displacement, velocity) in pairs:
            yield displacement, velocity


def _fixed_places(conditions: Conditions, domain: Domain) -> object:
    """Return a value that is equal for conditions that fix the same places."""
    if isinstance(domain, MeshedDomain):
        return NamedParts(domain).fixed_facets(conditions.parts)
    return conditions.kind
