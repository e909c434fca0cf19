"""inverse_laplacian(F) as a function in the scheme's space, which has values like a field."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.terms import Term, term_coefficients
from spde_core.equation.fields.values import DiscreteField, Input, Values
from spde_core.formulas.trees import Tree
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
        """Project the source on the first space, once for all derivatives of the potential."""
        return np.asarray(values.in_the_domain[_ProjectedSource.of(self.source)])


class _ProjectedSource(Input):
    """The coefficients (row, path) of a potential's source."""

    source: Sequence[Term]

    @classmethod
    def of(cls, source: Sequence[Term]) -> Self:
        projected = cls(f"the projection of {source!r}")
        projected.source = source
        return projected

    def at(self, values: Values) -> Array:
        total = np.zeros((values.spaces.first.rows, values.paths))
        for term in self.source:
            in_first_space = term._replace(component=0)
            coefficients = term_coefficients(in_first_space, values, _by_numpy)
            if coefficients is not None:
                total += coefficients
        return total


def _by_numpy(tree: Tree, values: Values) -> Array:
    return values.formula(tree)
