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
    """Return the order of each field, or None for one that does not count."""
    if sobolev == {}:
        raise InputError("sobolev", "it names no field. Give one, as in {u: 1}.")
    given = 0.0 if sobolev is None else sobolev
    return [order for _, order in fields.each("sobolev", given, None)]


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
        self._keeps_coefficients = self.space.eigenmodes is not None and all(
            order == 0 for order in self.orders
        )

    def embedded(self, problem: Problem, state: Array) -> Array:
        return by_blocks(partial(self.space.embed, problem.space), state, self.fields.components)

    def coordinates(self, embedded: Array) -> Array:
        """Return coordinates whose squares sum to the squared norm."""
        if self._keeps_coefficients:
            return embedded
        blocks = zip(self._by_component, np.split(embedded, self.fields.components), strict=True)
        parts = [coordinates_of(block) for coordinates_of, block in blocks if coordinates_of]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def largest(self, at_nodes: Array) -> Array:
        """Return each path's largest modulus at any node, among the fields that count."""
        by_field = self.fields.by_field(at_nodes)
        peaks = [
            abs(field).max(axis=0)
            for field, order in zip(by_field, self.orders, strict=True)
            if order is not None
        ]
        return np.asarray(np.max(peaks, axis=0))
