"""Newton's linear equation (I − G′) d = r, by conjugate directions. No Jacobian is formed.

Each new direction p is made to satisfy ⟨p_i, (I − G′) p⟩ = 0 for the latest directions p_i. Where
G′ is self-adjoint the last one suffices, and this is the method of conjugate gradients. SciPy's
solvers would treat a batch as one system, and so make each path depend on the others.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array
from spde_core.kernels import fastest
from spde_core.kernels.path_sums import plus_multiples

Map = Callable[[Array], Array]
KEPT_DIRECTIONS = 24
_MOST_DIRECTIONS = 500


class Linearisation(NamedTuple):
    """G′ at a state, by finite differences."""

    image: Map
    """The map G."""
    state: Array
    at_state: Array
    spacing: Array
    """How far each path moves for a difference."""
    dot: Callable[[Array, Array], Array]

    def __call__(self, direction: Array, norms: Array) -> Array:
        """Return (I − G′)·direction, given the direction's norm for each path."""
        plus, share = fastest(plus_multiples), self.spacing / norms
        change = self.image(plus(self.state, direction, share))
        change -= self.at_state
        return plus(direction, change, -1 / share)


def newton_direction(
    tangent: Linearisation, residual: Array, wanted: Array, is_symmetric: bool, descends: bool
) -> tuple[Array, NDArray[np.bool_]]:
    """Solve for Newton's direction, and tell for which paths the residual is down to `wanted`.

    If the search `descends`, a direction of negative curvature is followed downhill, and ends it.
    """
    plus, dot = fastest(plus_multiples), tangent.dot
    total, norms = np.zeros(residual.shape), np.sqrt(dot(residual, residual))
    going = np.ones(len(norms), dtype=bool)
    is_solved = ~going
    kept = deque[tuple[Array, Array, Array]](maxlen=1 if is_symmetric else KEPT_DIRECTIONS)
    for _ in range(min(_MOST_DIRECTIONS, 2 * len(residual) + 8)):
        direction, image = residual, tangent(residual, norms)
        for earlier, earlier_image, earlier_curvature in kept:
            shares = -dot(earlier, image) / earlier_curvature
            direction, image = plus(direction, earlier, shares), plus(image, earlier_image, shares)
        curvature, slope = dot(direction, image), dot(direction, residual)
        lengths = slope / curvature
        is_bent = going & ~(np.isfinite(lengths) & ((curvature > 0) | (not descends)))
        if is_bent.any():
            bend = np.fmax(abs(curvature), dot(direction, direction) / 10)
            lengths = np.where(is_bent, np.nan_to_num(slope / bend, posinf=0, neginf=0), lengths)
        lengths = np.where(going, lengths, 0)
        total, residual = plus(total, direction, lengths), plus(residual, image, -lengths)
        norms = np.sqrt(dot(residual, residual))
        is_solved |= going & ~is_bent & (norms <= wanted)
        going &= ~is_bent & ~is_solved
        if not going.any():
            break
        kept.append((direction, image, curvature))
    return total, is_solved
