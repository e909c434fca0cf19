"""Values and fluxes on the boundary that depend on t, as the steps meet them.

A function is c + s(t), where the lifting s has the data and c the homogeneous conditions. So

    dc = (A c + f + A s) dt − d(P s) + B dW.

No derivative of the data is taken. A step sees their increment, and so takes a jump as it comes.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from spde_core.arrays import Array, even_points
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.limits import kept_lengths
from spde_core.scheme.timeline import TIME_ROUNDING

_CHECKED_INTERVALS = 1200
"""Their ends include the hundredths, the twelfths and the sixteenths of the end time."""
_ROUNDING = 1e-14


class BoundaryData:
    """The data in t of one scheme. Each state that it returns has one column, for all paths.

    Args:
        spaces: The spaces of the fields.
        times: The scheme's merged nodes.
        source: The map from a state that holds only data in t to what A leaves of their lifting.
    """

    def __init__(self, spaces: FieldSpaces, times: Array, source: Callable[[Array], Array]) -> None:
        self._spaces, self._times = spaces, times
        self._blocks = [
            (component, rows, moving)
            for component, (space, rows) in enumerate(
                zip(spaces.by_component, spaces.blocks, strict=True)
            )
            if (moving := space.liftings.moving)
        ]
        every_row = np.arange(spaces.rows)
        self._rows = np.concatenate(
            [
                every_row[rows][space.liftings.moving_rows]
                for space, rows in zip(spaces.by_component, spaces.blocks, strict=True)
            ]
        )
        # Every batch asks for the same times, which pays if the steps are few.
        keep = lru_cache(maxsize=kept_lengths(spaces.rows))
        self._data = keep(self._data_at)
        self._beyond = keep(lambda time: self._beyond_its_projection(self._data(time)))
        self._source = keep(lambda time: source(self._data(time)))

    def increment(self, start: float, end: float) -> Array:
        """Return the state that moves the data between two times, and whose projection is 0."""
        return self._beyond(self._snapped(end)) - self._beyond(self._snapped(start))

    def source(self, time: float) -> Array:
        """Return what A leaves of the lifting at a time."""
        return self._source(self._snapped(time))

    def rate(self, start: float, end: float, share_of_the_end: float) -> Array:
        """Return what a linear step adds to the drift. It takes the source by this share."""
        source = (1 - share_of_the_end) * self.source(start) + share_of_the_end * self.source(end)
        return self.increment(start, end) / (end - start) + source

    def moved_to(self, state: Array, time: float) -> Array:
        """Give a state, in place, the data of a time, and keep its projection on the unknowns."""
        wanted = self._data(self._snapped(time))[self._rows]
        # A path that has failed must not cost the others their common column.
        is_finite = np.isfinite(state[self._rows]).all(axis=0)
        paths = slice(None) if is_finite.all() else np.flatnonzero(is_finite)
        present = state[self._rows][:, paths]
        if (abs(wanted - present) > _ROUNDING * abs(wanted)).any():
            change = np.zeros((len(state), present.shape[1]))
            change[self._rows] = wanted - present
            state[:, paths] += self._beyond_its_projection(change)
        return self.held_at(state, time)

    def held_at(self, state: Array, time: float) -> Array:
        """Set in place the data of a state that has those of a time but for rounding."""
        state[self._rows] = self._data(self._snapped(time))[self._rows]
        return state

    def require_finite(self, shares_of_a_step: tuple[float, ...]) -> None:
        """Refuse data that are not finite at a node, at a stage or at some times between."""
        starts, ends = self._times[:-1], self._times[1:]
        stages = [starts + share * (ends - starts) for share in shares_of_a_step if 0 < share < 1]
        between = even_points(self._times.item(-1), _CHECKED_INTERVALS)
        times = np.unique(np.concatenate([self._times, between, *stages]))
        for moving in dict.fromkeys(moving for _, _, moving in self._blocks):
            moving.require_finite(times)

    def _snapped(self, time: float) -> float:
        """Return the node that a time stands for, as t + Δt may fall on either side of a jump."""
        place = int(self._times.searchsorted(time * (1 - TIME_ROUNDING)))
        node = self._times.item(min(place, len(self._times) - 1))
        return node if abs(node - time) <= TIME_ROUNDING * time else time

    def _data_at(self, time: float) -> Array:
        data = np.zeros((self._spaces.rows, 1))
        for component, rows, moving in self._blocks:
            data[rows] = moving.data_at(component, time)
        return data

    def _beyond_its_projection(self, data: Array) -> Array:
        state = np.zeros(data.shape)
        for _, rows, moving in self._blocks:
            if data[rows].any():
                state[rows] = moving.beyond_its_projection(data[rows])
        return state
