"""Estimates of the work and the memory that a space takes. They only guide planning and routes."""

from spde_core.spaces.base import Space
from spde_core.spaces.elements import memory
from spde_core.spaces.sizes import Size

_DENSE_ENTRIES_PER_SPARSE_ENTRY = 8.0
"""An entry of a sparse matrix takes about as long as so many of a dense one."""
_MULTIPLY_ADDS_TO_ASSEMBLE_A_CELL = 1e5


def unknowns(space: Space) -> int:
    """Count the rows of one real field that a step solves for."""
    return space.rows - space.liftings.count


def factor_entries(space: Space) -> int:
    """Estimate the entries of one factorisation of the space's matrices."""
    if space.mesh is None:
        if space.assembler.is_sparse:
            return memory.factor_entries(space.rows, space.domain.dimension, 1)
        return space.rows**2
    return memory.factor_entries(unknowns(space), space.mesh.dimension, space.mesh.degree)


def setup_cost(space: Space) -> float:
    """Estimate the multiply-adds of assembly, and of a factorisation or of all eigenpairs."""
    if space.mesh is None:
        return 0.0
    assembly = _MULTIPLY_ADDS_TO_ASSEMBLE_A_CELL * len(space.mesh.cells)
    if space.matrices is None:
        return assembly + 8.0 * unknowns(space) ** 3
    return assembly + 30 * factor_entries(space) ** 2 / unknowns(space)


def transform_cost(space: Space, nodes: int) -> float:
    """Estimate the multiply-adds that take one path to so many nodes, or back."""
    if space.mesh is None:
        return space.domain.spatial.transform_cost(nodes, space.size)
    per_node = len(space.mesh.cells[0]) + (1 << space.mesh.dimension)
    sparse = _DENSE_ENTRIES_PER_SPARSE_ENTRY * (nodes * per_node + factor_entries(space))
    return float(sparse + _eigenvector_entries(space))


def table_entries(space: Space, nodes: int, L: Size) -> int:
    """Estimate how many numbers the transforms of the solution and of L levels keep."""
    if space.mesh is None:
        return space.grid.table_entries(nodes, max(space.size, L, key=lambda size: size.count))
    per_node = memory.table_floats_per_node(space.mesh.dimension, space.mesh.degree)
    return nodes * per_node + 8 * factor_entries(space) + 5 * _eigenvector_entries(space)


def _eigenvector_entries(space: Space) -> int:
    return unknowns(space) ** 2 if space.matrices is None else 0
