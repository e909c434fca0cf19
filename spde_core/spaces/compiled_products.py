"""Pseudospectral products between whole bases, whose first axis the compiled kernels take."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.kernels.compiled.axis_transforms import MOST_TILED_ENTRIES, AxisTransform
from spde_core.kernels.compiled.codegen.formulas import Program
from spde_core.kernels.compiled.pseudospectral import (
    ABSENT,
    NO_CONSTANTS,
    Constants,
    Pseudospectral,
)
from spde_core.kernels.compiled.regrouping import in_whole_vectors
from spde_core.kernels.compiled.row_updates import scale_rows
from spde_core.kernels.compiled.transforms import ProductTransform, WaveTransform
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.domains.harmonics import Harmonics
from spde_core.spaces.domains.matrix_transforms import DenseBasis
from spde_core.spaces.nodes import Quadrature


def _same(values: Array) -> Array:
    return values


class FactoredBasis(NamedTuple):
    """A basis as a transform along the first axis, and whatever else its transforms need."""

    axis: AxisTransform
    expand: Callable[[Array], Array] = _same
    """From (mode, path) to (mode of the axis, grid line and path)."""
    contract: Callable[[Array], Array] = _same
    """The way back, from so many `pieces`."""
    pieces: int = 1

    @classmethod
    def of(cls, basis: Basis | None, quadrature: Quadrature, is_one_path: bool) -> "FactoredBasis":
        """With no basis, the coefficients are the values at the nodes."""
        nodes, length = quadrature.count, len(quadrature.rules[0].nodes)
        first: Any = getattr(quadrature.solution, "first", quadrature.solution)
        order = first.order if isinstance(first, WaveTransform) else np.arange(length)
        if isinstance(basis, WaveTransform):
            return cls(basis.in_order(order))
        if isinstance(basis, ProductTransform):
            contract = partial(basis.contract, is_one_path=is_one_path)
            return cls(
                basis.first.in_order(order), basis.expand, contract, basis.pieces(is_one_path)
            )
        if isinstance(basis, Harmonics) and isinstance(basis.first, WaveTransform):
            return cls(basis.first.in_order(order), basis.expand, basis.contract)
        if (
            isinstance(basis, DenseBasis)
            and nodes == length
            and basis.matrix.size <= MOST_TILED_ENTRIES
        ):
            return cls(AxisTransform.of_matrices(basis.matrix, basis.weighted, order))
        synthesise, analyse = (basis.synthesise, basis.analyse) if basis else (_same, _same)
        used = slice(nodes // length if is_one_path else None)
        return cls(
            AxisTransform.of_values(order),
            lambda coefficients: in_whole_vectors(synthesise(coefficients).reshape(length, -1)),
            lambda values: analyse(values[:, used].reshape(nodes, -1)),
        )

    def kept(self) -> "FactoredBasis":
        """For the values that a product from this basis has kept."""
        return FactoredBasis(AxisTransform.of_kept(self.axis.order))

    def scaled(self, factors: Array) -> "FactoredBasis":
        """With each coefficient multiplied by its factor before the synthesis, perhaps in place."""
        if self.expand is _same:
            return self._replace(axis=self.axis.scaled(factors))

        def expand(coefficients: Array) -> Array:
            scale_rows(coefficients, factors)
            return self.expand(coefficients)

        return self._replace(expand=expand)


class BasisProduct:
    """The target's coefficients of a `Pseudospectral` product."""

    def __init__(
        self,
        source: FactoredBasis,
        program: Program,
        target: FactoredBasis | None,
        factor: FactoredBasis | None = None,
        keeps: bool = False,
    ) -> None:
        axes = source.axis, target and target.axis, factor and factor.axis
        self._product, self._expand = Pseudospectral(*axes, program, keeps), source.expand
        self._expand_factor = factor.expand if factor else _same
        self._contract, self._pieces = (target.contract, target.pieces) if target else (_same, 1)

    def __call__(
        self, source: Array, constants: Constants = NO_CONSTANTS, factor: Array = ABSENT
    ) -> tuple[Array, Array]:
        """The target's coefficients, and the kept values."""
        result, kept = self._product(
            self._expand(source), constants, self._expand_factor(factor), self._pieces
        )
        return self._contract(result), kept
