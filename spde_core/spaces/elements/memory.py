"""The least memory that elements need, from counts alone, so that no hopeless mesh is built."""

import math

from spde_core import limits
from spde_core.errors import InputError
from spde_core.spaces.meshes.cell_rules import cell_rule
from spde_core.spaces.meshes.shapes import Shape
from spde_core.spaces.sizes import Size

_BATCH_FLOATS_PER_NODE, _COPIES_OF_THE_FACTORS = 112, 12


def factor_entries(unknowns: int, dimension: int, degree: int) -> int:
    """Estimate the entries of a sparse factorisation, by what minimum-degree orders gave."""
    per_row = (4, 4.5 * math.log2(unknowns + 1), 2.2 * unknowns**0.57)[dimension - 1]
    return round(unknowns * per_row * (1 + (degree - 1) / 2))


def table_floats_per_node(dimension: int, degree: int) -> int:
    """Estimate what the basis and its derivatives keep for each quadrature node."""
    return 10 * math.comb(dimension + degree, degree) + 64


def least_bytes(shape: Shape, J: Size, degree: int, is_lumped: bool) -> int:
    """Bound a worker's memory from below, with the smallest batch and the cheapest rule."""
    dimension = shape.dimension
    per_cell = dimension + 1 if is_lumped else len(cell_rule(dimension, 2 * degree + 1).weights)
    per_node = _BATCH_FLOATS_PER_NODE + table_floats_per_node(dimension, degree)
    factors = factor_entries(shape.inner_nodes(J, degree), dimension, degree)
    return 8 * (shape.cell_count(J) * per_cell * per_node + _COPIES_OF_THE_FACTORS * factors)


def require_room(shape: Shape, J: Size, degree: int, is_lumped: bool) -> None:
    """Refuse a mesh that is past the limit of cells or of a worker's memory."""
    shape.require_few_cells(J)
    if (needed := least_bytes(shape, J, degree, is_lumped)) > limits.WORKER_BYTES:
        key = "refinements" if shape.is_refined else "J"
        remedy = "Use a coarser mesh." if J.count == 1 else f"Lower {key}."
        raise InputError(
            key,
            f"{J.in_words} makes {shape.cell_count(J):,} cells, which need at least "
            f"{needed / 2**30:,.0f} GiB per worker, past the limit of "
            f"{limits.WORKER_BYTES // 2**30} GiB. {remedy}",
            code="memory",
        )
