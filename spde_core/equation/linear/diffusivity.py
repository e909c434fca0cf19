"""Reading a `diffusivity`, which may vary in space."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spde_core.errors import InputError
from spde_core.formulas.expression import Expression, Parameters
from spde_core.formulas.spelling import words
from spde_core.spaces.conditions import checked_in_space
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.domains.box import Box
from spde_core.spaces.meshes.domain import MeshedDomain, shape_of
from spde_core.spaces.quadrature.rules import node_weights


class Diffusivity(NamedTuple):
    mean: float
    formula: Expression | None = None
    """The formula for κ, or None if κ is constant."""


def read_diffusivity(
    domain: Domain, source: object, named: Parameters, field_names: Sequence[str]
) -> tuple[Domain, Diffusivity]:
    """Return the domain, which needs a mesh if κ is written with a coordinate, and κ itself."""
    for word in sorted(words(str(source)) - named.keys()):
        if word == "t" or re.sub(r"_[xyz]+$", "", word) in field_names:
            raise InputError(
                "diffusivity",
                f"it cannot depend on {word}, since A is linear and constant in time. Give "
                f"`linear: 0` in its place, and put the diffusion in the drift, as in "
                f"`drift: dx(({source})*{field_names[0]}_x)`.",
                code="not-linear",
            )
    formula = Expression("diffusivity", source, domain.coordinates, named)
    if formula.written_names and not isinstance(domain, MeshedDomain):
        if not isinstance(domain, Box):
            raise InputError(
                "diffusivity", "it cannot vary on the sphere. Give a number.", code="wrong-domain"
            )
        domain = MeshedDomain(shape_of(domain), domain.boundary, "a `diffusivity` that varies")
    if formula.names:
        rules = domain.spatial.sample_rules()
        values = checked_in_space("diffusivity", formula, domain.spatial.points(rules), 1e-300)
        mean = np.average(values[:, 0], weights=node_weights(rules))
        # Rounded, since it is part of the identity, which no processor may change.
        return domain, Diffusivity(float(f"{mean:.6g}"), formula)
    value = float(formula({}))
    if value == 0:
        raise InputError(
            "diffusivity",
            "0 is not positive. For an equation without A, give `linear: 0` in its place. A "
            "diffusion may then stand in the drift, as in `drift: dx((1 + u**2)*u_x)`.",
            code="not-positive",
        )
    if value < 0:
        raise InputError(
            "diffusivity", f"{value:g} is not positive. Give a number above 0.", code="not-positive"
        )
    return domain, Diffusivity(value)
