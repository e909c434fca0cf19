"""The energies in a rectangle or a box, as a sparse form in the cosine coefficients of g.

In each direction h_j·h_ℓ is a sum of two cosines, so ⟨g h_ℓ, h_j⟩ has only 2^d terms.
"""

from itertools import product

import numpy as np
import scipy

from spde_core import kernels
from spde_core.arrays import Array, Indices
from spde_core.model.domains.box import Box
from spde_core.model.energy import Sum
from spde_core.model.quadrature import Quadrature

_MOST_PRODUCTS = 2**25
"""Of two terms, for one ι. The form has at most half as many entries."""


def applies(nodes: Quadrature, L: int) -> bool:
    box = nodes.domain
    if type(box) is not Box or box.boundary == "periodic":
        return False
    return bool(nodes.J * L * 4 ** len(box.axes) <= _MOST_PRODUCTS)


def energy(nodes: Quadrature, q: Array, levels: Indices, mode_weights: Array) -> Sum:
    box = nodes.domain
    assert isinstance(box, Box)
    shape = box.product_shape(nodes.J, len(q))
    # Only cosines of equal parities meet, so with those together the tiles are well filled.
    order = np.lexsort(np.indices(shape).reshape(len(shape), -1) % 2)
    terms = _terms(box, box.waves_of(np.arange(nodes.J)), box.waves_of(levels), shape)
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
        forms.append(kernels.active().SparseForm(upper.tocsr(), order))
    return lambda c: np.array([form(c) for form in forms])


def _terms(
    box: Box, solution: Indices, noise: Indices, shape: tuple[int, ...]
) -> "scipy.sparse.csr_array":
    """((j, ℓ), cosine): ⟨g h_ℓ, h_j⟩ from the coefficients. The waves are (direction, mode)."""
    j, l = solution[:, :, None], noise[:, None, :]
    heights = np.sqrt(np.where(j, 1, 0.5) * np.where(l, 1, 0.5)).prod(axis=0).ravel()
    sign = -1 if box.boundary == "dirichlet" else 1
    columns, values = [], []
    for are_summed in product((False, True), repeat=len(shape)):
        waves = np.where(np.reshape(are_summed, (-1, 1, 1)), j + l, abs(j - l))
        columns.append(np.ravel_multi_index(tuple(waves), shape).ravel())
        values.append(sign ** sum(are_summed) * heights)
    starts = len(columns) * np.arange(len(heights) + 1)
    entries = np.column_stack(values).ravel(), np.column_stack(columns).ravel(), starts
    return scipy.sparse.csr_array(entries, shape=(len(heights), int(np.prod(shape))))
