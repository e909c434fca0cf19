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
"""Corrections that fall by a smaller factor from level to level do not count as falling."""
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
        """Summarise one level's values. `size` is that of the functional, and sets the rounding."""
        paths, mean = len(values), Mean.of(values)
        deviations = abs(values - np.median(values))
        is_event = deviations > _ROUNDING * size
        events = int(is_event.sum())
        if not events:
            value = mean.value if abs(mean.value) > _ROUNDING * size else 0.0
            return cls(paths, Mean.known(value), math.nan, Trust(), is_constant=True)
        squares = ((values - mean.value) / deviations.max()) ** 2
        kurtosis = float((squares * squares).mean() / squares.mean() ** 2)
        if events > paths / 2 or paths < LEAST_PATHS:
            trust = trust_in_errors(deviations[:, None], is_stopped=True)
        elif events >= LEAST_PATHS:  # as for an indicator, whose corrections are mostly 0
            trust = trust_in_errors(deviations[is_event, None], is_stopped=True)
        else:
            trust = Trust() if events >= _LEAST_EVENTS else Trust(math.inf, _RARE)
        jump = float(deviations.sum() / events) if events <= paths / 2 else 0.0
        return cls(paths, mean, kurtosis, trust, is_constant=False, jump=jump)

    def with_tail_of(self, similar: "Sample") -> "Sample":
        """Return the sample with the trust of a similar one, if it is too small to show a tail."""
        if self.paths >= LEAST_PATHS or self.is_constant:
            return self
        widening = max(similar.trust.widening, _SMALL_SAMPLE_WIDENING)
        return replace(self, trust=replace(similar.trust, widening=widening))

    @property
    def variance(self) -> float:
        return self.paths * self.mean.standard_error**2

    @property
    def least(self) -> float:
        """A likely lower bound of the size of the true mean."""
        return max(0.0, abs(self.mean.value) - _SIGNIFICANT_Z * self.mean.standard_error)

    @property
    def is_unclear(self) -> bool:
        """Whether the mean is too close to its sampling error to show a rate."""
        return abs(self.mean.value) < 2 * _SIGNIFICANT_Z * self.mean.standard_error

    @property
    def most(self) -> float:
        """A likely upper bound of the size of the true mean."""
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
        """The variance of each level, which may fall no faster than any scheme's does.

        A small sample can miss most of its variance.
        """
        variances = [level.variance for level in self.levels]
        for k in range(2, len(variances)):
            variances[k] = max(variances[k], variances[k - 1] / (4 * self.refinement**2))
        return np.array(variances)

    @property
    def standard_error(self) -> float:
        return math.sqrt(self._variances_of_means.sum())

    @property
    def widening(self) -> float:
        """The factor by which the levels' heavy tails widen the interval of the sum."""
        factors = np.array([level.trust.widening for level in self.levels])
        if np.isinf(factors).any() or not self.standard_error:
            return float(factors.max())
        return math.sqrt(self._variances_of_means @ factors**2) / self.standard_error

    @property
    def bias(self) -> float:
        """The size of all further corrections together, which is infinite unless they fall."""
        return self._remainder([abs(level.mean.value) for level in self.levels], hopeful=False)

    @property
    def least_bias(self) -> float:
        """A likely lower bound of the bias, which no more paths would go below."""
        return self._remainder([level.least for level in self.levels], hopeful=True)

    @property
    def diverges(self) -> bool:
        """Whether the last four corrections clearly fail to fall."""
        last = self.levels[1:][-4:]
        return len(last) == 4 and all(
            coarser.most < _SLOWEST_DECAY * finer.least for coarser, finer in pairwise(last)
        )

    def unseen_jumps(self, speculative: bool = True) -> Array:
        """Return for each level the largest jump of the functional that its paths have not shown.

        A jump is speculative if no level has shown it, while the functional varies in other ways.
        """
        shown = max(level.jump for level in self.levels)
        missed = np.array([level.missed for level in self.levels])
        is_constant = np.array([level.is_constant for level in self.levels])
        counts = speculative | is_constant[:, None] | ~missed.all(axis=0)
        return np.asarray(np.maximum(shown * is_constant, (missed * counts).max(axis=1, initial=0)))

    @property
    def hidden(self) -> float:
        """The most that unseen jumps could add to the value.

        An event that P paths miss can have the probability 3/P.
        """
        return float(3 * (self.unseen_jumps() / [level.paths for level in self.levels]).max())

    def rates(self) -> tuple[float, float]:
        """Fit α and β in |mean| ∝ 2^(−αk) and variance ∝ 2^(−βk), over the corrections."""
        corrections = dict(list(enumerate(self.levels))[1:])
        means = {k: abs(level.mean.value) for k, level in corrections.items() if level.least}
        variances = {k: level.variance for k, level in corrections.items() if level.variance}
        return -growth_rate(means), -growth_rate(variances)

    @property
    def _variances_of_means(self) -> Array:
        return np.asarray(self.variances / [level.paths for level in self.levels])

    def _remainder(self, sizes: list[float], hopeful: bool) -> float:
        """Sum the corrections past the last level as a geometric series, from each level's size.

        The last correction may be small by a change of sign, so the one before it counts too.
        """
        if len(self.levels) < 2 or (decay := self._decay(hopeful)) < _SLOWEST_DECAY:
            return math.inf
        last_two = sizes[1:][-2:]
        carried_to_last = (size / decay**k for k, size in enumerate(reversed(last_two)))
        return max(carried_to_last) / (decay - 1)

    def _decay(self, hopeful: bool) -> float:
        """Return the factor by which the corrections fall from one level to the next.

        It is that of the weak order 1/2, unless the samples show another. A `hopeful` factor is
        that of the order 1 where they are too unclear to show any.
        """
        usual = math.sqrt(self.refinement)
        pairs = list(pairwise(self.levels[1:]))[-2:]
        if pairs:
            coarser, finer = pairs[-1]
            if coarser.most < usual * finer.least:
                return abs(coarser.mean.value / finer.mean.value)
        ratios = [
            coarser.mean.value / finer.mean.value
            for coarser, finer in pairs
            if coarser.least and finer.least
        ]
        if len(ratios) == 2 or (hopeful and len(pairs) == 2):
            # The last factor, unless it has jumped, as it does before a change of sign.
            ceilings = [*ratios[-1:], *(2 * ratio for ratio in ratios), self.refinement]
            return max(usual, min(ceilings))
        return usual


def with_inherited_tails(levels: Iterable[Sample]) -> list[Sample]:
    """Return the levels, where each that is too small to show its tail has that of the last."""
    return list(accumulate(levels, lambda coarser, finer: finer.with_tail_of(coarser)))


def growth_rate(by_level: dict[int, float]) -> float:
    """Fit the slope of log₂ of the values against their levels, by least squares."""
    if len(by_level) < 2:
        return math.nan
    return float(np.polyfit(list(by_level), np.log2(list(by_level.values())), 1)[0])
