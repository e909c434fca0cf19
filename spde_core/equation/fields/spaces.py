"""The space of each real component of the fields, and where its rows lie in a state."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import numpy as np

from spde_core.arrays import Array
from spde_core.spaces.base import Space
from spde_core.spaces.nodes import Quadrature


class FieldSpaces:
    """A state (row, path) stacks one block of rows for each component.

    All components are taken at the same nodes, which are those of the first one's quadrature.
    Their values (node, path) are stacked in the same order.
    """

    def __init__(self, by_component: Sequence[Space]) -> None:
        self.by_component, self.first = tuple(by_component), by_component[0]
        self.components = len(by_component)
        ends = list(accumulate((space.rows for space in by_component), initial=0))
        self.blocks = [slice(first, last) for first, last in pairwise(ends)]
        """The rows of each component."""
        self.rows = ends[-1]

    @classmethod
    def alike(cls, space: Space, components: int) -> "FieldSpaces":
        """Give all components the same space."""
        return cls([space] * components)

    def on(self, space: Space, nodes: Quadrature) -> Quadrature:
        """Return the functions of one of the spaces, at the nodes of a quadrature of the first."""
        return nodes if space is self.first else at_the_same_nodes(space, nodes)

    def at_nodes(self, nodes: Quadrature, state: Array) -> Array:
        """Return the values of a state at the nodes of a quadrature of the first space."""
        return self._by_block(
            lambda space, block: self.on(space, nodes).solution.synthesise(block), state
        )

    def projected(self, nodes: Quadrature, at_nodes: Array) -> Array:
        """Return the state that is the projection of values at the nodes."""
        if self.components == 1:
            return nodes.solution.analyse(at_nodes)
        blocks = [
            self.on(space, nodes).solution.analyse(values)
            for space, values in zip(
                self.by_component, np.split(at_nodes, self.components), strict=True
            )
        ]
        return np.concatenate(blocks)

    def with_boundary_values(self, projected: Array, time: float | Array = 0.0) -> Array:
        """Add the boundary's values, in place, to a projection, which is 0 there.

        There is one time for all paths, or one for each.
        """
        for component, space in enumerate(self.by_component):
            if lifting := space.liftings.of(component):
                projected[self.blocks[component]] += lifting.beyond_its_projection[:, None]
            if moving := space.liftings.moving:
                data = np.hstack([moving.data_at(component, t) for t in np.atleast_1d(time)])
                projected[self.blocks[component]] += moving.beyond_its_projection(data)
        return projected

    def interpolated(self, state: Array) -> Array:
        """Return a state as one of the spaces' `interpolants`, which is how users see it."""
        return self._by_block(lambda space, block: space.interpolated(block), state)

    def norms(self, state: Array) -> Array:
        """Return the L² norm of each path. Scaling keeps the squares of a huge state finite."""
        coordinates = self._by_block(lambda space, block: space.orthonormal(block), state)
        scale = np.maximum(abs(coordinates).max(axis=0), 1e-300)
        return np.asarray(scale * np.linalg.norm(coordinates / scale, axis=0))

    def _by_block(self, function: Callable[[Space, Array], Array], state: Array) -> Array:
        if self.components == 1:
            return function(self.first, state)
        pairs = zip(self.by_component, self.blocks, strict=True)
        return np.concatenate([function(space, state[rows]) for space, rows in pairs])


def at_the_same_nodes(space: Space, nodes: Quadrature) -> Quadrature:
    """Return a space's functions at the nodes of another space's quadrature."""
    return nodes.derived(space, lambda: nodes.alike(space.quadrature(nodes.rules)))
