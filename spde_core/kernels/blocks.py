"""Small matrices that each act on a few rows of a batch (row, path)."""

import numpy as np

from spde_core.arrays import Array, Indices


def block_products(rows: Indices, matrices: Array, values: Array) -> Array:
    """`rows` is (block, member), with −1 for a member that is missing. Each row occurs once."""
    padded = np.concatenate([values, np.zeros_like(values[:1])])
    padded[rows] = matrices @ padded[rows]
    return padded[:-1]


def update_blocks(state: Array, rows: Indices, own: Array, values: Array, gains: Array) -> None:
    """state ← own·state + gains·values."""
    state[:] = block_products(rows, own, state) + block_products(rows, gains, values)
