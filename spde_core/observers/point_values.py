"""The value at(formula, point) within a functional."""

import math
from typing import Self, cast

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.equation.fields.values import DiscreteField, Input, Values, state_inputs
from spde_core.errors import InputError
from spde_core.formulas.trees import AT, INTEGRAL, Call, Tree
from spde_core.spaces.domains.base import Domain, SpatialDomain
from spde_core.spaces.meshes.mesh import are_inside
from spde_core.spaces.quadrature.rules import Rule, Rules

_ROUNDING = 1e-12


class AtPoint(Input):
    """A quantity at one point. `place` has the distances along the axes from where they start."""

    quantity: DiscreteField
    place: tuple[float, ...]

    @classmethod
    def of(cls, quantity: DiscreteField, typed: str, place: tuple[float, ...]) -> Self:
        value = cls(f"at({quantity}, {typed})")
        value.quantity, value.place = quantity, place
        return value


def with_point_values(key: str, tree: Tree, domain: Domain) -> Tree:
    """Move each at(…) down to the quantities and the coordinates within it."""
    if not isinstance(tree, Call):
        return tree
    arguments = tuple(with_point_values(key, part, domain) for part in tree.arguments)
    if tree.name != AT:
        return tree._replace(arguments=arguments)
    place = _place(key, arguments[1:], domain.spatial)
    typed = ", ".join(map(repr, arguments[1:]))
    coordinates = coordinates_of(place, domain.spatial)

    def there(part: Tree) -> Tree:
        if isinstance(part, Call) and part.name != INTEGRAL:
            return part._replace(arguments=tuple(map(there, part.arguments)))
        if isinstance(part, DiscreteField):
            return AtPoint.of(part, typed, place)
        return coordinates.get(part, part) if isinstance(part, str) else part

    return there(arguments[0])


class PointValues:
    """The values at points that a formula takes."""

    def __init__(self, key: str, tree: Tree, spaces: FieldSpaces) -> None:
        self._spaces, space = spaces, spaces.first
        self._names = [name for name in state_inputs(tree) if isinstance(name, AtPoint)]
        self._nodes = {}
        for name in self._names:
            rules = _rules(name.place)
            if space.mesh and not are_inside(space.mesh.located(rules, space.grid)).all():
                raise InputError(
                    key,
                    f"{name} lies outside the mesh. Choose a point within it.",
                    code="outside-the-domain",
                )
            self._nodes[name.place] = space.quadrature(rules).plain()

    def __call__(self, state: Array, in_the_domain: Values | None) -> dict[str, Array]:
        """Return each one's value per path. A potential needs the state `in_the_domain` too."""
        values = {
            place: Values(nodes, 0.0, self._spaces, state)
            if in_the_domain is None
            else in_the_domain.moved_to(nodes)
            for place, nodes in self._nodes.items()
        }
        return {name: values[name.place][name.quantity][0] for name in self._names}


def coordinates_of(place: tuple[float, ...], domain: SpatialDomain) -> dict[str, float]:
    """Return the value of each coordinate at a place."""
    return {name: value.item() for name, value in domain.points(_rules(place)).items()}


def _rules(place: tuple[float, ...]) -> Rules:
    return tuple(Rule(np.array([distance]), np.ones(1)) for distance in place)


def _place(key: str, given: tuple[Tree, ...], domain: SpatialDomain) -> tuple[float, ...]:
    names = [name for name in domain.coordinates if name in "xyz"]
    if len(given) != len(names) or not all(isinstance(entry, float) for entry in given):
        cause = f"at(...) takes a formula, and then the point's {', '.join(names)} as numbers."
        raise InputError(
            key,
            f"{cause} Write at(u, {', '.join(['0.5'] * len(names))}), say.",
            code="wrong-arguments",
        )
    point = cast(tuple[float, ...], given)
    if not domain.boundary:  # the sphere, where the point gives a direction
        x, y, z = point
        if not any(point):
            raise InputError(key, "the centre is not on the sphere. Write at(u, 0, 0, 1), say.")
        return math.atan2(y, x) % math.tau, math.atan2(math.hypot(x, y), z)
    place = []
    for axis, coordinate in zip(domain.axes, point, strict=True):
        start, length = domain.region.origin.get(axis, 0), domain.region.ends[axis]
        if not -_ROUNDING <= (coordinate - start) / length <= 1 + _ROUNDING:
            cause = f"{axis} = {coordinate:g} lies outside the domain."
            raise InputError(
                key,
                f"{cause} Choose it from {start:g} to {start + length:g}.",
                code="outside-the-domain",
            )
        place.append(coordinate - start)
    return tuple(place)
