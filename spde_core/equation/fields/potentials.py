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

    _home: int

    @classmethod
    def of(cls, source: Sequence[Term], derivative: Derivative, home: int) -> Self:
        potential = cls(f"{derivative!r} of {source!r}")
        potential.source, potential.derivative, potential._home = source, derivative, home
        return potential

    @property
    def home(self) -> int:
        return self._home

    def with_derivative(self, derivative: Derivative) -> Self:
        return self.of(self.source, derivative, self.home)

    def coefficients(self, values: Values) -> Array:
        """Project the source once for all derivatives of the potential."""
        return np.asarray(values.in_the_domain[_ProjectedSource.of(self.source, self.home)])


class _ProjectedSource(Input):
    """The coefficients (row, path) of a potential's source."""

    source: Sequence[Term]

    home: int

    @classmethod
    def of(cls, source: Sequence[Term], home: int) -> Self:
        projected = cls(f"the projection of {source!r} for {home}")
        projected.source, projected.home = source, home
        return projected

    def at(self, values: Values) -> Array:
        total = np.zeros((values.spaces.by_component[self.home].rows, values.paths))
        for term in self.source:
            coefficients = term_coefficients(term, values, _by_numpy)
            if coefficients is not None:
                total += coefficients
        return total


def _by_numpy(tree: Tree, values: Values) -> Array:
    return values.formula(tree)
