"""Where a function lives: a product of intervals that start at 0."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spde_core.arrays import Array

Grid = Mapping[str, Any]
"""Values by the name of the axis, which broadcast together."""
Points = Mapping[str, Array]
"""The coordinates of the nodes by name, each a column (node, 1)."""


@dataclass(frozen=True)
class Region:
    ends: Mapping[str, float]
    derived: Mapping[str, tuple[tuple[str, ...], Callable[[Grid], Array]]] = field(
        default_factory=dict
    )
    """Further coordinates, each with the axes that it depends on."""
    pinned: tuple[str, ...] = ()
    """The axes at whose ends every eigenfunction vanishes."""
    polar: tuple[str, ...] = ()
    """The axes whose measure has the density of a sine."""
    origin: Mapping[str, float] = field(default_factory=dict)
    """The coordinates at which the axes start, where those are not 0."""

    def with_time(self, end_time: float) -> "Region":
        return replace(self, ends={**self.ends, "t": end_time})

    def axes_of(self, names: frozenset[str]) -> list[str]:
        used = names.union(*(self.derived[name][0] for name in names & self.derived.keys()))
        return [axis for axis in self.ends if axis in used]

    def coordinates(self, grid: Grid) -> dict[str, Any]:
        known = self.derived.items()
        moved = self.origin.keys() & grid.keys()
        grid = {**grid} | {axis: grid[axis] + self.origin[axis] for axis in moved}
        return {**grid} | {name: of(grid) for name, (axes, of) in known if grid.keys() >= {*axes}}

    def weight(self, axis: str, values: Array, eigenfunctions: int) -> Array:
        """How much a place counts in an integral against so many eigenfunctions."""
        power = eigenfunctions * (axis in self.pinned) + (axis in self.polar)
        nearest_end = np.minimum(values, self.ends[axis] - values)
        return np.asarray(np.sin(np.pi * nearest_end / self.ends[axis]) ** power)
