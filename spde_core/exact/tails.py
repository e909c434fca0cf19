"""Sums over infinitely many modes: what the modes past J add to the errors."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
import scipy

from spde_core import conventions
from spde_core.arrays import Array, Indices
from spde_core.equation.equation import Equation
from spde_core.equation.fields.projection import is_local
from spde_core.errors import InputError, NoExactValueError
from spde_core.exact.time_integrals import NoiseInTime
from spde_core.formulas.sequences import ModeSequence
from spde_core.scheme.integrators.base import phi_1
from spde_core.spaces.quadrature.rules import gauss
from spde_core.spaces.sizes import Size

_SUMMED_MODES = 2**20
_PROJECTED_MODES = 2048
_SLOWEST_DECAY = 0.995
_SETTLED = 1e-4
_FAR_DOUBLINGS = 150
_WITHOUT_A_TABLE, _TABLE = 256, 4096
_IN_THE_CACHE = 2**13


class Tail(NamedTuple):
    """A part of the squared errors and its uncertainty, each as (final, integrated)."""

    value: Array
    uncertainty: Array


def extrapolated_sum(terms: Array, first: int) -> tuple[float, float]:
    """Return Σ terms[first:] continued to infinity, and its error. Both are inf if it diverges.

    Under a power law the sums over doubling blocks are geometric. The estimate is the change from
    extrapolating at half as many terms.
    """
    estimates = [
        terms[first:stop].sum()
        + _geometric_rest(terms[stop // 4 : stop // 2].sum(), terms[stop // 2 : stop].sum())
        for stop in (len(terms), len(terms) // 2)
    ]
    if not np.isfinite(estimates).all():
        return np.inf, np.inf
    return float(estimates[0]), float(abs(estimates[0] - estimates[1]))


def looks_summable(equation: Equation, iota: float) -> bool:
    """Tell whether Σ λ_ℓ^{2ι} q_ℓ seems to converge. At ι = 0 that makes Q trace class."""
    if (
        equation.noise.covariance.length
        or equation.domain.mode_count
        or equation.noise.has_own_modes
    ):
        return True
    equation = copy(equation)
    equation.operator = equation.operator.with_conditions_of(equation.noise.field).or_laplacian
    try:
        eigenvalues = _eigenvalues(equation, 2**16)
        series = _Series(
            equation, equation.noise.covariance, partial(_powers, 2 * iota), eigenvalues
        )
        return bool(np.isfinite(series.without(np.arange(0)).value).all())
    except InputError:
        return False


def has_infinite_variance(equation: Equation, sobolev: float) -> bool:
    """Tell whether Σ q_ℓ μ_ℓ^s / λ_ℓ diverges, so that no solution has a norm of the order s.

    The terms are taken far out in the spectrum, where sums over doubling blocks are geometric.
    """
    noise, operator = equation.noise, equation.operator.with_conditions_of(equation.noise.field)
    domain = operator.domain
    has_an_end = noise.most_levels or noise.covariance.length or domain.mode_count
    may_smooth = not all(term.is_pointwise and is_local(term.tree) for term in equation.drift.terms)
    if has_an_end or may_smooth or noise.has_own_modes or not operator.has_eigenvalues:
        return False
    index = (2.0 ** np.array([[60], [61]]) * (1 + np.arange(64) / 64)).ravel()
    try:
        with np.errstate(all="ignore"):
            variables = operator.far_modes(index)
            terms = noise.covariance.at(variables) * domain.far_spectrum(index)[0] ** sobolev
            terms = terms * index / np.maximum(variables["lam"], 1 / equation.end_time)
    except InputError:
        return False
    earlier, later = terms.reshape(2, -1).sum(axis=1)
    return bool(later > _SLOWEST_DECAY * earlier)


def tail(equation: Equation, modes: Indices, of_noise_alone: bool = False) -> Tail:
    """Return E‖X(T) − P X(T)‖² and its integral over time, where P keeps these modes.

    The noise counts only if it is diagonal.
    """
    J = int(modes[-1]) + 1
    count = equation.domain.mode_count or max(_SUMMED_MODES, 4 * J)
    eigenvalues, of_noise, of_initial = _series_of(equation, count)
    all_series = [of_noise] if of_noise_alone else [of_noise, of_initial]
    value, uncertainty = np.zeros((2, 2))
    if not of_noise_alone and not of_initial and equation.initial.is_integrated:
        projected = max(_PROJECTED_MODES, J + min(J, conventions.LISTED_MODES))
        squares = equation.initial.coefficients(Size(projected)) ** 2
        factors = _decays(equation.end_time, eigenvalues[: projected + 1])
        # Parseval gives the mass of the rest, which decays no slower than its first mode.
        rest = max(0.0, equation.initial.squared_norm(Size(projected)) - squares.sum())
        uncertainty += rest * factors[:, -1] / 2
        squares[modes] = 0
        value += factors[:, :-1] @ squares + uncertainty

    for series in filter(None, all_series):
        sums, errors = series.without(modes)
        if not np.isfinite(sums).all():
            raise NoExactValueError(
                series.sequence.key,
                "the sum of E X_j(t)² over all modes diverges, so the errors are infinite. "
                f"Let `{series.sequence.key}` decay faster.",
                code="divergent",
            )
        value, uncertainty = value + sums, uncertainty + errors
    return Tail(value, uncertainty)


def noise_by_mode(equation: Equation, count: int) -> Array:
    """Return the noise's part of the first modes at the end and over time, as (2, mode)."""
    unit = unit_variances(
        NoiseInTime(equation), equation.end_time, equation.operator.eigenvalues(Size(count))
    )
    return np.asarray(equation.noise.variances(Size(count)) * unit)


def initial_by_mode(equation: Equation) -> Array:
    """Return what the initial value gives its modes at the end and over time, as (2, mode)."""
    eigenvalues = _eigenvalues(
        equation, min(equation.domain.mode_count or _PROJECTED_MODES, _PROJECTED_MODES)
    )
    return np.asarray(
        equation.initial.coefficients(Size(len(eigenvalues))) ** 2
        * _decays(equation.end_time, eigenvalues)
    )


@dataclass(eq=False)
class _Series:
    """Σ weigh(λ) times the modes' variances or squared initial values, for each weight."""

    equation: Equation
    sequence: ModeSequence
    weigh: Callable[[Array], Array]
    eigenvalues: Array

    @np.errstate(all="ignore")
    def without(self, kept: Indices) -> Tail:
        """Sum over all modes but the `kept` ones."""
        terms, first = self._terms, int(kept.max(initial=-1)) + 1
        between = np.delete(terms[:, :first], kept[kept < terms.shape[1]], axis=1).sum(axis=1)
        if self.equation.domain.mode_count or self.sequence.length is not None:
            return Tail(between + terms[:, first:].sum(axis=1), np.zeros(len(terms)))
        sums, errors = np.array([extrapolated_sum(row, first) for row in terms]).T
        sums += between
        if np.isfinite(sums).all() and (errors <= _SETTLED * sums).all():
            return Tail(sums, errors)

        # The terms follow no power law yet, so go on as an integral over a smooth spectrum.
        rest, far_errors = self._integrated_rest
        far_sums = between + terms[:, first:].sum(axis=1) + rest
        # Where the integral diverges, so does the sum, however settled it looked.
        better = (far_errors < errors) | np.isinf(far_sums)
        return Tail(np.where(better, far_sums, sums), np.where(better, far_errors, errors))

    @property
    def _is_of_noise(self) -> bool:
        return self.sequence is self.equation.noise.covariance

    @cached_property
    def _terms(self) -> Array:
        equation, count = self.equation, len(self.eigenvalues)
        if self._is_of_noise:
            return equation.noise.variances(Size(count)) * self.weigh(self.eigenvalues)
        return equation.initial.coefficients(Size(count)) ** 2 * self.weigh(self.eigenvalues)

    @cached_property
    def _integrated_rest(self) -> Tail:
        """The sum past the last of the terms, as an integral over the spectrum."""
        (weights, count), blocks = self._terms.shape, []
        for order in (48, 31):
            unit = gauss(order, 1.0)
            index = (count / 2 + 0.5) * 2 ** (np.arange(_FAR_DOUBLINGS)[:, None] + unit.nodes)
            variables = self.equation.operator.far_modes(np.round(index.ravel()))
            sound = variables["lam"] < 1e250
            far = np.zeros((weights, index.size))
            if sound.any():
                values = np.broadcast_to(self.sequence.at(variables), index.size)[sound]
                given = values if self._is_of_noise else values**2
                far[:, sound] = given * self.weigh(variables["lam"][sound])
            blocks.append((far.reshape(-1, *index.shape) * index) @ unit.weights * np.log(2))
        rest, rougher = (
            sums[:, 1:].sum(axis=1) + [_geometric_rest(*row[-2:]) for row in sums]
            for sums in blocks
        )
        # The first block was also summed term by term, which shows how well the integral does.
        known = self._terms[:, count // 2 :].sum(axis=1)
        residual = abs(blocks[0][:, 0] - known) / np.where(known, known, 1)
        return Tail(rest, abs(rest - rougher) + residual * rest)


@lru_cache(maxsize=1)
def _series_of(equation: Equation, count: int) -> tuple[Array, _Series | None, _Series | None]:
    """Return the eigenvalues, and the series of the noise and of the initial value.

    They are kept for the last equation, since all its resolutions sum the same million terms.
    """
    eigenvalues, end = _eigenvalues(equation, count), equation.end_time
    of_noise = of_initial = None
    if equation.noise.is_diagonal:
        weigh = partial(unit_variances, NoiseInTime(equation), end)
        of_noise = _Series(equation, equation.noise.covariance, weigh, eigenvalues)
    if sequence := equation.initial.sequence:
        of_initial = _Series(equation, sequence, partial(_decays, end), eigenvalues)
    return eigenvalues, of_noise, of_initial


def _geometric_rest(earlier: float, later: float) -> float:
    if later > _SLOWEST_DECAY * earlier:
        return np.inf
    return later * (later / (earlier - later)) if later else 0.0


def _eigenvalues(equation: Equation, count: int) -> Array:
    """Return as many of the first eigenvalues as stay finite. Those of 2^l soon overflow."""
    while True:
        try:
            values = equation.operator.eigenvalues(Size(count))
            if values[-1] < 1e300:
                return values
        except InputError:
            if count <= 16:
                raise
        count //= 2


def _powers(exponent: float, eigenvalues: Array) -> Array:
    return np.asarray(eigenvalues[None] ** exponent)


def _decays(end: float, eigenvalues: Array) -> Array:
    z = 2 * eigenvalues * end
    return np.array([np.exp(-z), end * phi_1(z)])


def unit_variances(noise: NoiseInTime, end: float, eigenvalues: Array) -> Array:
    """Return Var X_j(T) and ∫ Var X_j(t) dt, where q_j = 1."""
    if not noise.g.names or len(eigenvalues) <= _TABLE:
        pieces = np.array_split(eigenvalues, 1 + len(eigenvalues) // _IN_THE_CACHE)
        return np.hstack([noise.integrals(some, 0, end)[1:3] for some in pieces])
    # The integrals are smooth in log λ, so a table serves a million modes.
    direct = max(_WITHOUT_A_TABLE, 1 + int(np.flatnonzero(eigenvalues <= 0).max(initial=0)))
    first = np.array(noise.integrals(eigenvalues[:direct], 0, end)[1:3])
    if len(rest := eigenvalues[direct:]) == 0:
        return first
    logs = np.linspace(np.log(rest.min()), np.log(rest.max()) + 1e-3, _TABLE)
    table = np.exp(logs) * np.array(noise.integrals(np.exp(logs), 0, end)[1:3])
    interpolated: Array = scipy.interpolate.CubicSpline(logs, table, axis=1)(np.log(rest))
    return np.hstack([first, np.maximum(0.0, interpolated) / rest])
