"""Itô's and Stratonovich's reading of the noise, and the drift that turns one into the other."""

from collections.abc import Callable
from itertools import product

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.terms import Term
from spde_core.equation.fields.values import Input, Values
from spde_core.equation.noise.forcing import Forcing
from spde_core.formulas.trees import times
from spde_core.spaces.derivatives import IDENTITY
from spde_core.spaces.nodes import Quadrature

ITO, STRATONOVICH = "ito", "stratonovich"
NAMES = {ITO: "Itô", STRATONOVICH: "Stratonovich"}


class _Intensity(Input):
    """Σ q_ℓ φ_ℓ² as a variable. For complex modes it is the product of two of their parts."""

    follows_the_state = False
    sums: Callable[[Quadrature], Array]
    parts: tuple[int, int]

    def at(self, values: Values) -> Array:
        return np.asarray(self.sums(values.nodes)[self.parts][:, None])


def ito_correction(
    forcing: Forcing, intensities: Callable[[Quadrature], Array], sign: float = 1.0
) -> list[Term]:
    """Return the terms of ½ Σ q_ℓ B′[B φ_ℓ] φ_ℓ over all motions, for a g that is local."""
    terms = []
    for first, second in product(forcing.terms, repeat=2):
        if first.motion == second.motion:
            intensity = _Intensity(f"the intensity of the parts {first.part} and {second.part}")
            intensity.sums, intensity.parts = intensities, (first.part, second.part)
            tree = times(times(sign / 2, intensity), forcing.change_along(first, second))
            terms.append(Term(first.term.component, IDENTITY, tree))
    return terms
