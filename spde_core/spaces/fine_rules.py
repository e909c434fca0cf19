"""Rules for measuring errors, which are refined until the measured value stands still.

A scheme's own rule need only integrate against its functions. An error has finer features than
those, and a power of its modulus has finer ones still.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spde_core import conventions
from spde_core.arrays import Array
from spde_core.spaces.base import Space
from spde_core.spaces.domains.base import NodeOptions
from spde_core.spaces.integrands import Integrands, RuleRequest
from spde_core.spaces.nodes import Quadrature

_GROWTHS = (1, 1.5, 2, 3, 4, 8, 16)
_NODES_THAT_COST_LITTLE, _MOST_GROWTH_PAST_THOSE = 2**16, 5


class FineNodes(NamedTuple):
    nodes: Quadrature
    to_compare: Quadrature
    """Other nodes that show their error: the finest, or else the next coarser ones."""


def fine_nodes(
    functions: Space,
    integrands: Integrands,
    measure: Callable[[Quadrature], Array],
    tolerance: float,
    allows_midpoints: bool = False,
) -> FineNodes:
    """Return the fewest nodes at which `measure` gives what it gives at the most affordable ones.

    Args:
        functions: The space whose functions are measured.
        integrands: The formulas whose jumps and peaks the rules must follow.
        measure: Gives some values of the kind that the nodes are wanted for. It gets the finest
            nodes first.
        tolerance: The relative difference that counts as none.
        allows_midpoints: Whether the integrands are even about the boundary, or periodic.
    """
    *candidates, finest = _finer_and_finer(functions, integrands, allows_midpoints)
    best = measure(finest)
    for nodes in candidates:
        difference = float(np.linalg.norm(measure(nodes) - best))
        if difference <= tolerance * float(np.linalg.norm(best)):
            return FineNodes(nodes, finest)
    return FineNodes(finest, candidates[-1])


def _finer_and_finer(
    functions: Space, integrands: Integrands, allows_midpoints: bool
) -> Iterator[Quadrature]:
    """Yield two quadratures or more, as far as they are affordable."""
    counts: list[int] = []
    for requested in _nodes_per_direction(functions, allows_midpoints):
        options = NodeOptions(requested, allows_midpoints)
        request = RuleRequest(integrands, functions.size, options, strict=True)
        choice = functions.integration.choose(request)
        counts.append(choice.node_count)
        affordable = max(_NODES_THAT_COST_LITTLE, _MOST_GROWTH_PAST_THOSE * counts[0])
        if len(counts) > 2 and counts[-1] > affordable:
            return
        yield functions.quadrature(choice.rules)


def _nodes_per_direction(functions: Space, allows_midpoints: bool) -> list[int]:
    """List rising values of the key `quadrature`, which on a mesh counts the nodes of one cell."""
    if mesh := functions.mesh:
        most = conventions.HIGHEST_CELL_DEGREE[mesh.dimension] // 2
        counts = [min(most, math.ceil(growth * (mesh.degree + 2))) for growth in _GROWTHS]
        return sorted(set(counts))
    size = functions.size
    least = max(functions.grid.node_counts(size, size, NodeOptions(allows_midpoints=False)))
    if allows_midpoints and (size.sides or functions.domain.dimension == 1):
        # A power of two selects the midpoint rule, and with it the FFT.
        return sorted({conventions.power_of_two(math.ceil(growth * least)) for growth in _GROWTHS})
    return sorted({10 * math.ceil(growth * least / 10) for growth in _GROWTHS})
