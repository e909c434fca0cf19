"""Rational functions of A as products of simple stages, each of which is one sparse solve."""

from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from itertools import product, zip_longest
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyroots, polyval

from spde_core.arrays import Array

_HIGHEST_DEGREE = 4
_FITTED = np.geomspace(0.11, 9.1, 24)
_CHECKED = np.append(_FITTED, [0, 1.3e-3, 31.7, 1.1e3, 1.7e5])
_WITHIN = 1e-11


class Stage(NamedTuple):
    """(constant + slope·z)/(1 + pole·z), for z = −A."""

    constant: complex
    slope: complex
    pole: complex


class Rational:
    """It multiplies as the array of a diagonal factor does."""

    def __init__(self, scale: float = 1.0, stages: Counter[Stage] | None = None) -> None:
        self.scale, self.stages = scale, stages or Counter()

    def __mul__(self, other: "Rational | float") -> "Rational":
        if isinstance(other, Rational):
            return Rational(self.scale * other.scale, self.stages + other.stages)
        return Rational(self.scale * other, self.stages)

    __rmul__ = times = __mul__

    def __abs__(self) -> Array:
        """Its size on the smooth functions."""
        return np.array(abs(self.scale))

    def copy(self) -> "Rational":
        return self

    value = copy

    def since(self, earlier: "Rational") -> "Rational":
        return Rational(self.scale / earlier.scale, self.stages - earlier.stages)

    def loss(self) -> None:
        return None

    @property
    def at_zero(self) -> float:
        return self.scale * all(own.constant for own in self.stages)

    def for_length(self, length: float) -> "Rational":
        """As a function of length·z."""
        if length == 0:
            return Rational(self.at_zero)
        stages = (Stage(a, b * length, c * length) for a, b, c in self.stages.elements())
        return Rational(self.scale, Counter(stages))


def as_rational(function: Callable[[Array], Array]) -> Rational | None:
    """From its values alone. None unless it is a real quotient of low degrees."""
    with np.errstate(all="ignore"):
        values = np.broadcast_to(function(_CHECKED), _CHECKED.shape)
    if not np.isfinite(values).all() or np.iscomplexobj(values):
        return None
    return _from_values(values.astype(float).tobytes())


@lru_cache(maxsize=256)
def _from_values(packed: bytes) -> Rational | None:
    values = np.frombuffer(packed)
    if not values.any():
        return Rational(0.0)
    for above, below in sorted(product(range(_HIGHEST_DEGREE + 1), repeat=2), key=sum):
        powers, fitted = _FITTED[:, None] ** np.arange(_HIGHEST_DEGREE + 1), values[: len(_FITTED)]
        system = np.hstack([powers[:, : above + 1], -fitted[:, None] * powers[:, 1 : below + 1]])
        rows = np.linalg.norm(system, axis=1)
        found = np.linalg.lstsq(system / rows[:, None], fitted / rows)[0]
        # So that 1 and 1/2 are exactly that, and equal stages share their factors.
        for own in (found.round(11), found):
            p, q = own[: above + 1], np.append(1, own[above + 1 :])
            with np.errstate(all="ignore"):
                ours = polyval(_CHECKED, p) / polyval(_CHECKED, q)
            sizes = abs(values) + 1e-3 * np.minimum(abs(fitted).max(), 1)
            if (abs(ours - values) <= _WITHIN * sizes).all() and (
                own is found or abs(own - found).max() < 1e-12
            ):
                return _in_stages(p, q)
    return None


def _in_stages(p: Array, q: Array) -> Rational:
    at_zero = int(np.flatnonzero(abs(p) > 1e-13 * abs(p).max())[0])
    zeros, poles = ([-1 / root for root in polyroots(own).tolist()] for own in (p[at_zero:], q))
    numerators = [(1.0, _plain(own)) for own in zeros] + [(0.0, 1.0)] * at_zero
    pairs = zip_longest(numerators, map(_plain, poles))
    filled = ((above or (1.0, 0.0), below or 0.0) for above, below in pairs)
    stages = (Stage(constant, slope, pole) for (constant, slope), pole in filled)
    return Rational(float(p[at_zero]), Counter(stages))


def _plain(number: complex) -> complex:
    return number if number.imag else number.real
