"""The functional of a weak error for some schemes: at the end, or as an average over time."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.observers.ensemble import SharedNode
from spde_core.observers.functionals import Functional
from spde_core.observers.time_series import EARLY_SHARE, entry_weights
from spde_core.scheme.problem import Problem


class Reading(NamedTuple):
    """How the functional is taken of one scheme."""

    scheme: int
    """The index of the scheme among those that run together."""
    functional: Functional
    embedded: Callable[[Array], Array]
    """From the scheme's state to the one that the functional takes."""


class FunctionalValues:
    """The `values` (reading, path) after a run, and the `outcomes` of the functional's switches.

    An average takes the functional as linear between the scheme's own merged nodes.
    """

    def __init__(
        self,
        readings: Sequence[Reading],
        problems: Sequence[Problem],
        starts: Sequence[Array],
        average_from: float | None,
        is_literal: bool = False,
    ) -> None:
        self._readings, self._is_literal = readings, is_literal
        self._times = [problems[reading.scheme].timeline.times for reading in readings]
        self._weights = [_weights_of_nodes(times, average_from) for times in self._times]
        self._nodes_seen = [0] * len(readings)
        self._places_of_scheme: dict[int, list[int]] = {}
        for place, reading in enumerate(readings):
            self._places_of_scheme.setdefault(reading.scheme, []).append(place)
        self.values = np.zeros((len(readings), starts[0].shape[1]))
        self.outcomes = np.zeros(self.values.shape, dtype=np.int64)
        self.measure(starts, range(len(starts)))

    def see(self, node: SharedNode) -> None:
        self.measure(node.states, node.moved)

    def measure(self, states: Sequence[Array], moved: Iterable[int]) -> None:
        """Take the functional of the schemes with these indices, which have reached a node."""
        for scheme in moved:
            for place in self._places_of_scheme.get(scheme, ()):
                node = self._nodes_seen[place]
                self._nodes_seen[place] += 1
                if weight := self._weights[place][node]:
                    self._add(place, states[scheme], float(self._times[place][node]), weight)

    def _add(self, place: int, state: Array, time: float, weight: float) -> None:
        _, functional, embedded = self._readings[place]
        shown = embedded(state)
        evaluate = functional.literal if self._is_literal else functional
        self.values[place] += weight * evaluate(shown, time)
        if functional.switches:
            self.outcomes[place] |= functional.outcomes(shown, time).astype(np.int64)


def _weights_of_nodes(times: Array, average_from: float | None) -> list[float]:
    if average_from is None:
        return [0.0] * (len(times) - 1) + [1.0]
    early_and_late = entry_weights(times, np.empty(0), average_from)
    return list((early_and_late @ np.array([EARLY_SHARE, 1 - EARLY_SHARE])).tolist())
