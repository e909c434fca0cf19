"""The space of each real component of the fields, and where its rows lie in a state."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from spde_core.arrays import Array, padded
from spde_core.spaces.base import Space
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import JoinedRule, Rules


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

    @cached_property
    def distinct(self) -> list[Space]:
        return list(dict.fromkeys(self.by_component))

    @property
    def are_alike(self) -> bool:
        return len(self.distinct) == 1

    def mapped(self, function: Callable[[Space], Space]) -> "FieldSpaces":
        """Return other spaces, which the same components share."""
        others = {space: function(space) for space in self.distinct}
        return FieldSpaces([others[space] for space in self.by_component])

    @cached_property
    def interpolants(self) -> "FieldSpaces":
        """The spaces of the states that `interpolated` returns."""
        return self.mapped(lambda space: space.interpolants)

    # --- The layout of a state

    def split(self, state: Array) -> list[Array]:
        """Return the block of each component."""
        return [state[rows] for rows in self.blocks]

    def rows_of_fields(self, parts: int) -> list[slice]:
        """Return the rows of each field, if each has so many components."""
        firsts, lasts = self.blocks[::parts], self.blocks[parts - 1 :: parts]
        return [slice(first.start, last.stop) for first, last in zip(firsts, lasts, strict=True)]

    @cached_property
    def most_rows(self) -> int:
        return max(space.rows for space in self.distinct)

    def padded(self, state: Array) -> Array:
        """Give every block `most_rows` by adding zeros, to show the fields side by side."""
        if self.rows == self.components * self.most_rows:
            return state
        return np.concatenate([padded(block, self.most_rows) for block in self.split(state)])

    def unpadded(self, state: Array) -> Array:
        """Drop the rows that `padded` adds."""
        if len(state) == self.rows:
            return state
        pairs = zip(self.by_component, np.split(state, self.components), strict=True)
        return np.concatenate([block[: space.rows] for space, block in pairs])

    # --- At nodes

    def quadrature(self, rules: Rules) -> Quadrature:
        """Return the nodes of a scheme, with the functions of the first space.

        Grids whose points differ have the points of all as nodes. Each field is then known at all
        of them by its interpolant, and is tested at its own points alone.
        """
        grids = list(filter(None, map(_grid_of, self.distinct)))
        if len(grids) > 1:
            rules = tuple(map(JoinedRule.of, zip(*grids, strict=True)))
        return self.first.quadrature(rules)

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
        blocks, by_component = [], np.split(at_nodes, self.components)
        for space, values in zip(self.by_component, by_component, strict=True):
            of_space = self.on(space, nodes)
            blocks.append(of_space.solution.analyse(of_space.counted(values)))
        return np.concatenate(blocks)

    def nearest(self, nodes: Quadrature, by_component: Sequence[Array]) -> Array:
        """Return the state that is nearest in L² to each component's values at accurate nodes."""
        pairs = zip(self.by_component, by_component, strict=True)
        return np.vstack([space.nearest(self.on(space, nodes), values) for space, values in pairs])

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

    def embed(self, coarser: "FieldSpaces", state: Array) -> Array:
        """Return a state of coarser spaces of the same kinds as one of these."""
        if self.components == 1:
            return self.first.embed(coarser.first, state)
        by_block = zip(self.by_component, coarser.by_component, coarser.split(state), strict=True)
        return np.concatenate([fine.embed(coarse, block) for fine, coarse, block in by_block])

    def orthonormal(self, state: Array) -> Array:
        """Return coordinates whose squares sum to the squared L² norm."""
        return self._by_block(lambda space, block: space.orthonormal(block), state)

    def norms(self, state: Array) -> Array:
        """Return the L² norm of each path. Scaling keeps the squares of a huge state finite."""
        coordinates = self.orthonormal(state)
        scale = np.maximum(abs(coordinates).max(axis=0), 1e-300)
        return np.asarray(scale * np.linalg.norm(coordinates / scale, axis=0))

    def _by_block(self, function: Callable[[Space, Array], Array], state: Array) -> Array:
        if self.components == 1:
            return function(self.first, state)
        pairs = zip(self.by_component, self.blocks, strict=True)
        return np.concatenate([function(space, state[rows]) for space, rows in pairs])


def at_the_same_nodes(space: Space, nodes: Quadrature) -> Quadrature:
    """Return a space's functions at the nodes of another space's quadrature."""

    def make() -> Quadrature:
        rules = nodes.rules
        if grid := _grid_of(space):
            rules = tuple(
                rule.weighted_as(of_grid) if isinstance(rule, JoinedRule) else rule
                for rule, of_grid in zip(rules, grid, strict=True)
            )
        return nodes.alike(space.quadrature(rules))

    return nodes.derived(space, make)


def _grid_of(space: Space) -> Rules | None:
    """Return the points of finite differences, or None for any other space."""
    return None if space.mesh else space.integration.sample_points
