"""Reading a `diffusivity`. One that varies in space is short for `linear: div(κ∇u)`."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from spde_core.equation.fields.layout import Fields
from spde_core.equation.linear.coefficients import mean_over, sample_points
from spde_core.equation.linear.terms import Entry, Terms
from spde_core.errors import InputError
from spde_core.formulas.expression import Expression, Parameters
from spde_core.formulas.spelling import words
from spde_core.spaces.derivatives import IDENTITY
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.forms import Form, diffusion_terms
from spde_core.spaces.meshes.domain import as_meshed, bounding_box


class Diffusivity(NamedTuple):
    mean: float
    form: Form | None
    """div(κ∇u), or None if κ is constant."""
    has_coordinates: bool
    """True if it is written with a coordinate, even one that a parameter switches off."""

    def terms(self, damping: float, fields: Fields) -> Terms:
        """Return div(κ∇u) − damping·u for every component."""
        assert self.form is not None
        components = range(fields.components)
        entries = [Entry(index, index, IDENTITY, -damping) for index in components if damping]
        return Terms(self.form.key, entries, {(index, index): self.form for index in components})


def read_diffusivity(
    domain: Domain, source: object, named: Parameters, field_names: Sequence[str]
) -> Diffusivity:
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
    if formula.written_names and not bounding_box(domain):
        raise InputError(
            "diffusivity", "it cannot vary on the sphere. Give a number.", code="wrong-domain"
        )
    if formula.names:
        form = Form("diffusivity", diffusion_terms(formula.tree, domain.spatial.axes), True)
        meshed = as_meshed(domain)
        for points in (meshed.points(meshed.sample_rules()), sample_points(domain)):
            form.require_elliptic(points)
        return Diffusivity(mean_over(domain, formula.tree), form, True)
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
    return Diffusivity(value, None, bool(formula.written_names))
