"""The norm in which a convergence study measures its errors."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from spde_core.arrays import Array, by_blocks
from spde_core.equation.fields.layout import Fields
from spde_core.errors import InputError
from spde_core.scheme.problem import Problem

Sobolev = float | Mapping[str, float] | None
"""The order of every field, or of those that count. None is the L² norm."""


def sobolev_orders(fields: Fields, sobolev: Sobolev) -> list[float | None]:
    """By field."""
    if sobolev == {}:
        raise InputError("sobolev", "it names no field. Give one, as in {u: 1}.")
    return [own for _, own in fields.each("sobolev", 0.0 if sobolev is None else sobolev, None)]


class ErrorNorm:
    """Σ μ_j^s·X_j² over the fields, in the space of the reference, with 1 in place of μ = 0."""

    def __init__(self, reference: Problem, sobolev: Sobolev = None) -> None:
        self.space, self.fields = reference.space.interpolants, reference.equation.fields
        self.orders = sobolev_orders(self.fields, sobolev)
        self._by_component = [
            None if order is None else reference.space.sobolev(order)
            for order in self.orders
            for _ in range(self.fields.parts)
        ]
        self._is_plain = self.space.eigenmodes is not None and all(
            order == 0 for order in self.orders
        )

    def embedded(self, problem: Problem, state: Array) -> Array:
        return by_blocks(partial(self.space.embed, problem.space), state, self.fields.components)

    def coordinates(self, embedded: Array) -> Array:
        """Whose squares sum to the squared norm."""
        if self._is_plain:
            return embedded
        blocks = zip(self._by_component, np.split(embedded, self.fields.components), strict=True)
        parts = [own(block) for own, block in blocks if own]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def largest(self, at_nodes: Array) -> Array:
        """The modulus, among the fields that count."""
        by_field = self.fields.by_field(at_nodes)
        peaks = [
            abs(own).max(axis=0)
            for own, s in zip(by_field, self.orders, strict=True)
            if s is not None
        ]
        return np.asarray(np.max(peaks, axis=0))
