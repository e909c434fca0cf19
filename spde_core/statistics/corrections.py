"""What the samples of a multilevel estimate say: of each level, and of the levels beyond them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from spde_core.arrays import Array
from spde_core.notes import Note
from spde_core.statistics.means import Mean
from spde_core.statistics.reliability import LEAST_PATHS, Trust, trust_in_errors

_SIGNIFICANT_Z = 2.0
_SLOWEST_DECAY = 1.15
_ROUNDING = 1e-11
_LEAST_EVENTS = 10
_SMALL_SAMPLE_WIDENING = 1.3
_RARE = Note("rare-events", "Too few paths differ from the others to tell their variance.")


@dataclass(frozen=True)
class Sample:
    """One functional's values, or its corrections, on one level."""

    paths: int
    mean: Mean
    kurtosis: float
    trust: Trust
    is_constant: bool
    jump: float = 0.0
    """Where most values are equal, how far the others lie from them."""
    missed: tuple[float, ...] = ()
    """For each switch of the functional, its jump if no path here has shown it, and otherwise 0."""

    @classmethod
    def of(cls, values: Array, size: float) -> "Sample":
        """`size` is that of the functional, which sets the rounding."""
        mean, deviations = Mean.of(values), abs(values - np.median(values))
        if not (events := int((deviations > _ROUNDING * size).sum())):
            value = mean.value if abs(mean.value) > _ROUNDING * size else 0.0
            return cls(len(values), Mean.known(value), math.nan, Trust(), True)
        squares = ((values - mean.value) / deviations.max()) ** 2
        kurtosis = float((squares * squares).mean() / squares.mean() ** 2)
        if events > len(values) / 2 or len(values) < LEAST_PATHS:
            trust = trust_in_errors(deviations[:, None], is_stopped=True)
        elif events >= LEAST_PATHS:  # as for an indicator, whose corrections are mostly 0
            trust = trust_in_errors(
                deviations[deviations > _ROUNDING * size, None], is_stopped=True
            )
        else:
            trust = Trust() if events >= _LEAST_EVENTS else Trust(math.inf, _RARE)
        jump = float(deviations.sum() / events) if events <= len(values) / 2 else 0.0
        return cls(len(values), mean, kurtosis, trust, False, jump)

    def like(self, other: "Sample") -> "Sample":
        """A sample too small to show its tail is taken to have that of a similar one."""
        if self.paths >= LEAST_PATHS or self.is_constant:
            return self
        trust = other.trust
        return replace(
            self, trust=replace(trust, widening=max(trust.widening, _SMALL_SAMPLE_WIDENING))
        )

    @property
    def variance(self) -> float:
        return self.paths * self.mean.standard_error**2

    @property
    def least(self) -> float:
        """What the size of the true mean is at least, most likely."""
        return max(0.0, abs(self.mean.value) - _SIGNIFICANT_Z * self.mean.standard_error)

    @property
    def is_unclear(self) -> bool:
        return abs(self.mean.value) < 2 * _SIGNIFICANT_Z * self.mean.standard_error

    @property
    def most(self) -> float:
        return abs(self.mean.value) + _SIGNIFICANT_Z * self.mean.standard_error


@dataclass(frozen=True)
class Telescope:
    """E φ_0 + Σ E(φ_k − φ_{k−1}) for one functional.

    `refinement` is the factor by which the last level shortens the step, or the square of the
    mesh width. An error of weak order 1 falls by that factor.
    """

    levels: Sequence[Sample]
    refinement: float

    @property
    def value(self) -> float:
        return math.fsum(level.mean.value for level in self.levels)

    @property
    def variances(self) -> Array:
        """A small sample can miss its variance, so none may fall faster than any scheme's does."""
        found = [level.variance for level in self.levels]
        for k in range(2, len(found)):
            found[k] = max(found[k], found[k - 1] / (4 * self.refinement**2))
        return np.array(found)

    @property
    def standard_error(self) -> float:
        return math.sqrt(self._variances_of_means.sum())

    @property
    def widening(self) -> float:
        factors = np.array([level.trust.widening for level in self.levels])
        if np.isinf(factors).any() or not self.standard_error:
            return float(factors.max())
        return math.sqrt(self._variances_of_means @ factors**2) / self.standard_error

    @property
    def bias(self) -> float:
        """The size of all further corrections together, and infinite while they do not fall."""
        return self._remainder([abs(level.mean.value) for level in self.levels], hopeful=False)

    @property
    def least_bias(self) -> float:
        """What no more paths would bring it below, most likely."""
        return self._remainder([level.least for level in self.levels], hopeful=True)

    @property
    def diverges(self) -> bool:
        last = self.levels[1:][-4:]
        return len(last) == 4 and all(a.most < _SLOWEST_DECAY * b.least for a, b in pairwise(last))

    def unseen_jumps(self, speculative: bool = True) -> Array:
        """For each level, the largest jump of the functional that its paths have not shown.

        One is speculative if no level has shown it, while the functional varies in other ways.
        """
        shown = max(level.jump for level in self.levels)
        missed = np.array([level.missed for level in self.levels])
        is_constant = np.array([level.is_constant for level in self.levels])
        counts = speculative | is_constant[:, None] | ~missed.all(axis=0)
        return np.asarray(np.maximum(shown * is_constant, (missed * counts).max(axis=1, initial=0)))

    @property
    def hidden(self) -> float:
        """What unseen jumps could add. An event that P paths miss can have the probability 3/P."""
        return float(3 * (self.unseen_jumps() / [level.paths for level in self.levels]).max())

    def rates(self) -> tuple[float, float]:
        """α and β in |mean| ∝ 2^(−αk) and variance ∝ 2^(−βk), over the corrections."""
        corrections = dict(list(enumerate(self.levels))[1:])
        means = {k: abs(level.mean.value) for k, level in corrections.items() if level.least}
        variances = {k: level.variance for k, level in corrections.items() if level.variance}
        return -growth_rate(means), -growth_rate(variances)

    @property
    def _variances_of_means(self) -> Array:
        return np.asarray(self.variances / [level.paths for level in self.levels])

    def _remainder(self, sizes: list[float], hopeful: bool) -> float:
        """The correction before it counts too, since the last may be small by a change of sign."""
        if len(self.levels) < 2 or (decay := self._decay(hopeful)) < _SLOWEST_DECAY:
            return math.inf
        return max(size / decay**k for k, size in enumerate(sizes[:0:-1][:2])) / (decay - 1)

    def _decay(self, hopeful: bool) -> float:
        """From one correction to the next. That of weak order 1/2, unless the samples object."""
        usual, pairs = math.sqrt(self.refinement), list(pairwise(self.levels[1:]))[-2:]
        if pairs and pairs[-1][0].most < usual * pairs[-1][1].least:
            return abs(pairs[-1][0].mean.value / pairs[-1][1].mean.value)
        ratios = [a.mean.value / b.mean.value for a, b in pairs if a.least and b.least]
        if len(ratios) == 2 or (hopeful and len(pairs) == 2):
            # The last factor, unless it has jumped, as it does before a change of sign.
            return max(
                usual, min([*ratios[-1:], *(2 * ratio for ratio in ratios), self.refinement])
            )
        return usual


def with_inherited_tails(levels: Iterable[Sample]) -> list[Sample]:
    return list(accumulate(levels, lambda before, own: own.like(before)))


def growth_rate(by_level: dict[int, float]) -> float:
    """The slope of log₂ of the values, by least squares."""
    if len(by_level) < 2:
        return math.nan
    return float(np.polyfit(list(by_level), np.log2(list(by_level.values())), 1)[0])
