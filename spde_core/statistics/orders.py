"""Orders of convergence: signed slopes of log error against log resolution."""

from dataclasses import dataclass

import numpy as np

from spde_core.arrays import Array
from spde_core.statistics.means import Mean


@dataclass(frozen=True)
class LogErrors:
    """log |error| at each resolution, and each path's first-order effect on it."""

    values: Array
    influence: Array | None = None
    """The effects as (path, resolution), or None for exact errors."""

    @classmethod
    def of_samples(cls, samples: Array, power: float) -> "LogErrors":
        """Return the logarithms of the errors |mean of samples|^power, from (path, resolution)."""
        means = samples.mean(axis=0)
        return cls(power * np.log(abs(means)), power * (samples / means - 1))

    def order(self, resolutions: Array, chosen: slice = slice(None)) -> Mean:
        """Fit p in error ∝ resolution^−p by least squares, over the `chosen` resolutions.

        The slope is linear in the logarithms, so it can be formed path by path. Its interval then
        holds the correlation between resolutions that share their paths.
        """
        centred = np.log(resolutions[chosen]) - np.log(resolutions[chosen]).mean()
        weights = -centred / (centred @ centred)
        order = float(self.values[chosen] @ weights)
        if self.influence is None:
            return Mean.known(order)
        return Mean.of(order + self.influence[:, chosen] @ weights)
