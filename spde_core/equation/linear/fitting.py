"""The shortest polynomial in w = 1/(1 + pole·z) that follows a function on a region of z."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from spde_core.arrays import MaybeComplex
from spde_core.equation.linear.enclosures import boundary_points
from spde_core.equation.linear.leja import NewtonTerm, newton_terms

TOLERANCE = 1e-12
"""The error of a polynomial, as a share of the function's largest modulus on the region."""
_TOLERANCE_OF_NOISY_VALUES = 1e-10
"""A formula that cancels, or a phase of thousands, has rounding errors above the tolerance."""
USUAL_DEGREE = 32
"""About the degree that e^{−z} needs on the whole positive line."""
_SPARE_DEGREES = 400
_NEGLIGIBLE_DECAY = 28.0


class Polynomial(NamedTuple):
    pole: float
    terms: list[NewtonTerm]


def turns_of(z: MaybeComplex) -> float:
    """Return the largest angle by which e^{−z} turns at those points where it is not negligible."""
    return float(abs(z.imag[z.real < _NEGLIGIBLE_DECAY]).max(initial=0))


class Region:
    """A convex region of z, given by the corners of its upper half."""

    def __init__(self, corners: MaybeComplex) -> None:
        self._corners = corners
        self.turns = turns_of(boundary_points(corners, _SPARE_DEGREES))
        self._most_degrees = _SPARE_DEGREES + math.ceil(3 * self.turns)

    @cached_property
    def points(self) -> MaybeComplex:
        """The points of its edge at which a function is needed."""
        return boundary_points(self._corners, 2 * self._most_degrees)

    def fitted(self, values: MaybeComplex) -> Polynomial | None:
        """Return the polynomial for a function's values at the points, or None if there is none."""
        if not np.isfinite(values).all():
            return None
        if abs(values.imag[self.points.imag == 0]).max() > TOLERANCE * abs(values).max():
            return None
        if np.isrealobj(self.points):
            values = values.real
        polynomial = None
        if usual := self._exponential:
            polynomial = self._shortest([usual.pole], values, 2 * len(usual.terms) + 16)
        return polynomial or self._shortest(self._poles, values, self._most_degrees)

    @cached_property
    def _exponential(self) -> Polynomial | None:
        """The polynomial of e^{−z}, whose pole other functions share unless it suits them badly."""
        with np.errstate(over="ignore"):
            return self._shortest(self._poles, np.exp(-self.points), self._most_degrees)

    @cached_property
    def _poles(self) -> list[float]:
        """The poles to try. They are powers of two, so that steps of other lengths share them."""
        radius, growth = abs(self._corners).max(), -self._corners.real.min()
        largest = 1 / max(2, 2 * growth, self.turns / 2)
        # Below this, the resolvent differs too little from 1 to keep its digits.
        least = 1 / (8 * radius)
        wanted = [largest / 2**octave for octave in range(6)]
        # These suit a function that is singular at infinity, or that oscillates up to there.
        wanted += [min(largest, radius**-0.5), min(largest, 2 / radius)]
        return sorted({2.0 ** math.floor(math.log2(max(pole, least))) for pole in wanted})

    def terms(self, pole: float, values: MaybeComplex) -> Iterator[NewtonTerm]:
        """Yield the terms of ever higher degrees, for a function's values at the points."""
        return newton_terms(1 / (1 + pole * self.points), values)

    def _shortest(self, poles: list[float], values: MaybeComplex, most: int) -> Polynomial | None:
        """Raise the degree for all poles at once, until one of them meets the tolerance."""
        size = abs(values).max()
        sources = {pole: self.terms(pole, values) for pole in poles}
        taken: dict[float, list[NewtonTerm]] = {pole: [] for pole in poles}
        best_error, best_pole, best_degree = _TOLERANCE_OF_NOISY_VALUES * size, None, most
        with np.errstate(all="ignore"):
            for degree in count():
                for pole, source in sources.items():
                    taken[pole].append(term := next(source))
                    if term.error <= TOLERANCE * size < math.inf:
                        return Polynomial(pole, taken[pole])
                    if term.error < 0.9 * best_error:
                        best_error, best_pole, best_degree = term.error, pole, degree
                if degree >= min(most, best_degree + 16 + best_degree // 8):
                    break
        if best_pole is None:
            return None
        return Polynomial(best_pole, taken[best_pole][: best_degree + 1])
