"""`precision:` for the kinds whose cases each have their own number of paths."""

import math
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Generic, TypeVar

import numpy as np

from spde_core.notes import Note
from spde_core.running.case import Case, CaseResult, Reader
from spde_core.running.planning.tasks import Decisions, note_out_of_reach
from spde_core.statistics.estimate import Estimate
from spde_core.statistics.stopping import FIRST_PATHS, Width, wanted_paths
from spde_core.studies.columns import Row
from spde_core.studyfile.sections import StudyBase

PRECISION_COLUMNS = ("precision", "relative_width", "precision_verdict")
REACHED, NOT_REACHED = "reached", "not reached"
_AT_THE_LIMIT = Note(
    "precision-not-reached",
    "This case has spent all of `paths` before it reached the precision.",
    "Raise `paths`.",
)
_CLEARLY_SHORT = 1.5
_Case = TypeVar("_Case", bound=Case)


class Precision(Generic[_Case]):
    """Sets the paths of some cases. `width_of` gives the widest of a result's intervals."""

    def __init__(
        self,
        study: StudyBase,
        cases: Iterable[_Case],
        width_of: Callable[[_Case, CaseResult], Width],
        decisions: Decisions,
    ) -> None:
        assert study.precision
        self._target, self._most, self._width_of = study.precision, study.paths, width_of
        self._decisions = decisions
        self._cases, self._paths = list(cases), decisions.setdefault("paths", {})
        for case in self._cases:
            self._set(case, self._paths.get(case.name, FIRST_PATHS))

    def decide(self, read: Reader) -> None:
        """Raise each case's paths as far as its stored paths show the need."""
        for case in self._cases:
            result = read(case)
            while result and len(result.samples) >= (paths := case.paths):
                width_of = cache(partial(self._width, case, result))
                self._set(case, wanted_paths(width_of, paths, self._target))
                if case.paths == paths:
                    break
                self._look_ahead(case, width_of(paths), paths)

    def most_seconds(self) -> float:
        """Estimate the core time of the cases if each spends all of `paths`."""
        return sum(
            case.resources().batch_seconds * self._most / case.batch_paths for case in self._cases
        )

    def with_columns(self, row: Row, width: Width) -> Row:
        """Return the row with its verdict on the precision, and a note if it falls short."""
        is_reached = width.share <= self._target
        values = (self._target, width.share, REACHED if is_reached else NOT_REACHED)
        notes = row["notes"] if is_reached else [*row["notes"], _AT_THE_LIMIT]
        return {**row, **dict(zip(PRECISION_COLUMNS, values, strict=True)), "notes": notes}

    def _look_ahead(self, case: _Case, width: Width, paths: int) -> None:
        """Tell the user if this width shows that `paths` will not reach the precision."""
        # The widening may well go as the sample grows.
        best = width.share / width.widening * math.sqrt(paths / self._most)
        if _CLEARLY_SHORT * self._target < best < math.inf:
            note_out_of_reach(
                self._decisions,
                "precision",
                f"`precision` = {self._target:g} is out of reach. By the paths so far, `paths` = "
                f"{self._most:,} reach about {best:.1g} at {case.title}.",
            )

    def _width(self, case: _Case, result: CaseResult, paths: int) -> Width:
        with np.errstate(all="ignore"):
            return self._width_of(case, result.first(paths))

    def _set(self, case: _Case, paths: float) -> None:
        case.paths = self._paths[case.name] = min(self._most, case.whole_batches(paths))


def width_in(row: Row, names: Iterable[str]) -> Width:
    """Return the widest interval of the row's estimates with these names."""
    return Width.widest(Estimate.read(row, name).width for name in names)
