"""A as finite elements take it: a polynomial in their stiffness K, and a remainder of forms.

If a field enters every equation by one diffusion div(a∇u), K is that diffusion. The conditions on
the boundary are then for its conormal derivative, and the liftings are steady under it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.layout import Fields
from spde_core.equation.linear.coefficients import mean_over, sample_points
from spde_core.equation.linear.symmetry import has_values_on_all_walls
from spde_core.equation.linear.terms import Entry, Forms, Terms
from spde_core.errors import InputError
from spde_core.formulas.simplification import factors, simplified
from spde_core.formulas.trees import Call, total
from spde_core.spaces.conditions import Conditions
from spde_core.spaces.derivatives import Derivative
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.forms import Form


class MeshTerms(NamedTuple):
    entries: Sequence[Entry]
    """The terms in which a Laplacian stands for −M⁻¹K."""
    remainder: Forms
    conditions: Sequence[Conditions]
    """Those of each field, with the diffusion that its K has."""


def split_for_elements(
    terms: Terms, fields: Fields, domain: Domain, conditions: Sequence[Conditions]
) -> MeshTerms:
    """Give each field's K its diffusion, if it has just one, and leave the rest to the forms."""

    def must_move(entry: Entry) -> bool:
        of_target, of_source = (conditions[index // fields.parts] for index in entry[:2])
        are_unlike = of_target.fixed_parts != of_source.fixed_parts
        return are_unlike or entry.is_along_an_axis(domain.dimension)

    _, kept, forms = terms.with_entries_as_forms(must_move, domain.coordinates)
    entries, remainder = list(kept), dict(forms)
    diffusions: dict[int, tuple[Form | None, float]] = {}
    has_other_powers = not all(entry.fits_a_form for entry in kept)
    for field in range(len(fields.names)):
        pairs = sorted(pair for pair in terms.diffusing_pairs() if pair[1] // fields.parts == field)
        are_forms = all(pair in forms and forms[pair].of_order(2).terms for pair in pairs)
        is_unlike = any(
            conditions[target // fields.parts].fixed_parts != conditions[field].fixed_parts
            for target, _ in pairs
        )
        if not pairs or not are_forms or has_other_powers or is_unlike:
            continue
        if shared := _one_diffusion([forms[pair].of_order(2) for pair in pairs], domain):
            diffusion, multiples = shared
            mean = _mean_diffusivity(diffusion, domain)
            is_laplacian = isinstance(diffusion.isotropic(domain.dimension), float)
            diffusions[field] = None if is_laplacian else diffusion, mean
            for pair, multiple in zip(pairs, multiples, strict=True):
                entries.append(Entry(*pair, Derivative(power=1), multiple * mean))
                remainder[pair] = forms[pair].of_order(0, 1)
    remainder = {pair: form for pair, form in remainder.items() if form.terms}
    with_diffusions = _with_diffusions(conditions, diffusions, terms, fields)
    return MeshTerms(entries, remainder, with_diffusions)


def _one_diffusion(forms: Sequence[Form], domain: Domain) -> tuple[Form, list[float]] | None:
    """Return a positive definite diffusion of which all the forms are multiples, or None."""
    first, points = forms[0], sample_points(domain)
    if first.least_diffusion(points).min() <= 0:
        negated = (
            term._replace(coefficient=simplified(Call("USub", (term.coefficient,))))
            for term in first.terms
        )
        first = Form(first.key, tuple(negated))
        if first.least_diffusion(points).min() <= 0:
            return None
    multiples = [_multiple(form, first) for form in forms]
    if None in multiples:
        return None
    return replace(first, is_diffusion=True), [multiple or 0.0 for multiple in multiples]


def _multiple(form: Form, of: Form) -> float | None:
    """Return the constant by which two forms differ, if their formulas show that there is one."""
    if [term[:2] for term in form.terms] != [term[:2] for term in of.terms]:
        return None
    ratios = []
    for term, other in zip(form.terms, of.terms, strict=True):
        (constant, powers), (divisor, others) = map(factors, (term.coefficient, other.coefficient))
        if powers != others:
            return None
        ratios.append(constant / divisor)
    return ratios[0] if np.allclose(ratios, ratios[0], rtol=1e-14, atol=0) else None


def _mean_diffusivity(diffusion: Form, domain: Domain) -> float:
    kappa = diffusion.isotropic(domain.dimension)
    if isinstance(kappa, float):
        return kappa
    if kappa is None:
        trace = total(*(term.coefficient for term in diffusion.terms if term.outer == term.inner))
        kappa = Call("Div", (trace, float(domain.dimension)))
    return mean_over(domain, kappa)


def _with_diffusions(
    conditions: Sequence[Conditions],
    diffusions: dict[int, tuple[Form | None, float]],
    terms: Terms,
    fields: Fields,
) -> list[Conditions]:
    """Give each field its diffusion. One that has none shares that of the first which has."""
    diffusing = {source // fields.parts for _, source in terms.diffusing_pairs()}
    changed = []
    for field, given in enumerate(conditions):
        like = field if field in diffusing else min(diffusions, default=field)
        diffusion, mean = diffusions.get(like, (None, 1.0))
        if diffusion is not None:
            given = replace(given, diffusivity=diffusion, mean_diffusivity=mean)
        changed.append(given)
    return changed


def flux_factors(diffusion: Array, fields: Fields) -> dict[int, float | None]:
    """Return the κ of `flux` and `robin` for each component that has a Laplacian.

    κ·∂u/∂n is the conormal derivative if κΔu is the only Laplacian in its equation, and Δu is in no
    other. Any other field, such as one with iΔu or with cross-diffusion, has no single κ.
    """
    kappas: dict[int, float | None] = {}
    for first in range(0, fields.components, fields.parts):
        components = range(first, first + fields.parts)
        targets = np.flatnonzero(diffusion[:, components].any(axis=1))
        if not len(targets):
            continue
        kappa = float(diffusion[targets[0], first])
        one_laplacian = kappa * np.eye(fields.components)[components]
        is_alone = np.array_equal(diffusion[targets], one_laplacian)
        # A negative factor in its own equation marks one half of a complex field.
        is_single = is_alone and kappa > 0 and diffusion[components].min() >= 0
        kappas |= dict.fromkeys(components, kappa if is_single else None)
    return kappas


def require_meaningful_fluxes(
    split: MeshTerms, kappas: dict[int, float | None], fields: Fields
) -> None:
    """Refuse a `flux` or a `robin` of a field whose conormal derivative is not defined."""
    in_remainder = {pair for pair, form in split.remainder.items() if form.of_order(2).terms}
    for component in range(fields.components):
        conditions = split.conditions[component // fields.parts]
        has_flux = any(
            condition.robin or condition.has_data_for(component)
            for condition in conditions.parts
            if not condition.is_fixed
        )
        targets = {entry.target for entry in split.entries if _is_laplacian_of(entry, component)}
        is_mixed = any(source == component or target in targets for target, source in in_remainder)
        has_no_kappa = bool(conditions.diffusivity and targets and kappas[component] is None)
        if has_flux and (is_mixed or has_no_kappa):
            raise InputError(
                "boundary",
                "`flux` and `robin` are for the conormal derivative, and there is none for "
                f"{fields.label(component)}. Its diffusion joins fields with different conditions, "
                "or else varies and is complex, shared with another field or 0 somewhere. "
                "Give a `value` or `neumann` there.",
                code="no-conormal-derivative",
            )


def require_one_natural_condition(
    terms: Terms, fields: Fields, domain: Domain, conditions: Sequence[Conditions]
) -> None:
    """Refuse a free wall whose natural condition would depend on how a mixed derivative is spelt.

    That is so in elasticity, where a field has second derivatives of itself and of another.
    """
    for (target, source), form in terms.forms.items():
        field = target // fields.parts
        is_mixed = any(term.outer != term.inner for term in form.of_order(2).terms)
        sources = {other // fields.parts for one, other in terms.diffusing_pairs() if one == target}
        is_fixed = has_values_on_all_walls(domain, conditions[field])
        if is_mixed and len(sources) > 1 and source // fields.parts != field and not is_fixed:
            raise InputError(
                f"linear.{fields.names[field]}",
                f"it has a mixed derivative of {fields.label(source)} beside second derivatives of "
                "another field, so a wall without a value has no single natural condition. Give "
                "that field values on all walls, or periodic sides.",
                code="no-conormal-derivative",
            )


def _is_laplacian_of(entry: Entry, component: int) -> bool:
    return entry.source == component and entry.derivative.order == 2
