"""From the formulas of `linear` to the terms of A, with the mistakes that they can have."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from spde_core.equation.fields.function import read_formula
from spde_core.equation.fields.layout import Fields
from spde_core.equation.fields.operators import Resolver, linear_form
from spde_core.equation.fields.potentials import Potential
from spde_core.equation.fields.values import Quantity
from spde_core.equation.linear.divergence_form import Expansion, Piece
from spde_core.equation.linear.terms import Entry, Terms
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
from spde_core.spaces.forms import Form

_HIGHEST_ORDER = 12


def read_terms(
    source: object, fields: Fields, domain: Domain, conditions: FieldConditions, named: Parameters
) -> Terms:
    """Read `linear`, and refuse a formula that is not linear or has too many derivatives."""
    entries, forms, variables = list[Entry](), {}, ["t", *domain.coordinates]
    for field, (key, typed) in enumerate(fields.each("linear", source)):
        if callable(typed):
            raise InputError(
                key, "it must be a formula. A callable belongs in `drift`.", code="not-a-formula"
            )
        formula, pair = read_formula(key, typed, fields, domain, named, variables, _HIGHEST_ORDER)
        _require_linear(key, formula.tree, {*domain.coordinates})
        resolver = Resolver(key, domain, conditions)
        expansion = Expansion(key, domain, partial(_constant_pieces, key, resolver))
        for target, tree in enumerate(pair[: fields.parts], start=field * fields.parts):
            constant: dict[tuple[int, Derivative], float] = defaultdict(float)
            varying: dict[int, list[Piece]] = defaultdict(list)
            for piece in expansion.pieces(tree):
                if isinstance(piece.coefficient, float) and not piece.outer:
                    constant[piece.source, piece.inner] += piece.coefficient
                else:
                    varying[piece.source].append(piece)
            added = [Entry(target, *term, factor) for term, factor in constant.items() if factor]
            for entry in added:
                _require_periodic_sides_if_high(key, entry, domain)
            entries += added
            for component, pieces in varying.items():
                forms[target, component] = Form("linear", tuple(expansion.terms(pieces)))
    terms = Terms("linear", entries, forms)
    return terms.with_entries_as_forms(partial(_mixes_modes, domain=domain), domain.coordinates)


def _constant_pieces(key: str, resolver: Resolver, tree: Tree) -> list[Piece]:
    """Multiply out a formula that has no coordinate in it."""
    pieces = []
    for name, factor in (linear_form(resolver.pointwise(tree)) or {}).items():
        if isinstance(name, Potential):
            raise InputError(
                key,
                "beside this boundary, its inverse_laplacian(...) is not a number for each mode. "
                "Put that term in `drift`.",
                code="not-linear",
            )
        if isinstance(name, Quantity):
            pieces.append(Piece(name.component, "", float(evaluate(factor, {})), name.derivative))
    return pieces


def _mixes_modes(entry: Entry, domain: Domain) -> bool:
    """Tell whether it turns a sine into a cosine between walls, which is a series of all sines."""
    return any(axis in domain.walled_axes for axis in entry.derivative.odd)


def _require_periodic_sides_if_high(key: str, entry: Entry, domain: Domain) -> None:
    if _mixes_modes(entry, domain) and not entry.fits_a_form:
        axis = min(set(entry.derivative.odd) & set(domain.walled_axes))
        raise InputError(
            key,
            f"it has an odd derivative along {axis} in a term with more than two derivatives or an "
            "inverse Laplacian, which needs periodic sides. Use `boundary: periodic`, or put that "
            "term in `drift`.",
            code="needs-periodic-sides",
        )


def _summands(tree: Tree) -> Iterator[Tree]:
    if isinstance(tree, Call) and tree.name in ("Add", "Sub", "USub"):
        for part in tree.arguments:
            yield from _summands(part)
    else:
        yield tree


def _require_linear(key: str, tree: Tree, coordinates: set[str]) -> None:
    in_coefficients = {*coordinates, IMAGINARY_UNIT}
    for term in _summands(tree):
        if term == 0 or _is_linear(term, in_coefficients):
            continue
        if names_in(term) <= {*in_coefficients, "t"}:
            code, cause = "no-field", "has no field in it"
        elif _is_linear(substituted(term, {"t": 1.0}), in_coefficients):
            code, cause = "varying-coefficient", "has a coefficient that varies with t"
        else:
            code, cause = "not-linear", "is not linear in the fields and their derivatives"
        raise InputError(key, f"the term '{as_text(term)}' {cause}. Put it in `drift`.", code=code)


def _is_linear(tree: Tree, in_coefficients: set[str]) -> bool:
    """Tell whether a formula is linear in the fields, with coefficients in those variables."""
    if not isinstance(tree, Call):
        return isinstance(tree, str) and tree not in {*in_coefficients, "t"}
    varying = [part for part in tree.arguments if names_in(part) - in_coefficients]
    if tree.name in ("Add", "Sub"):
        return all(part == 0 or _is_linear(part, in_coefficients) for part in tree.arguments)
    is_linear_in_one = tree.name in ("USub", "Mult", *DERIVATIVES, *COMPLEX_FUNCTIONS)
    if is_linear_in_one or (tree.name == "Div" and varying == [tree.arguments[0]]):
        return len(varying) == 1 and _is_linear(varying[0], in_coefficients)
    return False
