"""The keys that need a mesh: other shapes, conditions by part, and a diffusivity that varies."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.function import formula_in_space
from spde_core.equation.fields.layout import Fields
from spde_core.equation.fields.terms import Term
from spde_core.equation.fields.values import Input, Values
from spde_core.equation.linear.operator import Operator
from spde_core.errors import InputError, suggestion
from spde_core.formulas.expression import Expression, Parameters
from spde_core.formulas.spelling import plain_text, words
from spde_core.spaces.base import Space
from spde_core.spaces.derivatives import IDENTITY
from spde_core.spaces.domains import make_domain
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.domains.box import Box
from spde_core.spaces.meshes.domain import WHOLE_BOUNDARY, Condition, MeshedDomain, checked_in_space
from spde_core.spaces.meshes.files import MeshFile
from spde_core.spaces.meshes.named_parts import NamedParts
from spde_core.spaces.meshes.shapes import SHAPES, FileShape, Shape, shape_name
from spde_core.spaces.nodes import PerQuadrature, Quadrature
from spde_core.spaces.quadrature.rules import node_weights
from spde_core.spaces.sizes import Size

_KEYS = ("value", "flux", "robin")
_WORDS: dict[str, dict[str, object]] = {"dirichlet": {"value": 0}, "neumann": {}}


def meshed_domain(
    name: str | None, mesh: MeshFile | None, boundary: object, lengths: list[float] | None
) -> MeshedDomain | None:
    """If these keys ask for one. Its conditions come later, since they may go by field."""
    shape: Shape
    if mesh is not None:
        if name is not None or lengths is not None:
            raise InputError("mesh", "it replaces `domain` and `length`. Give one or the other.")
        shape = FileShape(mesh)
    elif known := shape_name(name):
        if len(lengths or [1]) > 1:
            raise InputError("length", f"the {known} takes one. Give one, or use a `mesh`.")
        shape = SHAPES[known]((lengths or [1.0])[0])
    elif isinstance(boundary, Mapping):
        box = make_domain(name, None, lengths or [1.0])
        if not isinstance(box, Box):
            raise InputError("boundary", "the sphere has no boundary. Remove the key.")
        shape = MeshedDomain.of(box).shape
    else:
        return None
    if isinstance(boundary, Mapping):
        is_fixed = any("value" in own for own in by_part(boundary).values())
        word = "dirichlet" if is_fixed else "neumann"
    elif (word := "dirichlet" if boundary is None else str(boundary).strip().lower()) not in _WORDS:
        hint = "Only a box can be periodic." if word == "periodic" else suggestion(word, _WORDS)
        raise InputError("boundary", f"'{boundary}' does not fit the {shape.name}. {hint}")
    reason = f"the {shape.name}" if shape.is_refined else "conditions by part of the boundary"
    return MeshedDomain(shape, word, reason)


def by_part(boundary: Mapping[object, Any]) -> dict[str, Mapping[str, Any]]:
    """A condition with no part's name is for the whole boundary."""
    given = {plain_text(str(part)): own for part, own in boundary.items()}
    if given and given.keys() <= set(_KEYS):
        given = {WHOLE_BOUNDARY: given}
    found = {}
    for part, own in given.items():
        key = f"boundary.{part}"
        if not isinstance(own := _WORDS.get(str(own).strip().lower(), own), Mapping):
            raise InputError(
                key,
                f"{own!r} is no condition. Write {{value: 1}}, {{flux: 0}} or "
                "{robin: 2, flux: 1} after the name of a part.",
            )
        for name in sorted(map(str, own.keys() - set(_KEYS))):
            raise InputError(key, f"the key '{name}' is unknown. Use value, flux or robin.")
        if "value" in own and len(own) > 1:
            raise InputError(key, "`value` fixes u there, which leaves no flux. Give one of them.")
        found[part] = own
    return found


def read_conditions(
    boundary: Mapping[object, Any], domain: MeshedDomain, fields: Fields, named: Parameters
) -> list[Condition]:
    """Return the conditions, and add what is notable about their parts to the domain's notes.

    That of the whole boundary comes first, so that the others override it.
    """
    parts, conditions = NamedParts(domain), []
    for typed, own in by_part(boundary).items():
        part = parts.find(typed, is_fixed="value" in own)
        points = dict(zip(domain.axes, parts.midpoints(part).T, strict=True))
        kind, key = "value" if "value" in own else "flux", f"boundary.{typed}"
        data = _by_component(f"{key}.{kind}", own.get(kind, 0), fields, domain, named)
        robin = Expression(f"{key}.robin", own.get("robin", 0), domain.coordinates, named)
        for formula in data:
            checked_in_space(f"{key}.{kind}", formula, points)
        checked_in_space(f"{key}.robin", robin, points, least=0)
        has_data = any(formula.tree != 0 for formula in data)
        conditions.append(
            Condition(part, kind == "value", data * has_data, robin if robin.tree != 0 else None)
        )
    domain.notes += parts.notes(conditions)
    return sorted(conditions, key=lambda own: own.part != WHOLE_BOUNDARY)


def _by_component(
    key: str, source: object, fields: Fields, domain: Domain, named: Parameters
) -> list[Expression]:
    is_shared = len(fields.names) > 1 and not isinstance(source, Mapping)
    if is_shared and str(source).strip() not in ("0", "0.0"):
        problem = f"there are {len(fields.names)} fields."
        raise InputError(key, f"{problem} Give it by field, as in {{{fields.names[0]}: {source}}}.")
    found = []
    for own_key, item in fields.each(key, source):
        if isinstance(item, str) and "t" in words(item):
            problem = "it cannot depend on t."
            advice = "Subtract a function that has those values, and move its terms to `drift`."
            raise InputError(own_key, f"{problem} {advice}")
        found += formula_in_space(own_key, item, domain.coordinates, named)[1][: fields.parts]
    return found


def flux_factors(polynomial: Array, fields: Fields) -> dict[int, float]:
    """Return the κ of `flux` and `robin` for each component whose Laplacian is in A.

    κ·∂u/∂n is the conormal derivative if κΔu is the only Laplacian in its equation, and Δu is in
    no other. For any other field, such as one with iΔu or with cross-diffusion, κ is 1.
    """
    diffusion, factors = polynomial[1], dict[int, float]()
    for first in range(0, fields.components, fields.parts):
        components = range(first, first + fields.parts)
        targets = np.flatnonzero(diffusion[:, components].any(axis=1))
        if not len(targets):
            continue
        kappa = float(diffusion[targets[0], first])
        alone = kappa * np.eye(fields.components)[components]
        # A negative factor in its own equation marks one half of a complex field.
        is_single = np.array_equal(diffusion[targets], alone) and diffusion[components].min() >= 0
        factors |= dict.fromkeys(components, kappa if is_single and kappa > 0 else 1.0)
    return factors


def with_diffusivity(
    domain: Domain, source: object, named: Parameters, field_names: Sequence[str]
) -> tuple[Domain, float]:
    """Return the domain with the diffusivity, and that number or its mean if it varies."""
    for word in sorted(words(str(source)) - named.keys()):
        if word == "t" or re.sub(r"_[xyz]+$", "", word) in field_names:
            u = field_names[0]
            raise InputError(
                "diffusivity",
                f"it cannot depend on {word}, since A is linear and constant in time. Give "
                f"`linear: 0` in its place, and put the diffusion in the drift, as in "
                f"`drift: dx(({source})*{u}_x)`.",
            )
    formula = Expression("diffusivity", source, domain.coordinates, named)
    if formula.written_names:
        if not isinstance(domain, Box):
            raise InputError("diffusivity", "it cannot vary on the sphere. Give a number.")
        domain = MeshedDomain.of(domain, "a `diffusivity` that varies")
    if not formula.names:
        if (value := float(formula({}))) == 0:
            raise InputError(
                "diffusivity",
                "0 is not positive. For an equation without A, give `linear: 0` in its place. A "
                "diffusion may then stand in the drift, as in `drift: dx((1 + u**2)*u_x)`.",
            )
        if value < 0:
            raise InputError("diffusivity", f"{value:g} is not positive. Give a number above 0.")
    else:
        assert isinstance(domain, MeshedDomain)
        rules, domain.diffusivity = domain.rules(Size(1), Size(1), None), formula
        values = checked_in_space("diffusivity", formula, domain.points(rules), least=1e-300)
        # Rounded, since it is part of the identity, which no processor may change.
        value = float(f"{np.average(values[:, 0], weights=node_weights(rules)):.6g}")
    if isinstance(domain, MeshedDomain):
        domain.scale = value
    return domain, value


class _LeftOfTheLifting(Input):
    """What A makes of the steady functions that carry the boundary's data."""

    follows_the_state = False
    values: Callable[[Quadrature], Array]

    def at(self, values: Values) -> Array:
        return self.values(values.nodes)


def lifting_terms(operator: Operator, space: Space) -> list[Term]:
    """They belong to the drift, since the linear part acts on homogeneous conditions."""
    if not operator.domain.has_boundary_data:
        return []
    assert operator.polynomial is not None
    (constant, diffusion), terms = operator.polynomial, []

    def at_nodes(target: int, nodes: Quadrature) -> Array:
        total = np.zeros((nodes.count, 1))
        for source in range(len(constant)):
            if lifting := space.lifting(source):
                total -= constant[target, source] * nodes.solution.synthesise(
                    lifting.state[:, None]
                )
                total += diffusion[target, source] * lifting.source
        return total

    for target in range(len(constant)):
        if constant[target].any() or (space.has_constants and diffusion[target].any()):
            left = _LeftOfTheLifting(f"what is left of the lifting in {target}")
            left.values = PerQuadrature(partial(at_nodes, target))
            terms.append(Term(target, IDENTITY, left))
    return terms
