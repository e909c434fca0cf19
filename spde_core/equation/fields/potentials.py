"""inverse_laplacian(F) as a function in the scheme's space, which has values like a field."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.terms import Term, term_coefficients
from spde_core.equation.fields.values import DiscreteField, Values
from spde_core.spaces.derivatives import Derivative


class Potential(DiscreteField):
    """A derivative of the projection of a formula, where the inverse Laplacian acts first."""

    source: Sequence[Term]
    """The formula, with its terms on the boundary."""

    @classmethod
    def of(cls, source: Sequence[Term], derivative: Derivative) -> Self:
        potential = cls(f"{derivative!r} of {source!r}")
        potential.source, potential.derivative = source, derivative
        return potential

    def with_derivative(self, derivative: Derivative) -> Self:
        return self.of(self.source, derivative)

    def coefficients(self, values: Values) -> Array:
        whole, key = values.in_the_domain, f"the projection of {self.source!r}"
        if key not in whole:  # kept, since all derivatives of the potential need it
            whole[key] = np.zeros((whole.space.rows, whole.paths))
            for term in self.source:
                part = term_coefficients(term, whole.space, whole, lambda f, at: at.formula(f))
                whole[key] += 0 if part is None else part
        return np.asarray(whole[key])
