"""The pencils of spaces whose rows are modes. Their M is the identity."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy

from spde_core.arrays import Array, MaybeComplex
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.equation.linear.pencil import (
    Block,
    Matrices,
    Pencil,
    Resolvent,
    SparsePencil,
    joined,
)
from spde_core.spaces.forms import Transform


class DensePencil(Pencil):
    """A Galerkin matrix on the modes."""

    def __init__(self, spaces: FieldSpaces, matrices: Matrices, is_symmetric: bool) -> None:
        self.rows = self.size = spaces.rows
        self.is_symmetric = is_symmetric
        self._blocks, self._matrix = spaces.blocks, np.zeros((spaces.rows, spaces.rows))
        for (target, source), matrix in matrices.items():
            dense = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
            self._matrix[spaces.blocks[target], spaces.blocks[source]] = dense

    @property
    def components(self) -> Sequence[slice]:
        return self._blocks

    def by_mass(self, values: MaybeComplex) -> MaybeComplex:
        return values.copy()

    def from_load(self, loads: MaybeComplex) -> MaybeComplex:
        return loads.copy()

    def load(self, values: MaybeComplex) -> MaybeComplex:
        return _product(self._matrix, values)

    def resolvent(self, pole: complex) -> Resolvent:
        """Invert the matrix, since a product with all paths is faster than two substitutions."""
        inverse = np.linalg.inv(np.eye(self.rows) + pole * self._matrix)
        return Resolvent(lambda values: _product(inverse, values), inverse.size)


def _product(matrix: MaybeComplex, values: MaybeComplex) -> MaybeComplex:
    if np.iscomplexobj(matrix):
        return matrix @ values
    real = np.ascontiguousarray(values).view(float)  # a complex number counts as two paths
    return np.asarray((matrix @ real).view(values.dtype))


class GridPencil(SparsePencil):
    """Finite differences, whose unknowns are the values at the points of the grid."""

    def __init__(self, spaces: FieldSpaces, matrices: Matrices, is_symmetric: bool) -> None:
        self._row_blocks, self._transforms, blocks = spaces.blocks, list[Transform](), []
        for space in spaces.by_component:
            assert space.assembler.transform is not None
            self._transforms.append(space.assembler.transform)
            identity = scipy.sparse.eye_array(space.assembler.transform.unknowns, format="csr")
            blocks.append(Block(identity.shape[0], identity, identity, np.copy))
        remainder = joined(matrices, [block.rows for block in blocks])
        super().__init__(blocks, np.zeros((2, len(blocks), len(blocks))), remainder, is_symmetric)
        self.rows = spaces.rows

    def unknowns(self, state: Array) -> Array:
        pairs = zip(self._transforms, self._row_blocks, strict=True)
        return np.vstack([transform.to_unknowns(state[rows]) for transform, rows in pairs])

    def state(self, unknowns: Array, elsewhere: Callable[[], Array]) -> Array:
        pairs = zip(self._transforms, self.components, strict=True)
        return np.vstack([transform.to_rows(unknowns[rows]) for transform, rows in pairs])
