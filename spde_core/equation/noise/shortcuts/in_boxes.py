"""The energies in a rectangle or a box, as a sparse form in the cosine coefficients of g.

In each direction h_j·h_ℓ is a sum of two cosines, so ⟨g h_ℓ, h_j⟩ has only 2^d terms.
"""

from functools import cached_property

import numpy as np
import scipy

from spde_core.arrays import Array, Indices
from spde_core.equation.noise.shortcuts.base import Shortcut, Sum
from spde_core.kernels import fastest
from spde_core.kernels.quadratic_forms import SparseForm
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.domains.box import Box
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.sizes import Size

_MOST_PRODUCTS = 2**25
"""The limit on the products of two terms for one ι. The form has at most half as many entries."""


class InBoxes(Shortcut):
    name = "products of cosines"

    def applies(self) -> bool:
        nodes, box = self.nodes, self.nodes.domain
        if nodes.size.sides or self.layout.noise_size.sides:
            return False
        products = nodes.rows * len(self.variances) * 4**box.dimension
        return products <= _MOST_PRODUCTS and self.basis is not None

    @cached_property
    def basis(self) -> Basis | None:
        nodes = self.nodes
        return nodes.domain.product_cosines(nodes.rules, nodes.size, Size(len(self.variances)))

    def sums(self, mode_weights: Array) -> list[Sum | None]:
        groups = self.layout.groups
        return [_sum(self.nodes, self.variances, levels, mode_weights) for levels in groups]


def _sum(nodes: Quadrature, q: Array, levels: Indices, mode_weights: Array) -> Sum:
    box = nodes.domain
    assert isinstance(box, Box)
    shape = box.product_shape(nodes.size, Size(len(q)))
    # Only cosines of equal parities meet, so with those together the tiles are well filled.
    order = np.lexsort(np.indices(shape).reshape(len(shape), -1) % 2)
    terms = _terms(box, box.waves_of(np.arange(nodes.rows)), box.waves_of(levels), shape)
    terms.indices = np.argsort(order).astype(terms.indices.dtype)[terms.indices]
    transposed, forms = terms.T.tocsr(), []
    for weights in mode_weights:
        # Every row has equally many entries, so it is scaled without a product of matrices.
        by_row = np.outer(weights, q[levels]).reshape(-1, 1)
        scaled = by_row * terms.data.reshape(len(by_row), -1)
        matrix = transposed @ scipy.sparse.csr_array(
            (scaled.ravel(), terms.indices, terms.indptr), shape=terms.shape
        )
        upper = scipy.sparse.triu(matrix, 1) + scipy.sparse.triu(matrix)
        forms.append(fastest(SparseForm)(upper.tocsr(), order))
    return lambda cosines: np.array([form(cosines) for form in forms])


def _terms(
    box: Box, solution: Indices, noise: Indices, shape: tuple[int, ...]
) -> "scipy.sparse.csr_array":
    """Return the matrix from the cosines of g to ⟨g h_ℓ, h_j⟩, with a row for each pair (j, ℓ).

    `solution` and `noise` have the wave numbers of the modes, as (direction, mode).
    """
    # (term, j, ℓ). Each direction doubles the terms, with its difference and its sum of waves.
    columns, signs, squares = np.zeros((1, 1, 1), dtype=np.int32), np.ones(1), np.ones((1, 1))
    by_axis = zip(box.sides, solution.astype(np.int32), noise.astype(np.int32), shape, strict=True)
    for side, j, l, count in by_axis:
        sign = -1.0 if side.boundary == "dirichlet" else 1.0
        waves = np.array([abs(j[:, None] - l), j[:, None] + l])
        columns = (count * columns[:, None] + waves).reshape(-1, len(j), len(l))
        signs = np.outer(signs, [1, sign]).ravel()
        squares = squares * np.outer(np.where(j, 1, 0.5), np.where(l, 1, 0.5))
    starts = len(signs) * np.arange(squares.size + 1, dtype=np.int32)
    entries = np.outer(np.sqrt(squares), signs).ravel(), np.moveaxis(columns, 0, -1).ravel(), starts
    return scipy.sparse.csr_array(entries, shape=(squares.size, int(np.prod(shape))))
