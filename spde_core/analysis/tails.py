"""Sums over infinitely many modes: what the modes past J add to the errors."""

from typing import NamedTuple

import numpy as np
import scipy

from spde_core.analysis.integrals import mean_decay, noise_integrals
from spde_core.arrays import Array
from spde_core.errors import InputError, NoExactValueError
from spde_core.model.equation import Equation
from spde_core.model.functions import ModeSequence

_SUMMED_MODES = 2**20
_PROJECTED_MODES = 2048
_SLOWEST_DECAY = 0.995


class Tail(NamedTuple):
    """Each is (final, integrated), in squared error."""

    value: Array
    uncertainty: Array


def extrapolated_sum(terms: Array, first: int) -> tuple[float, float]:
    """Σ terms[first:], continued to infinity, and an estimate of its error; inf if it diverges.

    Under a power law the sums over doubling blocks are geometric. The estimate is the change from
    extrapolating at half as many terms.
    """
    estimates = []
    for stop in (len(terms), len(terms) // 2):
        earlier, later = terms[stop // 4 : stop // 2].sum(), terms[stop // 2 : stop].sum()
        if later > _SLOWEST_DECAY * earlier:
            return np.inf, np.inf
        estimates.append(terms[first:stop].sum() + (later**2 / (earlier - later) if later else 0))
    return float(estimates[0]), float(abs(estimates[0] - estimates[1]))


def looks_summable(equation: Equation, iota: float) -> bool:
    """Whether Σ λ_ℓ^{2ι} q_ℓ seems to converge; at ι = 0, whether Q is trace class."""
    if equation.covariance.length is not None or equation.domain.mode_count is not None:
        return True
    try:
        eigenvalues = _eigenvalues(equation, 2**16)
        with np.errstate(all="ignore"):
            terms = eigenvalues ** (2 * iota) * equation.variances(len(eigenvalues))
            return bool(np.isfinite(extrapolated_sum(terms, 0)[0]))
    except InputError:
        return False


def tail(equation: Equation, J: int) -> Tail:
    """E‖X(T) − P_J X(T)‖² and its integral over time, for diagonal noise."""
    count = equation.domain.mode_count or _SUMMED_MODES
    eigenvalues, end = _eigenvalues(equation, count), equation.end_time
    count = len(eigenvalues)
    z = 2 * eigenvalues * end
    decays = np.array([np.exp(-z), end * mean_decay(z)])
    series = [("covariance", equation.variances(count) * _unit_variances(equation, eigenvalues))]
    value, uncertainty = np.zeros(2), np.zeros(2)

    if isinstance(equation.initial, ModeSequence):
        series.append(("initial", equation.initial_coefficients(count) ** 2 * decays))
    elif not equation.initial.is_zero:
        projected = max(_PROJECTED_MODES, 2 * J)
        squares = equation.initial_coefficients(projected) ** 2
        # Parseval gives the mass of the rest, which decays no slower than its first mode.
        rest = max(0.0, equation.space.squared_norm(equation.initial, projected) - squares.sum())
        uncertainty += rest * decays[:, projected] / 2
        value += decays[:, J:projected] @ squares[J:] + uncertainty

    for key, terms in series:
        if equation.domain.mode_count:
            value += terms[:, J:].sum(axis=1)
            continue
        sums, errors = np.array([extrapolated_sum(row, J) for row in terms]).T
        if not np.isfinite(sums).all():
            raise NoExactValueError(
                key,
                "the sum of E X_j(t)² over all modes diverges, so the errors are infinite. "
                f"Let `{key}` decay faster.",
            )
        value, uncertainty = value + sums, uncertainty + errors
    return Tail(value, uncertainty)


def _eigenvalues(equation: Equation, count: int) -> Array:
    """As many of the first eigenvalues as stay finite; 2^l, say, does not for long."""
    while True:
        try:
            values = equation.eigenvalues(count)
            if values[-1] < 1e300:
                return values
        except InputError:
            if count <= 16:
                raise
        count //= 2


def _unit_variances(equation: Equation, eigenvalues: Array) -> Array:
    """Var X_j(T) and ∫ Var X_j(t) dt, where q_j = 1."""
    end = equation.end_time
    if not equation.noise.names or eigenvalues[0] == eigenvalues[-1]:
        return np.array(noise_integrals(equation.noise, eigenvalues, 0, end, end)[1:])
    # The integrals are smooth in log λ, so a table serves a million modes.
    logs = np.linspace(np.log(eigenvalues[0]), np.log(eigenvalues[-1]), 4096)
    table = np.exp(logs) * np.array(noise_integrals(equation.noise, np.exp(logs), 0, end, end)[1:])
    interpolated: Array = scipy.interpolate.CubicSpline(logs, table, axis=1)(np.log(eigenvalues))
    return np.maximum(0.0, interpolated) / eigenvalues
