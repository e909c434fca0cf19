"""From the formulas of `linear` to the entries of A, with the mistakes that they can have."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.function import read_formula
from spde_core.equation.fields.layout import Fields
from spde_core.equation.fields.operators import Resolver, linear_form
from spde_core.equation.fields.potentials import Potential
from spde_core.equation.fields.values import Quantity
from spde_core.errors import InputError
from spde_core.formulas.expression import Parameters
from spde_core.formulas.trees import (
    COMPLEX_FUNCTIONS,
    DERIVATIVES,
    IMAGINARY_UNIT,
    Call,
    Tree,
    as_text,
    evaluate,
    names_in,
    substituted,
)
from spde_core.spaces.conditions import FieldConditions
from spde_core.spaces.derivatives import Derivative
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.sizes import Size

_HIGHEST_ORDER = 12
_FAR_WAVES = (1e7, 1e9)
_DIRECTION = np.array([1, 0.61, 0.37])


class Entry(NamedTuple):
    """The term factor·derivative(source) in the equation of the target. Both are components."""

    target: int
    source: int
    derivative: Derivative
    factor: float


def read_entries(
    source: object, fields: Fields, domain: Domain, conditions: FieldConditions, named: Parameters
) -> list[Entry]:
    """Read `linear`, and refuse an operator that is not linear or not well-posed."""
    entries, coordinates = list[Entry](), ["t", *domain.coordinates]
    for field, (key, typed) in enumerate(fields.each("linear", source)):
        if callable(typed):
            raise InputError(
                key, "it must be a formula. A callable belongs in `drift`.", code="not-a-formula"
            )
        formula, pair = read_formula(key, typed, fields, domain, named, coordinates, _HIGHEST_ORDER)
        _require_linear(key, formula.tree, {*coordinates})
        for target, tree in enumerate(pair[: fields.parts], start=field * fields.parts):
            form = linear_form(Resolver(key, domain, conditions).pointwise(tree)) or {}
            for name, factor in form.items():
                if isinstance(name, Potential):
                    raise InputError(
                        key,
                        "beside this boundary, its inverse_laplacian(...) is not a number for "
                        "each mode. Put that term in `drift`.",
                        code="not-linear",
                    )
                if isinstance(name, Quantity) and (value := float(evaluate(factor, {}))):
                    entries.append(Entry(target, name.component, name.derivative, value))
                    _require_periodic(key, name.derivative, domain)
    _require_well_posed(entries, fields, domain)
    return entries


def _summands(tree: Tree) -> Iterator[Tree]:
    if isinstance(tree, Call) and tree.name in ("Add", "Sub", "USub"):
        for part in tree.arguments:
            yield from _summands(part)
    else:
        yield tree


def _require_linear(key: str, tree: Tree, coordinates: set[str]) -> None:
    for term in _summands(tree):
        fields = names_in(term) - coordinates - {IMAGINARY_UNIT}
        if term == 0 or _is_linear(term, coordinates):
            continue
        advice = "Put it in `drift`."
        if not fields:
            code, cause = "no-field", "has no field in it"
        elif _is_linear(substituted(term, dict.fromkeys(coordinates, 1.0)), coordinates):
            code = "varying-coefficient"
            cause = f"has a coefficient that varies with {min(names_in(term) & coordinates)}"
            if "t" not in names_in(term) and fields - {"u"}:
                advice += " For div(κ∇u), give κ as `diffusivity`, with `spatial: elements`."
        else:
            code, cause = "not-linear", "is not linear in the fields and their derivatives"
        raise InputError(key, f"the term '{as_text(term)}' {cause}. {advice}", code=code)


def _is_linear(tree: Tree, coordinates: set[str]) -> bool:
    """Tell whether a formula is linear in the fields, with constant coefficients."""
    if not isinstance(tree, Call):
        return isinstance(tree, str) and tree not in {*coordinates, IMAGINARY_UNIT}
    varying = [part for part in tree.arguments if names_in(part) - {IMAGINARY_UNIT}]
    if tree.name in ("Add", "Sub"):
        return all(part == 0 or _is_linear(part, coordinates) for part in tree.arguments)
    is_linear_in_one = tree.name in ("USub", "Mult", *DERIVATIVES, *COMPLEX_FUNCTIONS)
    if is_linear_in_one or (tree.name == "Div" and varying == [tree.arguments[0]]):
        return len(varying) == 1 and _is_linear(varying[0], coordinates)
    return False


def _require_periodic(key: str, derivative: Derivative, domain: Domain) -> None:
    if walled := [axis for axis in derivative.odd if axis not in domain.periodic_axes]:
        raise InputError(
            key,
            f"it has an odd derivative along {walled[0]}, which turns sines into cosines "
            "and so needs periodic sides. Use `boundary: periodic`, or put that term in `drift`.",
            code="needs-periodic-sides",
        )


def _require_well_posed(entries: Sequence[Entry], fields: Fields, domain: Domain) -> None:
    """Refuse a growth rate that rises without bound with the wave number, in some directions."""
    dimension = domain.dimension if domain.boundary else 1
    unit = domain.laplacian(Size(2))[-1] ** 0.5 or 1
    for signs in product((1, 0, -1), repeat=dimension):
        if any(signs):
            direction = np.pad(signs, (0, 3 - dimension)) * _DIRECTION * unit
            near, far = (_growth_rate(entries, fields, direction * k) for k in _FAR_WAVES)
            if far > 2 * near > 0:
                raise InputError(
                    "linear",
                    "it is ill-posed, as the backward heat equation is: finer modes grow ever "
                    "faster. Check the sign of its highest derivative. It damps as laplacian(u) "
                    "and -laplacian(laplacian(u)) do.",
                    code="ill-posed",
                )


def _growth_rate(entries: Sequence[Entry], fields: Fields, waves: Array) -> float:
    """Return how fast a plane wave can grow, as far as rounding can tell that from 0."""
    symbol = np.zeros((fields.components,) * 2, dtype=complex)
    for target, source, (orders, power, _), factor in entries:
        modulus = np.prod(waves ** np.array(orders)) * (-(waves @ waves)) ** power
        symbol[target, source] += factor * modulus * (1, 1j, -1, -1j)[sum(orders) % 4]
    if fields.is_complex:  # in u and its conjugate, where a complex number is on the diagonal
        change = np.kron(np.eye(len(fields.names)), [[1, 1j], [1, -1j]])
        symbol = change @ symbol @ change.conj().T / 2
    if not np.isfinite(symbol).all():
        raise InputError(
            "linear", "its eigenvalues overflow. Lower its order, or its factors.", code="overflow"
        )
    values = np.linalg.eigvals(symbol)
    is_exact = np.isin(values, np.diag(symbol))
    return float(values.real[is_exact | (values.real > 1e-6 * abs(values).max())].max(initial=0))
