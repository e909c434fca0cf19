"""The energy budget of many independent cases as one test, which sees far smaller faults."""

import math
from collections.abc import Hashable

import numpy as np

from spde_core.arrays import Array
from spde_core.checks.judgement import HOLDS, INCONCLUSIVE, VIOLATED
from spde_core.observers.regularity import spent
from spde_core.statistics.means import Mean
from spde_core.statistics.reliability import trust_in_ratio

FALSE_ALARMS = 0.001
_MOST_WIDENING = 1.3


class PooledBudget:
    """The mean of (spent − RHS)/RHS, with each case weighted by its precision.

    A sample that is low by chance also looks precise and light-tailed, and over many cases that
    bias would add up to an alarm. So each half of a case's paths is admitted and weighted by what
    the other half shows.
    """

    def __init__(self) -> None:
        self._streams: set[Hashable] = set()
        self._paths, self._weight, self._total = 0, 0.0, 0.0
        self._moments = np.zeros(3)

    @property
    def cases(self) -> int:
        """The number of cases that have been admitted."""
        return len(self._streams)

    def add(self, stream: Hashable, terms: Array) -> None:
        """Add a case's terms (path, term). Of the cases that share a stream, only one counts."""
        if stream in self._streams or len(terms) < 2:
            return
        halves = terms[0::2], terms[1::2]
        for tested, guide in (halves, halves[::-1]):
            lhs, rhs, used = guide[:, 0], guide[:, 1], spent(guide)
            if not rhs.mean() > 0 or trust_in_ratio(lhs, used, rhs).widening > _MOST_WIDENING:
                continue
            variance = float(np.var((used - rhs) / rhs.mean()))
            if not variance > 1e-20:
                continue
            weighted = (spent(tested) - tested[:, 1]) / rhs.mean() / variance
            self._streams.add(stream)
            self._paths += len(tested)
            self._weight += len(tested) / variance
            self._total += weighted.sum()
            self._moments += [((weighted - weighted.mean()) ** power).sum() for power in (2, 3, 4)]

    def misfit(self) -> Mean | None:
        """Return the pooled residual as a share of RHS, or None if no case was admitted."""
        if not self._paths:
            return None
        second, third, fourth = self._moments.tolist()
        return Mean(
            value=self._total / self._weight,
            standard_error=math.sqrt(second) / self._weight,
            skew=third / second**1.5,
            freedom=min(self._paths - 1, 2 * second**2 / fourth),
        )

    def verdict(self, false_alarm_rate: float) -> str:
        """Judge whether the pooled residual is 0."""
        if (misfit := self.misfit()) is None:
            return INCONCLUSIVE
        low, high = misfit.alarm_limits(false_alarm_rate)
        return HOLDS if low <= 0 <= high else VIOLATED
