"""The merged nodes τ_0 < … < τ_N, and which grids start and end a step at each."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.errors import InputError

MERGE_TOLERANCE = 2e-14
"""Relative. Wide enough for i·(1/n) against linspace; finer than any two allowed fractions."""


class Span(NamedTuple):
    """One step of one grid: (t_{i−1,ℓ}, t_{i,ℓ}] with i = number + 1."""

    group: int
    number: int
    length: float


class Tick(NamedTuple):
    """One merged step (τ_{η−1}, τ_η], with the spans that share its start or its end."""

    start: float
    end: float
    length: float
    starting: list[Span]
    ending: list[Span]


class Timeline:
    def __init__(self, grids: Sequence[Array], end_time: float) -> None:
        distinct = np.unique(np.concatenate(grids))
        self.times: Array = distinct[np.diff(distinct, prepend=-1) > MERGE_TOLERANCE * distinct]
        self.positions = [np.searchsorted(self.times, nodes, side="right") - 1 for nodes in grids]
        """For each grid, the indices η of its nodes."""
        self.times[-1] = end_time
        if any(
            (np.diff(indices) == 0).any() or indices[-1] != self.steps for indices in self.positions
        ):
            raise InputError("nodes", "two nodes differ only by rounding. Remove one of them.")

    @property
    def steps(self) -> int:
        """N."""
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

    def __iter__(self) -> Iterator[Tick]:
        times, positions = self.times, self.positions

        def span(group: int, number: int) -> Span:
            first, last = positions[group].item(number), positions[group].item(number + 1)
            started = Span(group, number, times.item(last) - times.item(first))
            due.setdefault(last, []).append(started)
            return started

        due: dict[int, list[Span]] = {}
        ending = [Span(group, -1, 0.0) for group in range(len(positions))]
        for index in range(self.steps):
            starting = [span(group, number + 1) for group, number, _ in ending]
            ending = sorted(due.pop(index + 1))
            start, end = times.item(index), times.item(index + 1)
            yield Tick(start, end, end - start, starting, ending)
