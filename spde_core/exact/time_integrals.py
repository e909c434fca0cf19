"""Integrals of g(t) against the semigroup e^{−λt}, for additive noise."""

import math
from copy import copy
from typing import NamedTuple, Protocol

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.equation.equation import Equation
from spde_core.errors import NoExactValueError
from spde_core.scheme.integrators.base import phi_1, variance_of_decay
from spde_core.spaces.quadrature.panels import Effort
from spde_core.spaces.quadrature.rules import gauss

_PANELS_OVER_ALL_TIME = 64
_NODES = 16
_EFFORT = Effort(tolerance=1e-14, nodes=300_000, rough_nodes=0, order=_NODES)
_MOST_ENTRIES = 2**20


class NoiseIntegrals(NamedTuple):
    """The moments of Z(t) = ∫_start^t e^{−λ(t−s)} g(s) dβ(s), with a value for each mode."""

    covariance: Array
    """Cov(Z(end), β(end) − β(start))."""
    variance: Array
    """Var Z(end)."""
    integrated_variance: Array
    """∫ Var Z(t) dt from start to end."""
    convolved: Array
    """The covariance of Z(end) with the convolution that has g = 1."""


class InTime(Protocol):
    """A function of time alone."""

    @property
    def names(self) -> frozenset[str]: ...

    def at_times(self, times: Array | float) -> Array: ...


class NoiseInTime:
    """g(t) on panels that follow its jumps, its peaks and its waves."""

    def __init__(self, equation: Equation) -> None:
        self.g: InTime = equation.noise.g
        end = equation.end_time
        self.edges = np.linspace(0, end, _PANELS_OVER_ALL_TIME + 1)
        self.error = 0.0
        """The estimated relative error of an integral of g²."""
        if "t" in self.g.names:
            survey = equation.integrands.squared_noise_in_time
            if place := survey.where_infinite(("t",)):
                raise NoExactValueError(
                    "noise",
                    f"the integral of its square is infinite near {place}, and so are the errors. "
                    "Weaken the singularity, or end before it.",
                    code="not-integrable",
                )
            of_square = survey.panels("t", _EFFORT)
            of_g = equation.integrands.noise_in_time.panels("t", _EFFORT)
            self.edges = np.unique(np.concatenate([self.edges, of_square.edges, of_g.edges]))
            self.error = of_square.error

    def of(self, g: InTime) -> "NoiseInTime":
        """Return another function of time on the same panels."""
        other = copy(self)
        other.g = g
        return other

    def ages(self, edges: Array, stiffest: float) -> tuple[Array, Array]:
        """Return a quadrature in the age, which is the time that is left to the last edge.

        The panels are halved towards the age 0 until they resolve the stiffest mode.
        """
        start, end = edges[0], edges[-1]
        inside = self.edges[self.edges.searchsorted(start, "right") : self.edges.searchsorted(end)]
        halvings = max(0, math.ceil(math.log2(max(1, stiffest * (end - start)))))
        graded = (end - start) * 0.5 ** np.arange(1, halvings + 1)
        cuts = np.unique(np.concatenate([end - edges, end - inside, graded]))
        unit, widths = gauss(_NODES, 1.0), np.diff(cuts)[:, None]
        ages = (cuts[:-1, None] + widths * unit.nodes).ravel()
        return ages, (widths * unit.weights).ravel()

    def integrals(self, eigenvalues: Array, start: float, end: float) -> NoiseIntegrals:
        """Return the integrals over one step."""
        return NoiseIntegrals(
            *(table[0] for table in self.over_steps(eigenvalues, np.array([start, end])))
        )

    def over_steps(self, eigenvalues: Array, times: Array) -> NoiseIntegrals:
        """Return the integrals over each step between these times, as (step, mode)."""
        if not self.g.names:
            lengths = np.diff(times)[:, None]
            value, z = float(self.g.at_times(0.0)), 2 * eigenvalues * lengths
            decay = phi_1(z)
            amount = value * lengths
            return NoiseIntegrals(
                amount * phi_1(z / 2),
                value * amount * decay,
                amount**2 * _growth(z, decay),
                amount * decay,
            )
        ages, weights, g, firsts = self._rule_by_step(times, float(eigenvalues.max()))
        chunks = min(len(eigenvalues), 1 + len(eigenvalues) * len(ages) // _MOST_ENTRIES)
        parts = []
        for some in np.array_split(eigenvalues, chunks):
            z = np.outer(ages, some)
            decays, weighted_g = np.exp(-z), (weights * g)[:, None]
            weighted_square, squares = weighted_g * g[:, None], decays**2
            integrands = (
                weighted_g * decays,
                weighted_square * squares,
                weighted_square * ages[:, None] * phi_1(2 * z),
                weighted_g * squares,
            )
            parts.append([np.add.reduceat(values, firsts) for values in integrands])
        return NoiseIntegrals(*np.concatenate(parts, axis=2))

    def unseen(self, eigenvalues: Array, times: Array) -> Array:
        """Return Var(Z(end) | Δβ) for each step, as (step, mode)."""
        lengths = np.diff(times)[:, None]
        if not self.g.names:
            return np.asarray(
                self.g.at_times(0.0) ** 2 * lengths * variance_of_decay(eigenvalues * lengths)
            )
        integrals = self.over_steps(eigenvalues, times)
        return np.maximum(0.0, integrals.variance - integrals.covariance**2 / lengths)

    def _rule_by_step(self, times: Array, stiffest: float) -> tuple[Array, Array, Array, Indices]:
        """Return the ages, weights and values of g in all steps, and where each step starts."""
        lengths = np.diff(times)
        inner = self.edges[(self.edges > times[0]) & (self.edges < times[-1])]
        halvings = np.ceil(np.log2(np.maximum(1, stiffest * lengths))).astype(np.intp)
        graded = np.repeat(np.arange(len(lengths)), halvings + 1)
        powers = np.arange(len(graded)) - np.repeat(
            np.cumsum(halvings + 1) - halvings - 1, halvings + 1
        )
        cut = times.searchsorted(inner) - 1
        step = np.concatenate([graded, cut])
        upper = np.concatenate([lengths[graded] * 0.5**powers, times[cut + 1] - inner])
        order = np.lexsort((upper, step))
        step, upper = step[order], upper[order]
        is_first = np.diff(step, prepend=-1) > 0
        lower = np.where(is_first, 0, np.roll(upper, 1))
        unit, widths = gauss(_NODES, 1.0), (upper - lower)[:, None]
        ages, ends = lower[:, None] + widths * unit.nodes, times[step + 1, None]
        g = self.values(ends - ages, times[step, None], ends)
        return (
            ages.ravel(),
            (widths * unit.weights).ravel(),
            g.ravel(),
            _NODES * np.flatnonzero(is_first),
        )

    def values(self, times: Array, start: Array | float, end: Array | float) -> Array:
        """Return g at these times, which are kept strictly between `start` and `end`."""
        values = self.g.at_times(np.clip(times, np.nextafter(start, end), np.nextafter(end, 0)))
        # A node can fall on a singularity only in a panel that is as narrow as rounding.
        return np.broadcast_to(np.where(np.isinf(values), 0.0, values), times.shape)


def _growth(z: Array, decay: Array) -> Array:
    """Return (1 − decay) / z for decay = phi_1(z), with no cancellation at small z."""
    is_small = abs(z) <= 0.01
    growth, small = (1 - decay) / np.where(is_small, 1, z), z[is_small]
    growth[is_small] = 1 / 2 - small * (1 / 6 - small * (1 / 24 - small * (1 / 120 - small / 720)))
    return growth
