"""Reading the shape, and the conditions on its boundary."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from spde_core.equation.fields.function import formula_in_space
from spde_core.equation.fields.layout import Fields, has_imaginary_unit
from spde_core.equation.walls import Place, Walls, read_walls
from spde_core.errors import InputError
from spde_core.formulas.expression import Expression, Parameters
from spde_core.notes import Note
from spde_core.spaces.conditions import (
    WHOLE_BOUNDARY,
    Condition,
    Conditions,
    FieldConditions,
    checked_in_space,
)
from spde_core.spaces.domains import make_domain
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.domains.box import Box
from spde_core.spaces.meshes.domain import MeshedDomain, shape_of
from spde_core.spaces.meshes.files import MeshFile
from spde_core.spaces.meshes.named_parts import NamedParts
from spde_core.spaces.meshes.shapes import SHAPES, FileShape, Shape, shape_name


def read_domain(
    name: str | None,
    mesh: MeshFile | None,
    lengths: list[float] | None,
    boundary: object,
    field_names: Sequence[str],
) -> tuple[Domain, list[Walls]]:
    """Return the domain with the modes of the first field, and what `boundary` says."""
    domain: Domain
    if shape := _refined_shape(name, mesh, lengths):
        domain = MeshedDomain(shape, "dirichlet", f"the {shape.name}")
    else:
        domain = make_domain(name, [1.0] if lengths is None else lengths)
    if domain.boundary is None:
        if boundary is not None:
            raise InputError("boundary", "the sphere has no boundary. Remove the key.")
        return domain, []
    shape = shape_of(domain)
    with_parts = MeshedDomain(shape, "dirichlet", "conditions by part of the boundary")
    place = Place(
        shape.name,
        shape.dimension,
        is_box=isinstance(domain, Box),
        has_part=lambda typed: NamedParts(with_parts).has(typed),
    )
    walls = read_walls(boundary, field_names, place)
    if place.is_box and any(of_field.parts is not None for of_field in walls):
        domain = with_parts
    return domain.with_boundary(walls[0].kind), walls


def _refined_shape(
    name: str | None, mesh: MeshFile | None, lengths: list[float] | None
) -> Shape | None:
    """Return the shape if it is one that only a mesh can have."""
    if mesh is not None:
        if name is not None or lengths is not None:
            raise InputError("mesh", "it replaces `domain` and `length`. Give one or the other.")
        return FileShape(mesh)
    if not (known := shape_name(name)):
        return None
    if lengths and len(lengths) > 1:
        raise InputError("length", f"the {known} takes one. Give one, or use a `mesh`.")
    return SHAPES[known](lengths[0] if lengths else 1.0)


def read_conditions(
    walls: Sequence[Walls],
    diffusivity: float,
    domain: Domain,
    fields: Fields,
    named: Parameters,
) -> FieldConditions:
    """Return the conditions of all fields, with the diffusivity that their fluxes refer to."""
    stated = [_conditions(of_field, domain, fields, named) for of_field in walls]
    if len(stated) > 1:
        by_field = [_joined(conditions, stated, fields) for conditions in stated]
        conditions = FieldConditions(tuple(item for item in by_field for _ in range(fields.parts)))
    else:
        only = stated[0] if stated else Conditions.homogeneous(None)
        conditions = FieldConditions.alike(only, fields.components)
    return conditions.changed(mean_diffusivity=diffusivity)


def _conditions(walls: Walls, domain: Domain, fields: Fields, named: Parameters) -> Conditions:
    """Return the conditions of some walls, with data for the components that they are for."""
    if walls.parts is None:
        return Conditions.homogeneous(walls.kind)
    assert isinstance(domain, MeshedDomain)
    if walls.field is not None:
        fields = replace(fields, names=(walls.field,))
    named_parts, parts = NamedParts(domain), []
    for typed, given in walls.parts.items():
        is_fixed = "value" in given
        part = named_parts.find(typed, is_fixed, walls.key)
        points = dict(zip(domain.axes, named_parts.midpoints(part).T, strict=True))
        data_name = "value" if is_fixed else "flux"
        data_key, robin_key = f"{walls.key}.{typed}.{data_name}", f"{walls.key}.{typed}.robin"
        data = _data_by_component(data_key, given.get(data_name, 0), fields, domain, named)
        if has_imaginary_unit(given.get("robin"), named):
            cause = "it cannot be complex, since both parts of a field share their space."
            remedy = "To absorb a wave, add a term such as -50*(x > 0.9)*u to `linear`."
            raise InputError(robin_key, f"{cause} {remedy}", code="complex")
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
    if walls.field is None and walls.parts.keys() == set(fields.names):
        text = "The names in `boundary` are read as parts, although they name the fields too."
        notes += (Note("ambiguous-part", text, "For conditions by field, rename the fields."),)
    # The whole boundary comes first, so that the named parts override it.
    parts.sort(key=lambda condition: condition.part != WHOLE_BOUNDARY)
    return Conditions(walls.kind, tuple(parts), notes=notes)


def _joined(conditions: Conditions, by_field: Sequence[Conditions], fields: Fields) -> Conditions:
    """Return one field's conditions, with the data of all fields that differ in nothing else."""
    zeros, parts = (Expression("boundary", 0, (), {}),) * fields.parts, []
    for place, part in enumerate(conditions.parts):
        data: list[Expression] = []
        for other in by_field:
            is_alike = other.without_data == conditions.without_data
            data += (other.parts[place].data if is_alike else ()) or zeros
        has_data = any(formula.tree != 0 for formula in data)
        parts.append(replace(part, data=tuple(data) if has_data else ()))
    return replace(conditions, parts=tuple(parts))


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
