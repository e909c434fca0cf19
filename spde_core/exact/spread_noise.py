"""Exact errors for additive noise that spreads each level over many modes.

With b_{jℓ}(t) = ⟨g(t)·φ_ℓ, h_j⟩, each pair (j, ℓ) is an independent copy of the diagonal problem.
We write g(t, x) as a short sum of g(t, x_r)·w_r(x). An error is quadratic in the function of time,
so it follows from the errors for each g(t, x_r) and for each sum of two of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations
from typing import Any

import numpy as np
import scipy

from spde_core.arrays import Array, Indices
from spde_core.equation.equation import ByIdentity, Equation
from spde_core.equation.functions import PointFunction
from spde_core.errors import NoExactValueError
from spde_core.exact.tails import Tail, extrapolated_sum, unit_variances
from spde_core.exact.time_integrals import NoiseInTime
from spde_core.scheme.problem import Problem
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.region import Points
from spde_core.spaces.rule_errors import ACCURACY
from spde_core.spaces.sizes import Size

_LEAST_MODES, _MOST_MODES = 1024, 4096
_MOST_TERMS, _TERMS_WITHIN = 16, 1e-8
_TIMES_SAMPLED, _ENTRIES = 256, 2**22


@dataclass(frozen=True)
class _AtPoints:
    """The sum of g(t, x_r) over some points, as a function of time."""

    g: PointFunction
    points: Points

    @property
    def names(self) -> frozenset[str]:
        return self.g.names & {"t"}

    def at_times(self, times: Array | float) -> Array:
        values = self.g.over_times(self.points, np.ravel(times))
        return np.asarray(values.sum(axis=0).reshape(np.shape(times)))


def spread_noise(problem: Problem) -> "SpreadNoise":
    """Return the noise of a problem on enough modes for its sizes."""
    last_mode, last_level = int(problem.space.modes[-1]), int(problem.scheme.levels[-1])
    modes = max(_LEAST_MODES, 2 * (last_mode + 1), last_level + 1)
    if modes > _MOST_MODES:
        cause = f"exact errors for such noise reach the first {_MOST_MODES // 2} modes."
        raise NoExactValueError("J", f"{cause} Use Monte Carlo.")
    return _latest_noise(ByIdentity.of(problem.equation), modes)


@lru_cache(maxsize=1)
def _latest_noise(given: ByIdentity, modes: int) -> "SpreadNoise":
    """Keep the last, since it takes seconds and most resolutions of a study need the same."""
    return SpreadNoise(given.equation, modes)


class SpreadNoise:
    """The b_{jℓ}(t) of an equation, for so many modes j and twice as many levels ℓ."""

    def __init__(self, equation: Equation, modes: int) -> None:
        self._equation, self._in_time, self.modes = equation, NoiseInTime(equation), modes
        size, levels = Size(modes), Size(2 * modes).at_most(equation.noise.most_levels)
        rules = equation.integrands.accurate_rules(size, levels)
        self.nodes = Quadrature(equation.domain.spatial, rules, size)
        self.eigenvalues = equation.operator.eigenvalues(size)
        self._q = equation.noise.variances(levels)
        self._pivots, self._shapes, residual = self._separated()
        if residual > ACCURACY:
            raise NoExactValueError(
                "noise",
                f"it is far from any sum of {_MOST_TERMS} products a(t)*w(x), as a moving jump or "
                "narrow peak is, and so has no exact errors. Use Monte Carlo.",
                code="not-separable",
            )
        self.error = self._in_time.error + residual + sum(equation.noise.errors(levels).values())
        """The estimated relative error of g as it is integrated here."""

    def channels(self) -> Iterator[tuple[NoiseInTime, Array]]:
        """Yield functions of time, each with its variances (mode, level), which may be negative."""
        b, count = self._coefficients, len(self._pivots)
        for r in range(count):
            yield self._at([r]), self._q * b[r] * (2 * b[r] - b.sum(axis=0))
        for r, s in combinations(range(count), 2):
            yield self._at([r, s]), self._q * b[r] * b[s]

    @cached_property
    def variances(self) -> Array:
        """What each level gives each mode at the end and over time, as (2, mode, level)."""
        total, end = np.zeros((2, self.modes, len(self._q))), self._equation.end_time
        for noise, weights in self.channels():
            total += unit_variances(noise, end, self.eigenvalues)[:, :, None] * weights
        return total

    def beyond(self) -> Tail:
        """Sum what all pairs that `variances` lacks add, from shells that grow in j and ℓ."""
        last_level = np.minimum(2 * np.arange(self.modes) + 1, len(self._q) - 1)
        rests = []
        for variances in self.variances:
            within = variances.cumsum(axis=0).cumsum(axis=1)[np.arange(self.modes), last_level]
            shells, half = np.maximum(np.diff(within, prepend=0), 0), self.modes // 2
            outer = shells[half:].sum()
            total, error = extrapolated_sum(shells, half) if outer > 1e-12 * within[-1] else (0, 0)
            rests.append((max(0.0, total - outer), error))
        if not np.isfinite(rests).all():
            cause = "the sum of E X_j(t)² over all modes diverges, so the errors are infinite."
            raise NoExactValueError("covariance", f"{cause} Let it decay faster.")
        return Tail(*np.array(rests).T)

    def entries(self, mode: int, levels: Indices, times: Array) -> Array:
        """Return √q_ℓ·b_{jℓ} as (time, level), straight from g, for the check."""
        nodes, g = self.nodes, self._equation.noise.g
        h = nodes.domain.eigenfunctions(nodes.points, np.array([mode]))
        modes = self._equation.noise.matrix(nodes, levels)
        against = nodes.weights[:, None] * h * modes * np.sqrt(self._q[levels])
        if "t" not in g.names:
            return np.repeat(g(nodes.points).T @ against, len(times), axis=0)
        chunks = np.array_split(times, 1 + len(times) * len(against) // _ENTRIES)
        return np.vstack([g.over_times(nodes.points, some).T @ against for some in chunks])

    def _at(self, terms: list[int]) -> NoiseInTime:
        points = {name: column[self._pivots[terms]] for name, column in self.nodes.points.items()}
        return self._in_time.of(_AtPoints(self._equation.noise.g, points))

    def _separated(self) -> tuple[Indices, Array, float]:
        """Return the nodes x_r, the w_r as (term, node), and the relative residual."""
        g, nodes, edges = self._equation.noise.g, self.nodes, self._in_time.edges
        count = (
            min(_TIMES_SAMPLED, max(40, _ENTRIES // len(nodes.weights))) if "t" in g.names else 1
        )
        # Evenly in the panels, which are narrow where g is lively, and at no round time.
        places = (np.arange(count) + 0.4142) / count * (len(edges) - 1)
        values = g.over_times(nodes.points, np.interp(places, np.arange(len(edges)), edges)).T
        if not np.isfinite(values).all():
            raise NoExactValueError("noise", "it is not finite everywhere. Guard it.")
        weighted = values * np.sqrt(nodes.weights)
        triangle, order = scipy.linalg.qr(weighted, mode="r", pivoting=True)
        sizes = abs(triangle.diagonal())
        pivots = order[: np.clip((sizes > _TERMS_WITHIN * sizes[0]).sum(), 1, _MOST_TERMS)]
        shapes: Any = np.linalg.lstsq(values[:, pivots], values)[0]
        residual = (values - values[:, pivots] @ shapes) * np.sqrt(nodes.weights)
        return pivots, shapes, float(np.linalg.norm(residual) / (np.linalg.norm(weighted) or 1))

    @cached_property
    def _coefficients(self) -> Array:
        """⟨w_r·φ_ℓ, h_j⟩ as (term, mode, level)."""
        nodes, levels = self.nodes, np.arange(len(self._q))
        coefficients = np.empty((len(self._shapes), self.modes, len(levels)))
        for some in np.array_split(levels, 1 + len(levels) * len(nodes.weights) // _ENTRIES):
            values = self._equation.noise.matrix(nodes, some)
            for of_term, shape in zip(coefficients, self._shapes, strict=True):
                of_term[:, some] = nodes.solution.analyse(shape[:, None] * values)
        return coefficients
