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
    """The length of each axis, by its name."""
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
        """Return the axes on which a formula in these variables depends."""
        used = names.union(*(self.derived[name][0] for name in names & self.derived.keys()))
        return [axis for axis in self.ends if axis in used]

    def coordinates(self, grid: Grid) -> dict[str, Any]:
        """Return the variables of formulas, from the distances along some of the axes."""
        coordinates = dict(grid)
        for axis in self.origin.keys() & grid.keys():
            coordinates[axis] = grid[axis] + self.origin[axis]
        for name, (axes, function) in self.derived.items():
            if grid.keys() >= set(axes):
                coordinates[name] = function(coordinates)
        return coordinates

    def weight(self, axis: str, values: Array, eigenfunctions: int) -> Array:
        """Return how much each place counts in an integral against so many eigenfunctions."""
        power = eigenfunctions if axis in self.pinned else 0
        if axis in self.polar:
            power += 1
        nearest_end = np.minimum(values, self.ends[axis] - values)
        return np.asarray(np.sin(np.pi * nearest_end / self.ends[axis]) ** power)
