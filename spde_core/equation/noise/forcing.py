"""Which Brownian motions drive which components, and through which formulas.

Each level of the noise has the same number of motions. If its mode is complex, each motion has two
real *parts* in space.
"""

from copy import copy
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.callables import Output, partial_derivative
from spde_core.equation.fields.function import FieldFunction
from spde_core.equation.fields.layout import Fields
from spde_core.equation.fields.potentials import Potential
from spde_core.equation.fields.projection import is_local
from spde_core.equation.fields.terms import Term
from spde_core.equation.fields.values import Quantity, Values, state_inputs
from spde_core.errors import InputError
from spde_core.formulas.complex_parts import Pair
from spde_core.formulas.expression import Expression
from spde_core.formulas.spelling import words
from spde_core.formulas.trees import (
    COMPLEX_FUNCTIONS,
    Call,
    Tree,
    names_in,
    substituted,
    subtrees,
    times,
)
from spde_core.spaces.derivatives import IDENTITY, Derivative
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.sizes import Size

WIENERS = ("independent", "shared", "complex")
FORMS = ("pointwise", "divergence")


class NoiseTerm(NamedTuple):
    """A term whose formula is multiplied by that part of that motion's Wiener process.

    A divergence has no terms on the boundary, since no noise flows through it.
    """

    term: Term
    motion: int
    part: int


class Forcing:
    """The noise g·dW of all fields as a list of real terms, each with its Brownian motion.

    A level has one motion for each noisy field, or one for all with `wiener: shared`. A complex
    Wiener process doubles these, and a divergence has them once for each axis. The motions are in
    the order (field, real or imaginary, axis), with the last changing fastest. So for the noise
    {u: cos(v), v: 1} the terms are cos(v)·dW₀ in the component 0, and 1·dW₁ in the component 1.
    """

    def __init__(
        self,
        g: FieldFunction,
        fields: Fields,
        domain: Domain,
        wiener: str,
        form: str,
        mode_parts: int,
    ) -> None:
        self.g, self.fields, self._domain = g, fields, domain
        self.mode_parts = mode_parts
        """The number of real parts of each mode φ_ℓ, which is 2 if the modes are complex."""
        self.is_divergence, self.is_circular = form == FORMS[1], wiener == "complex"
        if self.is_divergence and not domain.boundary:
            raise InputError(
                "noise_form",
                "a divergence needs an interval or a box. Give one.",
                code="wrong-domain",
            )
        axes = domain.coordinates if self.is_divergence else [""]
        self.mixture = _mixture(g, wiener, len(axes))
        """Each field's Wiener process as a sum of the motions, as (field, motion)."""
        self.motions = self.mixture.shape[1]
        noisy = _noisy_fields(g)
        first_driven = (self.mixture[noisy] != 0).argmax(axis=0)
        self.fields_of_motions = [noisy[int(place)] for place in first_driven]
        """For each motion, the first field that it drives."""
        self.terms: list[NoiseTerm] = []
        for field, motion, part in product(*map(range, (*self.mixture.shape, mode_parts))):
            components = range(field * fields.parts, (field + 1) * fields.parts)
            # A mode is its part 0 plus i times its part 1.
            share = self.mixture[field, motion] * (1j if part else 1)
            g_of_field = Pair(*map(g.tree_of, components))
            real_and_imaginary = g_of_field.times(Pair(float(share.real), float(share.imag)))
            outer = Derivative.along(axes[motion % len(axes)])
            for component, tree in zip(components, real_and_imaginary[: fields.parts], strict=True):
                if tree != 0:
                    self.terms.append(NoiseTerm(Term(component, outer, tree), motion, part))
        self.scalar = None if self.is_divergence else g.scalar
        """The function g, if the noise is g(t, x, u, ∇u)·dW for one real field."""

    def of_one_field(self, tree: Tree) -> "Forcing":
        """Return the forcing of one real field by that g(t, x, u), with one motion per level."""
        forcing = copy(self)
        forcing.scalar, forcing.motions, forcing.is_divergence = self.g.of_one_field(tree), 1, False
        forcing.fields_of_motions = [0]
        forcing.terms = [
            NoiseTerm(Term(0, IDENTITY, substituted(tree, {"u": Quantity.of("u", 0)})), 0, 0)
        ]
        return forcing

    @property
    def is_additive(self) -> bool:
        return not any(state_inputs(term.tree) for term, _, _ in self.terms)

    @cached_property
    def feeds_back(self) -> bool:
        """True if g depends on a component that the noise drives."""
        driven = {term.component for term, _, _ in self.terms}
        return any(
            isinstance(name, Output) or (isinstance(name, Quantity) and name.component in driven)
            for name in self.g.inputs
        )

    @cached_property
    def is_holomorphic(self) -> bool:
        """True if g is a formula with a complex derivative."""
        names = set(self.fields.names)
        return not self.g.has_code and not any(
            isinstance(part, Call)
            and part.name in ("abs", *COMPLEX_FUNCTIONS)
            and _has(part, names)
            for source in self.g.sources
            if isinstance(source, Expression)
            for part in subtrees(source.tree)
        )

    @property
    def has_correction(self) -> bool:
        """True if Itô and Stratonovich read the noise differently."""
        if self.g.motions:
            return True
        return self.feeds_back and not (self.is_circular and self.is_holomorphic)

    @cached_property
    def what_is_not_local(self) -> str | None:
        """What the noise takes of the state beyond its value at the same point, in words."""
        if self.is_divergence:
            return "`noise_form: divergence`"
        name = next((name for name in self.g.inputs if not is_local(name)), None)
        if isinstance(name, Quantity):
            return f"{name.removeprefix('Re ').removeprefix('Im ')} in `noise`"
        if isinstance(name, Potential):
            return "inverse_laplacian in `noise`"
        return name and "an integral in `noise`"

    def change_along(self, first: NoiseTerm, second: NoiseTerm) -> Tree:
        """Return the derivative of the first term's g along the second term."""
        return times(second.term.tree, partial_derivative(first.term.tree, second.term.component))

    @cached_property
    def commutes(self) -> bool:
        """True if B′[B v] w is B′[B w] v for a local g, as far as some states show."""
        space, generator = self._domain.spatial, np.random.default_rng(0)
        nodes = Quadrature(space, space.sample_rules(), Size(1))
        states = generator.normal(size=(self.fields.components * nodes.count, 3)) * [0.2, 1, 5]
        values = Values(nodes, 0.37, at_nodes=states)
        by_process: dict[tuple[int, int], list[NoiseTerm]] = {}
        for term in self.terms:
            by_process.setdefault((term.motion, term.part), []).append(term)

        def bracket(first: list[NoiseTerm], second: list[NoiseTerm]) -> Array:
            change = np.zeros((self.fields.components, nodes.count, states.shape[1]))
            for a, b in product(first, second):
                change[a.term.component] += values.formula(self.change_along(a, b))
            return np.nan_to_num(change, posinf=0, neginf=0)

        for first, second in combinations(by_process.values(), 2):
            one, other = bracket(first, second), bracket(second, first)
            # Each field is held to its own size, since their units may differ.
            gaps, sizes = (
                abs(part).reshape(len(self.fields.names), -1).max(axis=1)
                for part in (one - other, one)
            )
            if (gaps > 1e-6 * sizes).any():
                return False
        return True


def _mixture(g: FieldFunction, wiener: str, axes: int) -> Array:
    """Return the factor of each motion in each field's Wiener process, as (field, motion)."""
    if wiener == "shared":
        owners = np.ones((len(g.sources), 1))
    else:
        owners = np.eye(len(g.sources))[:, _noisy_fields(g)]
    real_and_imaginary = np.array([1, 1j]) / 2**0.5 if wiener == "complex" else np.ones(1)
    return np.asarray(np.kron(np.kron(owners, real_and_imaginary), np.ones(axes)))


def _noisy_fields(g: FieldFunction) -> list[int]:
    """List the fields that have a noise, or the first if none has."""
    noisy = [field for field, source in enumerate(g.sources) if not _is_written_as_zero(source)]
    return noisy or [0]


def _is_written_as_zero(source: object) -> bool:
    """Tell 0 from a g that a parameter switches off, which keeps its motions and so all draws."""
    return isinstance(source, Expression) and source.tree == 0 and not words(source.text)


def _has(tree: Tree, fields: set[str]) -> bool:
    """Tell whether a formula has one of these fields, or a derivative of one."""
    return any(name in fields or name.rpartition("_")[0] in fields for name in names_in(tree))
