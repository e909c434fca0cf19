"""The stored paths of a hierarchy, as the samples that the algorithm asks for."""

from collections.abc import Sequence

import numpy as np

from spde_core.analysis.corrections import Sample
from spde_core.arrays import Array
from spde_core.running.case import CaseResult, Reader
from spde_core.studies.expectation.hierarchy import Levels


class StoredSamples:
    """With `count`, only so many levels are read."""

    def __init__(self, levels: Levels, read: Reader, count: int | None = None) -> None:
        self._levels, self._read, self._count = levels, read, count
        self._results: dict[int, CaseResult | None] = {}
        self._known: dict[tuple[int, int], list[Sample]] = {}

    def result(self, level: int) -> CaseResult | None:
        if level not in self._results:
            is_there = self._count is None or level < self._count
            self._results[level] = self._read(self._levels.cases[level]) if is_there else None
        return self._results[level]

    def __call__(self, level: int, paths: int) -> Sequence[Sample] | None:
        if (level, paths) not in self._known:
            result = self.result(level)
            if result is None or len(values := result.samples[:paths]) < paths:
                return None
            if not np.isfinite(values).all():
                return None  # the case has failed, and publishing it will say why
            corrections = values[:, 0] - values[:, 1] if level else values[:, 0]
            self._known[level, paths] = _samples(corrections, values)
        return self._known[level, paths]

    def values(self, level: int, paths: int, coarse: bool = False) -> list[Sample]:
        """Of φ itself, for paths that are there."""
        result = self.result(level)
        assert result is not None
        if level == 0:
            return self._known[level, paths]
        return _samples(result.samples[:paths, int(coarse)], result.samples[:paths])


def _samples(columns: Array, values: Array) -> list[Sample]:
    sizes = abs(values[:, 0]).mean(axis=0).tolist()
    return [
        Sample.of(np.ascontiguousarray(own), size)
        for own, size in zip(columns.T, sizes, strict=True)
    ]
