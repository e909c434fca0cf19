"""Integrals of g(t) against the semigroup e^{−λt}, for diagonal noise."""

import math
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.model.domains.rules import gauss
from spde_core.model.functions import PointFunction

_PANELS_OVER_ALL_TIME = 64


class NoiseIntegrals(NamedTuple):
    """For Z(t) = ∫_start^t e^{−λ(t−s)} g(s) dβ(s), a value a mode."""

    covariance: Array
    """Cov(Z(end), β(end) − β(start))."""
    variance: Array
    """Var Z(end)."""
    integrated_variance: Array
    """∫ Var Z(t) dt from start to end."""


def mean_decay(z: Array) -> Array:
    """(1 − e^{−z}) / z, the mean of e^{−zs} over 0 < s < 1."""
    return -np.expm1(-z) / z


def noise_integrals(
    g: PointFunction, eigenvalues: Array, start: float, end: float, end_time: float
) -> NoiseIntegrals:
    length = end - start
    if not g.names:
        value, z = float(g.at_times(0.0)), 2 * eigenvalues * length
        decay, small = mean_decay(z), np.minimum(z, 0.01)
        series = 1 / 2 - small * (1 / 6 - small * (1 / 24 - small * (1 / 120 - small / 720)))
        growth = np.where(z < 0.01, series, (1 - decay) / z)
        return NoiseIntegrals(
            value * length * mean_decay(z / 2),
            value**2 * length * decay,
            (value * length) ** 2 * growth,
        )
    # Gauss panels in the age end − s, halved towards 0 until they resolve the stiffest mode.
    even = np.linspace(0, length, 1 + math.ceil(_PANELS_OVER_ALL_TIME * length / end_time))
    halvings = max(0, math.ceil(math.log2(eigenvalues.max() * even[1])))
    edges = np.union1d(even, even[1] * 0.5 ** np.arange(halvings + 1))
    unit, widths = gauss(12, 1.0), np.diff(edges)[:, None]
    ages, weights = (
        (edges[:-1, None] + widths * unit.nodes).ravel(),
        (widths * unit.weights).ravel(),
    )
    values, z = g.at_times(end - ages), np.outer(eigenvalues, ages)
    decays = np.exp(-z)
    return NoiseIntegrals(
        decays @ (weights * values),
        decays**2 @ (weights * values**2),
        mean_decay(2 * z) @ (weights * ages * values**2),
    )
