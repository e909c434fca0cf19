"""The conditions of a wave, whose displacement and velocity must agree on the boundary."""

from collections.abc import Iterator

import numpy as np

from spde_core.equation.fields.layout import Fields
from spde_core.equation.linear.terms import Terms
from spde_core.errors import InputError
from spde_core.formulas.derivatives import derivative
from spde_core.formulas.trees import Tree, as_text, evaluate, names_in, times
from spde_core.spaces.conditions import Condition, Conditions, FieldConditions
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.meshes.domain import MeshedDomain
from spde_core.spaces.meshes.named_parts import NamedParts

_SHARES_OF_THE_TIME = np.linspace(0.013, 0.987, 17)[:, None]
_TOLERANCE = 1e-6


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


def require_rates_on_the_boundary(
    terms: Terms,
    undriven: set[int],
    conditions: FieldConditions,
    domain: Domain,
    fields: Fields,
    end_time: float,
) -> None:
    """Refuse values in t of a velocity that are not the rate of those of its displacement.

    Only the `undriven` components, which have no drift and no noise, have so plain a rate.
    """
    for displacement, velocity in _waves(terms):
        entries = [entry for entry in terms.entries if entry.target == displacement]
        has_forms = any(target == displacement for target, _ in terms.forms)
        if displacement not in undriven or has_forms or len(entries) != 1:
            continue
        of_velocity = {part.part: part for part in conditions.by_component[velocity].parts}
        for part in conditions.by_component[displacement].parts:
            if not part.is_fixed or part.part not in of_velocity:
                continue
            value, given = _value(part, displacement), _value(of_velocity[part.part], velocity)
            if "t" not in names_in(value) | names_in(given):
                continue
            wanted = times(1 / entries[0].factor, derivative(value, "t"))
            assert isinstance(domain, MeshedDomain)
            points = dict(zip(domain.axes, NamedParts(domain).midpoints(part.part).T, strict=True))
            points["t"] = end_time * _SHARES_OF_THE_TIME
            with np.errstate(all="ignore"):
                first, second = evaluate(wanted, points), evaluate(given, points)
            if np.max(abs(first - second)) > _TOLERANCE * np.max(abs(first) + abs(second)):
                u, v = fields.label(displacement), fields.label(velocity)
                raise InputError(
                    f"boundary.{part.part}",
                    f"`linear` makes {v} the rate of {u}, which is {as_text(wanted)} there, but "
                    f"{v} has the value {as_text(given)}. Give {v} that rate as its value.",
                    code="unlike-wave",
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
