"""Observables of each path as time passes. Each *entry* is a time, or an average over some time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from spde_core.arrays import Array
from spde_core.equation.equation import Equation
from spde_core.errors import InputError
from spde_core.formulas.expression import number
from spde_core.observers.ensemble import SharedNode
from spde_core.observers.functionals import Functional
from spde_core.scheme.problem import Problem

EARLY_SHARE = 0.25
"""An average is kept in two parts, whose difference shows whether the run has settled."""


def start_of_average(given: str | None, equation: Equation) -> float | None:
    """Read the key `average_from`, and refuse a time outside the run."""
    if given is None:
        return None
    start, end = number("average_from", given, equation.parameters), equation.end_time
    if not 0 <= start < end * (1 - 1e-9):
        cause = f"{start:g} leaves no time to average over, since the run ends at {end:g}."
        remedy = "Give a time from 0 on, or raise `end_time`."
        raise InputError("average_from", f"{cause} {remedy}", code="outside-the-run")
    return start


def entry_weights(nodes: Array, times: Array, average_from: float | None) -> Any:
    """Return the sparse matrix (node, entry), for an observable that is linear between nodes."""
    places, weights = [np.array([time]) for time in times], [np.ones(1)] * len(times)
    if average_from is not None:
        split = average_from + EARLY_SHARE * (nodes[-1] - average_from)
        for start, end in ((average_from, split), (split, nodes[-1])):
            edges = np.unique(nodes.clip(start, end))
            places.append((edges[1:] + edges[:-1]) / 2)
            weights.append(np.diff(edges) / (end - start))
    entries = np.repeat(np.arange(len(places)), [*map(len, places)])
    at, weight = np.concatenate(places), np.concatenate(weights)
    before = np.minimum(np.searchsorted(nodes, at, side="right"), len(nodes) - 1) - 1
    later = (at - nodes[before]) / (nodes[before + 1] - nodes[before])
    values = np.append(weight * (1 - later), weight * later)
    indices = np.append(before, before + 1), np.tile(entries, 2)
    matrix = scipy.sparse.csr_array((values, indices), (len(nodes), len(places)))
    matrix.eliminate_zeros()
    return matrix


class TimeSeries:
    """The observables of one scheme. It must see the state at every node, from the first on."""

    def __init__(
        self,
        problem: Problem,
        observables: Sequence[Functional],
        weights: Any,
        paths: int,
        is_literal: bool = False,
        with_outcomes: bool = False,
    ) -> None:
        self._problem, self._observables, self._weights = problem, observables, weights
        self._is_literal, self._with_outcomes, self._node = is_literal, with_outcomes, 0
        self.values = np.zeros((len(observables), weights.shape[1], paths))
        self.outcomes = np.zeros(self.values.shape, dtype=np.int64)
        """The outcomes of each observable's switches, at any of the entry's nodes."""
        self.sizes = np.zeros(self.values.shape)
        """For the replay, the size of what was summed, which sets the rounding."""

    def see(self, state: Array) -> None:
        used, time = slice(*self._weights.indptr[self._node : self._node + 2]), self._time
        entries, weights = self._weights.indices[used], self._weights.data[used, None]
        self._node += 1
        if not len(entries):
            return
        # A bounded observable must not hide a path that has failed.
        shown, failed = self._problem.spaces.interpolated(state), 0 * state.sum(axis=0)
        for index, observable in enumerate(self._observables):
            values = (observable.literal if self._is_literal else observable)(shown, time) + failed
            self.values[index, entries] += weights * values
            if self._is_literal:
                norms = np.linalg.norm(state, axis=0)
                self.sizes[index, entries] += weights * (abs(values) + 1e-3 * (norms + norms**2))
            if self._with_outcomes and observable.switches:
                self.outcomes[index, entries] |= observable.outcomes(shown, time).astype(np.int64)

    @property
    def _time(self) -> float:
        return float(self._problem.timeline.times[self._node])


class StatesByScheme:
    """An observer that shows each scheme's states, from its start on, to a function of its own.

    With `paths`, it shows only those columns of the states after the start.
    """

    def __init__(
        self, viewers: Sequence[Callable[[Array], None]], starts: Sequence[Array], paths: Any = ...
    ) -> None:
        self._viewers, self._paths = viewers, paths
        for see, start in zip(viewers, starts, strict=True):
            see(start)

    def see(self, node: SharedNode) -> None:
        for index, step in node.moved.items():
            self._viewers[index](np.ascontiguousarray(step.output[:, self._paths]))
