"""g and its derivatives by the state, for the Itô correction and for an integrator's own step."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import product

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.callables import partial_derivative
from spde_core.equation.fields.projection import Projection
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.equation.fields.terms import Term
from spde_core.equation.fields.values import Input, Values
from spde_core.equation.noise.forcing import Forcing
from spde_core.errors import InputError
from spde_core.formulas.derivatives import derivative
from spde_core.formulas.trees import Motion, times
from spde_core.spaces.derivatives import IDENTITY
from spde_core.spaces.nodes import PerQuadrature, Quadrature


class NoiseFunctions:
    """Functions of the state at the nodes, each made when it is first used."""

    def __init__(
        self, forcing: Forcing, spaces: FieldSpaces, correction: Callable[[], list[Term]]
    ) -> None:
        self._forcing, self._spaces, self._correction = forcing, spaces, correction
        self.g = Projection(forcing.g.terms, spaces)

    @cached_property
    def partial_derivatives(self) -> list[Projection]:
        """The derivative of g by each component of the state."""
        derivatives = []
        for by in range(self._spaces.components):
            terms = [term._replace(tree=partial_derivative(term.tree, by)) for term in self.g.terms]
            derivatives.append(Projection(terms, self._spaces))
        return derivatives

    @cached_property
    def dg_du(self) -> Projection:
        """The derivative of each field's g by that field, where g depends on nothing else."""
        parts, terms = self._forcing.fields.parts, list[Term]()
        for by, slope in enumerate(self.partial_derivatives):
            field, part = divmod(by, parts)
            couples_fields = any(term.component // parts != field for term in slope.terms)
            if couples_fields or (parts > 1 and not self._forcing.is_holomorphic):
                cause = "g depends on other fields, or on a conjugate, so it has no `dg_du`."
                raise InputError(
                    "integrator", f"{cause} Use `step.dg(values)`.", code="no-derivative"
                )
            if part == 0:  # a complex derivative is the one along the real part
                terms += slope.terms
        return Projection(terms, self._spaces)

    @cached_property
    def ito_correction(self) -> Projection:
        return Projection(self._correction(), self._spaces)


class _Intensity(Input):
    """Σ q_ℓ φ_ℓ² as a variable. For complex modes it is the product of two of their parts."""

    follows_the_state = False
    sums: Callable[[Quadrature], Array]
    parts: tuple[int, int]

    def at(self, values: Values) -> Array:
        return np.asarray(self.sums(values.nodes)[self.parts][:, None])


class _ScaledMode(Input):
    """One real part of √q_ℓ φ_ℓ as a variable."""

    follows_the_state = False
    at_nodes: Callable[[Quadrature], Array]

    def at(self, values: Values) -> Array:
        return self.at_nodes(values.nodes)


def correction_of_motions(
    forcing: Forcing, scaled_mode: Callable[[Motion, int, Quadrature], Array], sign: float
) -> list[Term]:
    """Return the terms of ½ Σ √q_ℓ φ_ℓ ∂g/∂β_ℓ over the motions that g names, for a local g.

    `scaled_mode` gives √q_ℓ φ_ℓ as (node, 1), for a motion and a real part of its mode.
    """
    terms = []
    for name, (term, motion, part) in product(forcing.g.motions, forcing.terms):
        if name.motion == motion:
            mode = _ScaledMode(f"part {part} of the mode of {name}")
            mode.at_nodes = PerQuadrature(partial(scaled_mode, name, part))
            tree = times(times(sign / 2, mode), derivative(term.tree, name))
            terms.append(Term(term.component, IDENTITY, tree))
    return terms


def ito_correction(
    forcing: Forcing, intensities: Sequence[Callable[[Quadrature], Array]], sign: float = 1.0
) -> list[Term]:
    """Return the terms of ½ Σ q_ℓ B′[B φ_ℓ] φ_ℓ over all motions, for a g that is local.

    `intensities` gives Σ q_ℓ φ_ℓ² for each motion.
    """
    terms = []
    for first, second in product(forcing.terms, repeat=2):
        if first.motion == second.motion:
            sums, parts = intensities[first.motion], (first.part, second.part)
            intensity = _Intensity(f"the intensity {intensities.index(sums)} of the parts {parts}")
            intensity.sums, intensity.parts = sums, parts
            tree = times(times(sign / 2, intensity), forcing.change_along(first, second))
            terms.append(Term(first.term.component, IDENTITY, tree))
    return terms
