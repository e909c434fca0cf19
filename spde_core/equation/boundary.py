"""Reading the shape, and the conditions on its boundary."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spde_core.equation.fields.function import formula_in_space
from spde_core.equation.fields.layout import Fields
from spde_core.equation.linear.diffusivity import Diffusivity
from spde_core.errors import InputError, suggestion
from spde_core.formulas.expression import Expression, Parameters
from spde_core.formulas.spelling import plain_text
from spde_core.spaces.conditions import WHOLE_BOUNDARY, Condition, Conditions, checked_in_space
from spde_core.spaces.domains import make_domain
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.domains.box import Box
from spde_core.spaces.meshes.domain import MeshedDomain, shape_of
from spde_core.spaces.meshes.files import MeshFile
from spde_core.spaces.meshes.named_parts import NamedParts
from spde_core.spaces.meshes.shapes import SHAPES, FileShape, Shape, shape_name

_KEYS = frozenset({"value", "flux", "robin"})
_CONDITION_OF_A_WORD: dict[str, dict[str, object]] = {"dirichlet": {"value": 0}, "neumann": {}}


def meshed_domain(
    name: str | None, mesh: MeshFile | None, boundary: object, lengths: list[float] | None
) -> MeshedDomain | None:
    """Return the domain if these keys ask for a mesh, and otherwise None."""
    shape = _shape(name, mesh, isinstance(boundary, Mapping), lengths)
    if shape is None:
        return None
    if isinstance(boundary, Mapping):
        has_a_value = any("value" in condition for condition in by_part(boundary).values())
        word = "dirichlet" if has_a_value else "neumann"
    else:
        word = "dirichlet" if boundary is None else str(boundary).strip().lower()
    if word not in _CONDITION_OF_A_WORD:
        hint = suggestion(word, _CONDITION_OF_A_WORD)
        if word == "periodic":
            hint = "Only a box can be periodic."
        raise InputError(
            "boundary", f"'{boundary}' does not fit the {shape.name}. {hint}", code="wrong-domain"
        )
    reason = f"the {shape.name}" if shape.is_refined else "conditions by part of the boundary"
    return MeshedDomain(shape, word, reason)


def _shape(
    name: str | None, mesh: MeshFile | None, has_parts: bool, lengths: list[float] | None
) -> Shape | None:
    if mesh is not None:
        if name is not None or lengths is not None:
            raise InputError("mesh", "it replaces `domain` and `length`. Give one or the other.")
        return FileShape(mesh)
    lengths = lengths or [1.0]
    if known := shape_name(name):
        if len(lengths) > 1:
            raise InputError("length", f"the {known} takes one. Give one, or use a `mesh`.")
        return SHAPES[known](lengths[0])
    if not has_parts:
        return None
    box = make_domain(name, None, lengths)
    if not isinstance(box, Box):
        raise InputError("boundary", "the sphere has no boundary. Remove the key.")
    return shape_of(box)


def by_part(boundary: Mapping[object, Any]) -> dict[str, Mapping[str, Any]]:
    """Return each part's condition as a mapping. One with no part's name holds everywhere."""
    given = {plain_text(str(part)): condition for part, condition in boundary.items()}
    if given and given.keys() <= _KEYS:
        given = {WHOLE_BOUNDARY: given}
    conditions = {}
    for part, typed in given.items():
        key = f"boundary.{part}"
        condition = _CONDITION_OF_A_WORD.get(str(typed).strip().lower(), typed)
        if not isinstance(condition, Mapping):
            raise InputError(
                key,
                f"{condition!r} is no condition. Write {{value: 1}}, {{flux: 0}} or "
                "{robin: 2, flux: 1} after the name of a part.",
                code="no-condition",
            )
        if unknown := sorted(map(str, condition.keys() - _KEYS)):
            raise InputError(
                key, f"the key '{unknown[0]}' is unknown. Use value, flux or robin.", code="unknown"
            )
        if "value" in condition and len(condition) > 1:
            raise InputError(
                key,
                "`value` fixes u there, which leaves no flux. Give one of them.",
                code="value-and-flux",
            )
        conditions[part] = condition
    return conditions


def read_conditions(
    boundary: object, diffusivity: Diffusivity, domain: Domain, fields: Fields, named: Parameters
) -> Conditions:
    """Return the conditions of all fields, with the diffusivity that their fluxes refer to."""
    conditions = Conditions.homogeneous(domain.boundary)
    if not isinstance(domain, MeshedDomain):
        return conditions
    conditions = replace(
        conditions, diffusivity=diffusivity.formula, mean_diffusivity=diffusivity.mean
    )
    if not isinstance(boundary, Mapping):
        return conditions
    named_parts, parts = NamedParts(domain), []
    for typed, given in by_part(boundary).items():
        is_fixed = "value" in given
        part = named_parts.find(typed, is_fixed)
        points = dict(zip(domain.axes, named_parts.midpoints(part).T, strict=True))
        data_name = "value" if is_fixed else "flux"
        data_key, robin_key = f"boundary.{typed}.{data_name}", f"boundary.{typed}.robin"
        data = _data_by_component(data_key, given.get(data_name, 0), fields, domain, named)
        robin = Expression(robin_key, given.get("robin", 0), [*domain.coordinates, "t"], named)
        if "t" in robin.names:
            cause = "it cannot depend on t, since A is constant in time."
            remedy = "Only a `value` or a `flux` can."
            raise InputError(robin_key, f"{cause} {remedy}", code="depends-on-time")
        at_the_start = {"t": np.zeros(len(points["x"])), **points}
        for formula in data:
            checked_in_space(data_key, formula, at_the_start if "t" in formula.names else points)
        checked_in_space(robin_key, robin, points, least=0)
        if all(formula.tree == 0 for formula in data):
            data = []
        parts.append(Condition(part, is_fixed, tuple(data), None if robin.tree == 0 else robin))
    notes = tuple(named_parts.notes(parts))
    # The whole boundary comes first, so that the named parts override it.
    parts.sort(key=lambda condition: condition.part != WHOLE_BOUNDARY)
    return replace(conditions, parts=tuple(parts), notes=notes)


def _data_by_component(
    key: str, source: object, fields: Fields, domain: Domain, named: Parameters
) -> list[Expression]:
    is_shared = len(fields.names) > 1 and not isinstance(source, Mapping)
    if is_shared and str(source).strip() not in ("0", "0.0"):
        cause = f"there are {len(fields.names)} fields."
        raise InputError(
            key,
            f"{cause} Give it by field, as in {{{fields.names[0]}: {source}}}.",
            code="not-by-field",
        )
    data = []
    for key_of_field, typed in fields.each(key, source):
        variables = [*domain.coordinates, "t"]
        _, real_and_imaginary = formula_in_space(key_of_field, typed, variables, named)
        data += real_and_imaginary[: fields.parts]
    return data
