"""The nodes of Gauss's rule, in time that grows only as their number does."""

import numpy as np
import scipy

from spde_core.arrays import Array

_NEAR_THE_END = 24
"""So many nodes at each end are too near to it for the series."""
_TERMS = 12


def left_half(count: int) -> tuple[Array, Array]:
    """Return the nodes and weights on (0, 1), up to the centre."""
    half = (count + 1) // 2
    if count > 1024:
        return _by_newton(count, half)
    # NumPy's is cubic in the count, but spares every small run the import of scipy.special.
    rule = np.polynomial.legendre.leggauss if count <= 128 else scipy.special.roots_legendre
    roots, weights = rule(count)
    return (1 + roots[:half]) / 2, weights[:half] / 2


def _by_newton(n: int, half: int) -> tuple[Array, Array]:
    """Find the zeros of P_n(cos θ) by Newton's method, starting from those of Bessel's J_0."""
    rho = n + 0.5
    bessel = np.pi * (np.arange(half) + 0.75)
    bessel += 1 / (8 * bessel)
    bessel[:_NEAR_THE_END] = scipy.special.jn_zeros(0, _NEAR_THE_END)
    angles = bessel / rho
    angles += (angles / np.tan(angles) - 1) / (8 * angles * rho**2)
    inner = angles[_NEAR_THE_END:]
    for _ in range(2):
        value, derivative = _stieltjes(n, inner)
        inner -= value / derivative
    # Near the end the first guess is right to n⁻⁴, and so are these weights.
    zeros = bessel[:_NEAR_THE_END]
    alpha = zeros / rho
    correction = 1 / 12 + alpha**2 / 60
    at_the_end = np.sin(alpha) / (
        rho * zeros * scipy.special.j1(zeros) ** 2 * (1 + correction / rho**2)
    )
    return np.sin(angles / 2) ** 2, np.append(at_the_end, 1 / derivative**2)


def _stieltjes(n: int, angles: Array) -> tuple[Array, Array]:
    """Evaluate P_n(cos θ) and its derivative by θ, from Stieltjes's series."""
    value, derivative = np.zeros((2, len(angles)))
    twice_sine, cotangent = 2 * np.sin(angles), 1 / np.tan(angles)
    # The first term has Γ(n + 1)/Γ(n + 3/2), by its series in 1/(n + 3/4).
    z = n + 0.75
    term = 2 / np.sqrt(np.pi * z * twice_sine) * (1 - 1 / (64 * z**2) + 21 / (8192 * z**4))
    for m in range(_TERMS):
        phase = (n + m + 0.5) * angles - (m + 0.5) * np.pi / 2
        cosine = np.cos(phase)
        value += term * cosine
        derivative -= term * ((n + m + 0.5) * np.sin(phase) + (m + 0.5) * cotangent * cosine)
        term = term * (m + 0.5) ** 2 / ((m + 1) * (n + m + 1.5) * twice_sine)
    return value, derivative
