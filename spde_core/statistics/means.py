"""Means of skewed samples: standard errors and intervals."""

import math
from dataclasses import dataclass

import scipy

from spde_core.arrays import Array


@dataclass(frozen=True)
class Mean:
    """The mean of a sample, with what its interval needs to know of the sample's shape."""

    value: float
    standard_error: float
    skew: float
    """The skewness of the mean: the sample's, over √paths."""
    freedom: float
    """Satterthwaite's degrees of freedom for the variance, which fall as the kurtosis grows."""

    @classmethod
    def known(cls, value: float) -> "Mean":
        """Return an exact value, whose every interval is that point."""
        return cls(value, 0.0, 0.0, 1.0)

    @classmethod
    def of(cls, samples: Array) -> "Mean":
        """Return the mean of these samples. A single sample has no standard error."""
        count, value = len(samples), float(samples.mean())
        scale = float(abs(samples - value).max())  # keeps the fourth powers in range
        if count < 2 or scale == 0:
            return cls(value, 0.0 if count > 1 else math.nan, 0.0, max(1, count - 1))
        centred = (samples - value) / scale
        squares = centred * centred
        variance = float(squares.mean())
        kurtosis = float((squares * squares).mean()) / variance**2
        return cls(
            value,
            scale * math.sqrt(variance / (count - 1)),
            float((squares * centred).mean()) / variance**1.5 / math.sqrt(count),
            min(count - 1, 2 * count / max(kurtosis - 1, 1)),
        )

    @property
    def z(self) -> float:
        """The mean in standard errors."""
        if self.standard_error == 0:
            return math.copysign(math.inf, self.value) if self.value else 0.0
        return self.value / self.standard_error

    def interval(self, miss_rate: float = 0.05) -> tuple[float, float]:
        """Return Student's interval, corrected for skewness by Hall's cubic transformation."""
        quantile = self._student_quantile(miss_rate)
        low, high = (self._uncorrected(sign * quantile) for sign in (1, -1))
        return self.value - low * self.standard_error, self.value - high * self.standard_error

    def alarm_limits(self, false_alarm_rate: float) -> tuple[float, float]:
        """Return limits that cover both the corrected and the plain Student's interval.

        Far in the tails, the sample's skewness can mislead.
        """
        low, high = self.interval(false_alarm_rate)
        reach = self._student_quantile(false_alarm_rate) * self.standard_error
        return min(low, self.value - reach), max(high, self.value + reach)

    def _student_quantile(self, miss_rate: float) -> float:
        return float(scipy.special.stdtrit(self.freedom, 1 - miss_rate / 2))

    def _uncorrected(self, quantile: float) -> float:
        """Return the t for which t + γt²/3 + γ²t³/27 + γ/6 is the quantile, where γ is the skew."""
        shifted = quantile - self.skew / 6
        root = math.cbrt(1 + self.skew * shifted)
        return 3 * shifted / (root * root + root + 1)


def wilson_interval(share: float, count: int) -> tuple[float, float]:
    """Return Wilson's 95 % interval of a probability, which also serves where no event was seen."""
    weight = 1.959964**2 / count  # of the probability 1/2, against the observed share
    reach = math.sqrt(weight * share * (1 - share) + weight * weight / 4)
    centre = share + weight / 2
    return max(0.0, (centre - reach) / (1 + weight)), min(1.0, (centre + reach) / (1 + weight))


def interval_of_events(samples: Array, possible: Array) -> tuple[float, float] | None:
    """Return the 95 % interval of the mean of samples with at most two values, or else None.

    `possible` has the values that a sample could take. Those that none has taken widen it.
    """
    low, high, count = float(samples.min()), float(samples.max()), len(samples)
    if not ((samples == low) | (samples == high)).all():
        return None
    shares = wilson_interval(float((samples == high).mean()), count)
    _, unseen = wilson_interval(0, count)
    below, above = max(0.0, low - possible.min()), max(0.0, possible.max() - high)
    first, last = (low + (high - low) * share for share in shares)
    return float(first - unseen * below), float(last + unseen * above)


def ratio_of_means(numerator: Array, denominator: Array) -> Mean:
    """Return the ratio of two means by the delta method, which keeps their correlation."""
    ratio = numerator.mean() / denominator.mean()
    return Mean.of(ratio + (numerator - ratio * denominator) / denominator.mean())
