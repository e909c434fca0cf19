"""A function such as (1 − e^{−z})/z, which loses its digits near 0 and is 0/0 there."""

from collections.abc import Callable

import numpy as np

from spde_core.arrays import Array

_NEAR_ZERO = 0.02
_AROUND_ZERO = _NEAR_ZERO * np.array([-4.0, -3, -2, -1, 1, 2, 3, 4])


class WithLimitAtZero:
    """A function that is replaced near 0 by an interpolating polynomial, if it is NaN at 0."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function, self._near_zero = function, None
        with np.errstate(all="ignore"):
            if np.isnan(function(np.zeros(1))).any():
                around = np.real(function(_AROUND_ZERO))
                if np.isfinite(around).all():
                    fit = np.polynomial.Polynomial.fit
                    self._near_zero = fit(_AROUND_ZERO, around, len(around) - 1)

    def __call__(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(self._function(z), z.shape).copy()
        if self._near_zero is not None:
            is_near = abs(z) < _NEAR_ZERO
            values[is_near] = self._near_zero(z[is_near])
        return values
