"""Small matrices that each act on a few rows of a batch (row, path)."""

import numpy as np

from spde_core.arrays import Array, Indices


def block_products(rows: Indices, matrices: Array, values: Array) -> Array:
    """Apply each block's matrix to its `rows`, which are (block, member).

    Each row occurs once, and −1 stands for a member that is missing.
    """
    padded = np.concatenate([values, np.zeros_like(values[:1])])
    padded[rows] = matrices @ padded[rows]
    return padded[:-1]


def update_blocks(
    state: Array, rows: Indices, propagator: Array, values: Array, gains: Array
) -> None:
    """Set state ← propagator·state + gains·values."""
    state[:] = block_products(rows, propagator, state) + block_products(rows, gains, values)
