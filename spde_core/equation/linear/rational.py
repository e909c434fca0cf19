"""Functions of A as products of stages. Each stage of a rational function is one sparse solve."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import product, zip_longest
from typing import NamedTuple, cast

import numpy as np
from numpy.polynomial.polynomial import polyroots, polyval

from spde_core.arrays import Array, MaybeComplex

_HIGHEST_DEGREE = 4
_Z_FITTED = np.geomspace(0.11, 9.1, 24)
_Z_CHECKED = np.append(_Z_FITTED, [0, 1.3e-3, 31.7, 1.1e3, 1.7e5])
_TOLERANCE = 1e-11


class Stage(NamedTuple):
    """The function (constant + slope·z)/(1 + pole·z) of z = −A."""

    constant: complex
    slope: complex
    pole: complex


class Analytic(NamedTuple):
    """The stage function(length·z) of z = −A, for a function that is not rational."""

    function: Callable[[MaybeComplex], MaybeComplex]
    length: float

    @property
    def constant(self) -> float:
        return float(np.real(self.function(np.zeros(1))[0]))


Stages = Counter[Stage | Analytic]


class Staged:
    """A number times a product of stages.

    It is both a factor and a running product, and multiplies as a diagonal factor's array does.
    """

    def __init__(self, scale: float = 1.0, stages: Stages | None = None) -> None:
        self.scale, self.stages = scale, stages or Counter()

    def __mul__(self, other: "Staged | float") -> "Staged":
        if isinstance(other, Staged):
            return Staged(self.scale * other.scale, self.stages + other.stages)
        return Staged(self.scale * other, self.stages)

    __rmul__ = times = __mul__

    def __abs__(self) -> Array:
        """Return its modulus on smooth functions, for which z is small."""
        return np.array(abs(self.scale))

    def copy(self) -> "Staged":
        return self

    value = copy

    def since(self, earlier: "Staged") -> "Staged":
        return Staged(self.scale / earlier.scale, self.stages - earlier.stages)

    def loss(self) -> None:
        return None

    @property
    def at_zero(self) -> float:
        constants = (stage.constant.real**power for stage, power in self.stages.items())
        return self.scale * math.prod(constants)


def staged(function: Callable[[MaybeComplex], MaybeComplex], length: float) -> Staged:
    """Return function(length·z)."""
    rational = as_rational(function)
    if rational is None:
        factor = Staged(1.0, Counter([Analytic(function, length)]))
    else:
        stages = cast(Iterable[Stage], rational.stages.elements())
        scaled = (
            Stage(constant, slope * length, pole * length) for constant, slope, pole in stages
        )
        factor = Staged(rational.scale, Counter(scaled))
    return factor if length else Staged(factor.at_zero)


def as_rational(function: Callable[[Array], Array]) -> Staged | None:
    """Recognise a real quotient of low degrees by its values. Return None for anything else."""
    with np.errstate(all="ignore"):
        values = np.broadcast_to(function(_Z_CHECKED), _Z_CHECKED.shape)
    if not np.isfinite(values).all() or np.iscomplexobj(values):
        return None
    return _from_values(values.astype(float).tobytes())


@lru_cache(maxsize=256)
def _from_values(packed: bytes) -> Staged | None:
    values = np.frombuffer(packed)
    if not values.any():
        return Staged(0.0)
    for degrees in sorted(product(range(_HIGHEST_DEGREE + 1), repeat=2), key=sum):
        fitted = _fitted_coefficients(values[: len(_Z_FITTED)], *degrees)
        # Rounding makes 1 and 1/2 exactly that, so that equal stages share their factors.
        rounded = fitted.round(11)
        candidates = [rounded, fitted] if abs(rounded - fitted).max() < 1e-12 else [fitted]
        for coefficients in candidates:
            p, q = coefficients[: degrees[0] + 1], np.append(1, coefficients[degrees[0] + 1 :])
            if _reproduces(p, q, values):
                return _in_stages(p, q)
    return None


def _fitted_coefficients(values: Array, degree_of_p: int, degree_of_q: int) -> Array:
    """Solve p − values·q = 0 by least squares with q(0) = 1. Return p's and then q's others."""
    powers = _Z_FITTED[:, None] ** np.arange(_HIGHEST_DEGREE + 1)
    system = np.hstack(
        [powers[:, : degree_of_p + 1], -values[:, None] * powers[:, 1 : degree_of_q + 1]]
    )
    row_norms = np.linalg.norm(system, axis=1)
    return np.asarray(np.linalg.lstsq(system / row_norms[:, None], values / row_norms)[0])


def _reproduces(p: Array, q: Array, values: Array) -> bool:
    with np.errstate(all="ignore"):
        quotients = polyval(_Z_CHECKED, p) / polyval(_Z_CHECKED, q)
    scales = abs(values) + 1e-3 * np.minimum(abs(values[: len(_Z_FITTED)]).max(), 1)
    return bool((abs(quotients - values) <= _TOLERANCE * scales).all())


def _in_stages(p: Array, q: Array) -> Staged:
    """Factorise p/q, and pair each linear factor of p with one of q."""
    order_at_zero = int(np.flatnonzero(abs(p) > 1e-13 * abs(p).max())[0])
    numerators = [(1.0, slope) for slope in _slopes_of_factors(p[order_at_zero:])]
    numerators += [(0.0, 1.0)] * order_at_zero
    stages = Stages()
    for numerator, pole in zip_longest(numerators, _slopes_of_factors(q)):
        constant, slope = numerator or (1.0, 0.0)
        stages[Stage(constant, slope, pole or 0.0)] += 1
    return Staged(float(p[order_at_zero]), stages)


def _slopes_of_factors(polynomial: Array) -> list[complex]:
    """Return each s of a polynomial's factors 1 + s·z, as a float where it is real."""
    slopes = [-1 / root for root in polyroots(polynomial).tolist()]
    return [slope if slope.imag else slope.real for slope in slopes]
