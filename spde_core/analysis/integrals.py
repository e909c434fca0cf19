"""Integrals of g(t) against the semigroup e^{−λt}, for diagonal noise."""

import math
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.errors import NoExactValueError
from spde_core.model.domains.rules import gauss
from spde_core.model.equation import Equation
from spde_core.model.resolution.panels import Effort

_PANELS_OVER_ALL_TIME = 64
_NODES = 16
_EFFORT = Effort(tolerance=1e-14, nodes=300_000, rough_nodes=0, order=_NODES)
_MOST_ENTRIES = 2**22


class NoiseIntegrals(NamedTuple):
    """For Z(t) = ∫_start^t e^{−λ(t−s)} g(s) dβ(s), a value per mode."""

    covariance: Array
    """Cov(Z(end), β(end) − β(start))."""
    variance: Array
    """Var Z(end)."""
    integrated_variance: Array
    """∫ Var Z(t) dt from start to end."""


def mean_decay(z: Array) -> Array:
    """(1 − e^{−z}) / z, the mean of e^{−zs} over 0 < s < 1."""
    return -np.expm1(-z) / z


class NoiseInTime:
    """g(t) on panels that follow its jumps, its peaks and its waves."""

    def __init__(self, equation: Equation) -> None:
        self.g, end = equation.noise, equation.end_time
        self.edges = np.linspace(0, end, _PANELS_OVER_ALL_TIME + 1)
        self.error = 0.0
        """The estimated relative error of an integral of g²."""
        if self.g.names:
            survey = equation.squared_noise_in_time
            if place := survey.where_infinite(("t",)):
                raise NoExactValueError(
                    "noise",
                    f"the integral of its square is infinite near {place}, and so are the errors. "
                    "Weaken the singularity, or end before it.",
                )
            own = [own.panels("t", _EFFORT) for own in (survey, equation.noise_in_time)]
            self.edges = np.unique(np.concatenate([self.edges, *(item.edges for item in own)]))
            self.error = own[0].error

    def rule(self, edges: Array, stiffest: float) -> tuple[Array, Array, Array]:
        """Ages before the last edge, their weights, and g there.

        The panels are halved towards the age 0 until they resolve the stiffest mode.
        """
        start, end = edges[0], edges[-1]
        inside = self.edges[self.edges.searchsorted(start, "right") : self.edges.searchsorted(end)]
        halvings = max(0, math.ceil(math.log2(max(1, stiffest * (end - start)))))
        graded = (end - start) * 0.5 ** np.arange(1, halvings + 1)
        cuts = np.unique(np.concatenate([end - edges, end - inside, graded]))
        unit, widths = gauss(_NODES, 1.0), np.diff(cuts)[:, None]
        ages = (cuts[:-1, None] + widths * unit.nodes).ravel()
        values = self.g.at_times(
            np.clip(end - ages, np.nextafter(start, end), np.nextafter(end, 0))
        )
        # A node can fall on a singularity only in a panel that is as narrow as rounding.
        values = np.broadcast_to(np.where(np.isinf(values), 0.0, values), ages.shape)
        return ages, (widths * unit.weights).ravel(), values

    def integrals(self, eigenvalues: Array, start: float, end: float) -> NoiseIntegrals:
        length = end - start
        if not self.g.names:
            value, z = float(self.g.at_times(0.0)), 2 * eigenvalues * length
            decay, small = mean_decay(z), np.minimum(z, 0.01)
            series = 1 / 2 - small * (1 / 6 - small * (1 / 24 - small * (1 / 120 - small / 720)))
            growth = np.where(z < 0.01, series, (1 - decay) / z)
            return NoiseIntegrals(
                value * length * mean_decay(z / 2),
                value**2 * length * decay,
                (value * length) ** 2 * growth,
            )
        ages, weights, values = self.rule(np.array([start, end]), eigenvalues.max())
        parts = []
        for some in np.array_split(eigenvalues, 1 + len(eigenvalues) * len(ages) // _MOST_ENTRIES):
            z = np.outer(some, ages)
            decays, squares = np.exp(-z), weights * values**2
            parts.append(
                [
                    decays @ (weights * values),
                    decays**2 @ squares,
                    mean_decay(2 * z) @ (ages * squares),
                ]
            )
        return NoiseIntegrals(*np.concatenate(parts, axis=1))
