"""The matrices of M u′ = −S u, with which a function of A = −M⁻¹S is taken by solves."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy

from spde_core.arrays import Array, Indices, MaybeComplex, padded
from spde_core.kernels import fastest
from spde_core.kernels.gathering import sparse_product
from spde_core.kernels.sparse_solves import SparseSolver

Matrices = Mapping[tuple[int, int], Any]
"""The blocks of S that are not 0, by their target and their source."""
_MOST_SKEW = 100
"""Elimination without pivots loses about the square of this ratio to the diagonal, at worst."""


class Resolvent(NamedTuple):
    """The factors of M + pole·S."""

    apply: Callable[[MaybeComplex], MaybeComplex]
    """The map from values of the unknowns to (1 − pole·A)⁻¹·values."""
    entries: int
    """The number of entries that the factors keep."""


class Pencil(ABC):
    """A acts on *unknowns* (unknown, path), which may be complex and need not be a state's rows."""

    rows: int
    """The rows of a state."""
    size: int
    """The number of unknowns."""
    steady_rows: Indices = np.empty(0, dtype=np.intp)
    """The rows of the liftings, on which A is 0."""
    is_symmetric: bool
    """True if S is symmetric, so that A is self-adjoint and its spectrum is real."""

    @property
    def components(self) -> Sequence[slice]:
        """The unknowns of each component, which may have a unit of its own."""
        return [slice(None)]

    def unknowns(self, state: Array) -> Array:
        """Return the unknowns of a state, perhaps uncopied."""
        return state

    def state(self, unknowns: Array, elsewhere: Callable[[], Array]) -> Array:
        """Return the state with these unknowns. `elsewhere` gives any rows on which A is 0."""
        return unknowns

    @abstractmethod
    def by_mass(self, values: MaybeComplex) -> MaybeComplex:
        """Return M·values."""

    @abstractmethod
    def from_load(self, loads: MaybeComplex) -> MaybeComplex:
        """Return M⁻¹·loads."""

    @abstractmethod
    def load(self, values: MaybeComplex) -> MaybeComplex:
        """Return S·values."""

    @abstractmethod
    def resolvent(self, pole: complex) -> Resolvent:
        """Factorise M + pole·S."""


class Block(NamedTuple):
    """The sparse matrices of one component, whose −Δ is mass⁻¹·stiffness."""

    rows: int
    """Its rows in a state. The unknowns come first."""
    mass: Any
    stiffness: Any
    solve_mass: Callable[[Array], Array]


class SparsePencil(Pencil):
    """S = M·Σ_p polynomial[p] ⊗ (M⁻¹K)^p + remainder, with a matrix over the components for each p.

    The polynomial couples only components with the same unknowns. The remainder is sparse.
    """

    def __init__(
        self, blocks: Sequence[Block], polynomial: Array, remainder: Any, is_symmetric: bool
    ) -> None:
        self.is_symmetric = is_symmetric
        self._blocks, self._polynomial, self._remainder = blocks, polynomial, remainder
        self.rows = sum(block.rows for block in blocks)
        ends = accumulate((block.mass.shape[0] for block in blocks), initial=0)
        self._ranges = [slice(first, last) for first, last in pairwise(ends)]
        is_free = [np.arange(block.rows) < block.mass.shape[0] for block in blocks]
        self._free_rows = np.flatnonzero(np.concatenate(is_free))
        self.size, self.steady_rows = len(self._free_rows), np.flatnonzero(~np.concatenate(is_free))

    @property
    def components(self) -> Sequence[slice]:
        return self._ranges

    def unknowns(self, state: Array) -> Array:
        """Drop the rows of the liftings, on which A is 0."""
        return state if len(self._free_rows) == self.rows else state[self._free_rows]

    def state(self, unknowns: Array, elsewhere: Callable[[], Array]) -> Array:
        if len(unknowns) == self.rows:
            return unknowns
        whole = elsewhere()
        whole[self._free_rows] = unknowns
        return whole

    def by_mass(self, values: MaybeComplex) -> MaybeComplex:
        return _product(self._mass, values)

    def from_load(self, loads: MaybeComplex) -> MaybeComplex:
        real = np.ascontiguousarray(loads).view(float)  # a complex number counts as two paths
        pairs = zip(self._blocks, self._ranges, strict=True)
        solved = [block.solve_mass(real[unknowns]) for block, unknowns in pairs]
        return (solved[0] if len(solved) == 1 else np.vstack(solved)).view(loads.dtype)

    def load(self, values: MaybeComplex) -> MaybeComplex:
        first, *higher = self._by_power
        total = _product(first, values)
        for matrix in higher:
            values = self.from_load(_product(self._stiffness, values))
            total += _product(matrix, values)
        return total

    def resolvent(self, pole: complex) -> Resolvent:
        """Give each higher power of M⁻¹K unknowns of its own, which keeps the system sparse."""
        first_row = [pole * matrix for matrix in self._by_power]
        first_row[0] = first_row[0] + self._mass
        blocks: list[list[Any]] = [first_row]
        for row in range(1, len(first_row)):
            blocks.append([None] * len(first_row))
            blocks[row][row - 1 : row + 1] = -self._stiffness, self._mass
        matrix = scipy.sparse.block_array(blocks, format="csc")
        matrix.eliminate_zeros()
        if isinstance(pole, complex):
            solver = SparseSolver(matrix, is_definite=False)
        else:
            solver = fastest(SparseSolver)(matrix, self._is_definite(pole, matrix))

        def apply(values: MaybeComplex) -> MaybeComplex:
            right = padded(self.by_mass(values), matrix.shape[0])
            if isinstance(pole, complex):
                return solver(right.astype(complex))[: len(values)]
            return solver(right.view(float)).view(right.dtype)[: len(values)]

        return Resolvent(apply, solver.entries)

    def _is_definite(self, pole: float, matrix: Any) -> bool:
        """Tell whether M + pole·S needs no pivots, since its symmetric part is definite."""
        polynomial = self._polynomial
        is_diagonal = np.array_equal(polynomial * np.eye(len(self._blocks)), polynomial)
        if not (is_diagonal and len(polynomial) == 2):
            return False
        if self._remainder is None:
            return bool((pole * polynomial).min() >= 0)
        # A mode that grows could make it indefinite, but only in a step that is unstable anyway.
        within_components = sum(self._remainder[rows, rows].nnz for rows in self._ranges)
        skew = abs(matrix - matrix.T).sum(axis=1)
        is_mild = bool((skew < _MOST_SKEW * matrix.diagonal()).all())
        return pole > 0 and within_components == self._remainder.nnz and is_mild

    @cached_property
    def _mass(self) -> Any:
        return _on_the_diagonal([block.mass for block in self._blocks])

    @cached_property
    def _stiffness(self) -> Any:
        return _on_the_diagonal([block.stiffness for block in self._blocks])

    @cached_property
    def _by_power(self) -> list[Any]:
        """The sparse matrices S_p of S = Σ_p S_p·(M⁻¹K)^p."""
        constant, *higher = self._polynomial
        matrices = [_coupled(factors, [b.stiffness for b in self._blocks]) for factors in higher]
        matrices[0] = matrices[0] + _coupled(constant, [block.mass for block in self._blocks])
        if self._remainder is not None:
            matrices[0] = scipy.sparse.csr_array(matrices[0] + self._remainder)
        return matrices


def joined(matrices: Matrices, sizes: Sequence[int]) -> Any:
    """Return the sparse matrix with these blocks by target and source, and zeros elsewhere."""
    blocks = [
        [
            matrices.get((target, source), scipy.sparse.csr_array((height, width)))
            for source, width in enumerate(sizes)
        ]
        for target, height in enumerate(sizes)
    ]
    return scipy.sparse.csr_array(scipy.sparse.block_array(blocks, format="csr"))


def _on_the_diagonal(matrices: Sequence[Any]) -> Any:
    if len(matrices) == 1:
        return matrices[0]
    return scipy.sparse.csr_array(scipy.sparse.block_diag(matrices, "csr"))


def _coupled(factors: Array, of_sources: Sequence[Any]) -> Any:
    """Return the matrix whose block (target, source) is a factor times the source's matrix."""
    blocks = [
        [
            factor * matrix if factor or source == target else None
            for source, (factor, matrix) in enumerate(zip(row, of_sources, strict=True))
        ]
        for target, row in enumerate(factors)
    ]
    whole = scipy.sparse.block_array(blocks, format="csr")
    whole.eliminate_zeros()
    return whole


def _product(matrix: Any, values: MaybeComplex) -> MaybeComplex:
    """Multiply by a real sparse matrix. A complex number's parts count as two paths."""
    real = np.ascontiguousarray(values).view(float)
    return fastest(sparse_product)(matrix, real).view(values.dtype)
