"""A number with its standard error and its interval, and the columns that hold it in a table."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from spde_core.statistics.means import Mean
from spde_core.statistics.reliability import Trust
from spde_core.statistics.stopping import Width

NORMAL_QUANTILE = 1.96
"""The half-width of a normal 95 % interval, in standard errors."""


@dataclass(frozen=True)
class Estimate:
    """A reported number. What is not known of it is NaN."""

    value: float = math.nan
    standard_error: float = math.nan
    low: float = math.nan
    high: float = math.nan
    """The ends of the 95 % interval, which are infinite if the sample cannot give one."""
    widening: float = 1.0
    """The factor by which a heavy tail has widened the interval, or infinity if there is none."""
    bias: float = 0.0
    """The size of a systematic error, which the interval includes. It may be infinite."""

    @classmethod
    def exact(cls, value: float, margin: float = 0.0) -> "Estimate":
        """Return a value that has no sampling error, and is right to within `margin`."""
        return cls(value, 0.0, value - margin, value + margin)

    @classmethod
    def of(cls, mean: Mean, trust: Trust | None = None) -> "Estimate":
        """Return a sample's mean with the interval that its tail allows, by default a plain one."""
        trust = trust or Trust()
        return cls(mean.value, mean.standard_error, *trust.interval(mean), trust.widening)

    @classmethod
    def of_largest(cls, means: list[Mean], trust: Trust) -> "Estimate":
        """Return the largest of several means, with an interval that allows for the choice."""
        largest = max(means, key=lambda mean: mean.value)
        low, high = trust.interval_of_largest(means)
        return cls(largest.value, largest.standard_error, low, high, trust.widening)

    @classmethod
    def normal(
        cls, value: float, standard_error: float, widening: float = 1.0, bias: float = 0.0
    ) -> "Estimate":
        """Return a value with a symmetric interval, which is widened and extended by the bias."""
        reach = math.inf
        if not math.isinf(widening):
            reach = NORMAL_QUANTILE * widening * standard_error + bias
        return cls(value, standard_error, value - reach, value + reach, widening, bias)

    @classmethod
    def read(cls, row: Any, name: str, bias: float = 0.0) -> "Estimate":
        """Return the estimate with this name in a row, which may lack some of its columns."""
        value, standard_error, low, high, widening = (
            row.get(column, math.nan) for column in estimate_columns(name)
        )
        return cls(value, standard_error, low, high, _known_widening(widening), bias)

    @classmethod
    def read_all(
        cls, table: Any, name: str, biases: Iterable[float] | None = None
    ) -> list["Estimate"]:
        """Return the estimate with this name in each row of a data frame."""
        rows = table.filter(estimate_columns(name)).to_dict("records")
        biases = [0.0] * len(rows) if biases is None else biases
        return [cls.read(row, name, bias) for row, bias in zip(rows, biases, strict=True)]

    def columns(self, name: str, with_interval: bool = True) -> dict[str, float]:
        """Return its cells in a row. Without the interval they are the value and its error."""
        cells = [self.value, self.standard_error]
        if with_interval:
            cells += [self.low, self.high, self.widening]
        return dict(zip(estimate_columns(name), cells, strict=False))

    @property
    def is_trusted(self) -> bool:
        """Whether the sample supports its standard error.

        An unknown bias makes the interval unbounded too, but says nothing against the sample.
        """
        is_unbounded = self.high == math.inf and self.bias != math.inf
        return not (self.widening == math.inf or is_unbounded)

    @property
    def widened_error(self) -> float:
        """The standard error as it is shown: widened as the interval is, and infinite without."""
        return self.standard_error * self.widening if self.is_trusted else math.inf

    @property
    def width(self) -> Width:
        """The reach of the interval as a share of the value."""
        return Width.of(self.value, self.low, self.high, self.widening)

    def to_the_power(self, power: float) -> "Estimate":
        """Return the estimate of a power of a mean that cannot be negative, by the delta method."""
        value, low, high = (max(number, 0) ** power for number in (self.value, self.low, self.high))
        standard_error = power * value * self.standard_error / (self.value or 1)
        return Estimate(value, standard_error, low, high, self.widening)

    def scaled(self, factor: float) -> "Estimate":
        """Return the estimate in another unit. The factor is positive."""
        numbers = (self.value, self.standard_error, self.low, self.high)
        value, standard_error, low, high = (factor * number for number in numbers)
        return Estimate(value, standard_error, low, high, self.widening, factor * self.bias)

    def __abs__(self) -> "Estimate":
        """Mirror a negative estimate with its interval."""
        if self.value < 0:
            return replace(self, value=-self.value, low=-self.high, high=-self.low)
        return self


def estimate_columns(name: str) -> tuple[str, ...]:
    """Return the columns of a value, its standard error, its interval's ends and its widening."""
    return name, f"{name}_se", f"{name}_low", f"{name}_high", f"{name}_widening"


def error_column(name: str) -> str:
    """Return the column of the standard error of the estimate with this name."""
    return estimate_columns(name)[1]


def _known_widening(cell: float) -> float:
    """Read an empty cell as no widening, since the first release recorded none."""
    return 1.0 if math.isnan(cell) else cell
