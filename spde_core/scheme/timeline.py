"""The merged nodes τ_0 < … < τ_N, and which grids start and end a step at each."""

from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.errors import InputError

MERGE_TOLERANCE = 2e-14
"""The relative distance within which nodes merge.

It covers i·(1/n) against linspace, and is below the distance of any two allowed fractions.
"""
TIME_ROUNDING = 1e-13


class GroupStep(NamedTuple):
    """One step of one grid: (t_{i−1,ℓ}, t_{i,ℓ}] with i = number + 1."""

    group: int
    number: int
    length: float


class MergedStep(NamedTuple):
    """One merged step (τ_{η−1}, τ_η], with the spans that share its start or its end."""

    start: float
    end: float
    length: float
    starting: list[GroupStep]
    ending: list[GroupStep]


class Timeline:
    """The union of some time grids. Iterating over it gives the merged steps."""

    def __init__(self, grids: Sequence[Array], end_time: float) -> None:
        distinct = np.unique(np.concatenate(grids))
        self.times: Array = distinct[np.diff(distinct, prepend=-1) > MERGE_TOLERANCE * distinct]
        self.positions = [np.searchsorted(self.times, nodes, side="right") - 1 for nodes in grids]
        """For each grid, the indices η of its nodes."""
        self.times[-1] = end_time
        if any(
            (np.diff(indices) == 0).any() or indices[-1] != self.steps for indices in self.positions
        ):
            raise InputError(
                "nodes", "two nodes differ only by rounding. Remove one of them.", code="too-close"
            )

    @property
    def steps(self) -> int:
        """The number N of merged steps."""
        return len(self.times) - 1

    @property
    def c_disc(self) -> float:
        """The largest ratio of longest to shortest step within a level, to ten digits."""
        largest = 1.0
        for indices in self.positions:
            lengths = np.diff(self.times[indices])
            if np.ptp(lengths) > 4 * np.spacing(self.times[-1]):
                largest = max(largest, lengths.max() / lengths.min())
        return float(f"{largest:.10g}")

    def __iter__(self) -> Iterator[MergedStep]:
        times, positions = self.times, self.positions

        def span(group: int, number: int) -> GroupStep:
            first, last = positions[group].item(number), positions[group].item(number + 1)
            started = GroupStep(group, number, times.item(last) - times.item(first))
            due.setdefault(last, []).append(started)
            return started

        due: dict[int, list[GroupStep]] = {}
        ending = [GroupStep(group, -1, 0.0) for group in range(len(positions))]
        for index in range(self.steps):
            starting = [span(group, number + 1) for group, number, _ in ending]
            ending = sorted(due.pop(index + 1))
            start, end = times.item(index), times.item(index + 1)
            yield MergedStep(start, end, end - start, starting, ending)


_Item = TypeVar("_Item")


class Repeatable(Generic[_Item]):
    """A sequence that every batch goes through: made once if `keep`, and otherwise each time."""

    def __init__(self, make: Callable[[], Iterator[_Item]], keep: bool) -> None:
        self._make, self.keep = make, keep
        self._kept: list[_Item] = []

    def __call__(self) -> Iterator[_Item]:
        if self.keep and not self._kept:
            with np.errstate(all="ignore"):
                self._kept = list(self._make())
        return iter(self._kept) if self.keep else self._make()


def nodes_up_to(nodes: Array, times: Array) -> Indices:
    """Return the index of the last node up to each time, but for rounding."""
    return np.searchsorted(nodes, times * (1 + TIME_ROUNDING), side="right") - 1
