"""The non-uniform FFT: from evenly spaced angles, where an FFT sums waves, to any nodes.

Nodes that are among those angles are picked out. Others are reached as in the non-uniform FFT: the
waves are divided by the transform of a narrow window, and their values are then averaged with it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from spde_core.arrays import Array, Indices

# The window's error is about e to this power. On fewer points it would magnify rounding.
_LOG_ERROR, _LEAST_POINTS_PER_WAVE = -34.5, 3.5


class Waves(NamedTuple):
    """The functions Re(amplitude·e^{ikθ}) of an angle θ, for k in `numbers`."""

    numbers: Indices
    amplitudes: NDArray[np.complex128]

    def at(self, angles: Array) -> Array:
        """Return the values as (angle, function)."""
        phases, amplitudes = np.outer(angles, self.numbers), self.amplitudes
        return np.asarray(amplitudes.real * np.cos(phases) - amplitudes.imag * np.sin(phases))

    @property
    def parity(self) -> int:
        """1 if all are cosines, −1 if all are sines, and otherwise 0."""
        return 1 if not self.amplitudes.imag.any() else -1 if not self.amplitudes.real.any() else 0


class Circle(NamedTuple):
    """At the nodes, the functions are `sampling` times `waves` at first + 2πp/points."""

    points: int
    first: float
    waves: Waves
    sampling: Any
    """A sparse matrix (node, p)."""


def points_around(angles: Array) -> int | None:
    """Return how many angles the whole circle would have, or None if they are uneven."""
    if len(angles) < 2 or angles[-1] <= angles[0]:
        return None
    points = round(math.tau * (len(angles) - 1) / (angles[-1] - angles[0]))
    even = angles[0] + math.tau / max(points, 1) * np.arange(len(angles))
    return points if points <= 4 * len(angles) and abs(angles - even).max() < 1e-14 else None


def are_midpoints(first: float, points: int) -> bool:
    return abs(first * points - math.pi) < 1e-9


def through_nodes(waves: Waves, angles: Array, points: int) -> Circle:
    """Return the circle for nodes that are among its points."""
    places = np.arange(len(angles))[:, None]
    return _circle(points, float(angles[0]), waves, places, np.ones(places.shape))


def window_sizes(waves: Waves) -> tuple[int, int]:
    """Return the number of points on the circle, which is a power of two, and under the window."""
    fastest = max(int(waves.numbers.max()), 1)
    points = max(64, 2 ** math.ceil(math.log2(_LEAST_POINTS_PER_WAVE * fastest)))
    return points, window_width(fastest, points, _LOG_ERROR)


def window_width(fastest: int, points: int, log_error: float) -> int:
    return math.ceil(-log_error / (math.pi * math.sqrt(1 - 2 * fastest / points)))


def through_a_window(waves: Waves, angles: Array) -> Circle:
    points, width = window_sizes(waves)
    divided, starts, heights = window(waves, angles, points, width)
    return _circle(points, math.pi / points, divided, starts[:, None] + np.arange(width), heights)


def window(waves: Waves, angles: Array, points: int, width: int) -> tuple[Waves, Indices, Array]:
    """Return the waves to take at the angles 2π(p + ½)/points, each node's first p, and heights.

    The window is Kaiser's, sinh(b·r)/(π·r) with r² = (width/2)² − distance².
    """
    frequencies = math.tau / points * waves.numbers
    b = math.tau - frequencies.max()
    positions = angles[:, None] * (points / math.tau) - 0.5
    places = np.ceil(positions - width / 2).astype(np.intp) + np.arange(width)
    r = np.sqrt(np.maximum(width**2 / 4 - (positions - places) ** 2, 1e-30))
    transform = np.i0(width / 2 * np.sqrt(b**2 - frequencies**2))
    divided = Waves(waves.numbers, waves.amplitudes * (transform.max() / transform))
    return divided, places[:, 0], np.sinh(b * r) / (math.pi * transform.max() * r)


def _circle(points: int, first: float, waves: Waves, places: Indices, heights: Array) -> Circle:
    """Build a circle. For sines or cosines at midpoints it leaves out the mirror images."""
    places = places % points
    if waves.parity and points % 2 == 0 and are_midpoints(first, points):
        is_odd = places % 2 == 1
        heights = np.where(is_odd, waves.parity * heights, heights)
        places, points = np.where(is_odd, points - 1 - places, places) // 2, points // 2
    starts = np.arange(len(places) + 1) * places.shape[1]
    sampling = scipy.sparse.csr_array(
        (heights.ravel(), places.ravel(), starts), (len(places), points)
    )
    return Circle(points, first, waves, sampling)
