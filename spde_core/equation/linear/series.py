"""Functions of A that are not rational, as polynomials in one resolvent w = (1 − pole·A)⁻¹.

The polynomial is fitted to the function on a region around the spectrum, and then tried on A
itself. So it depends on no path and on no unit, and one real factorisation serves all functions of
steps of about the same length. Each degree costs one solve.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import islice, tee
from typing import NamedTuple

import numpy as np

from spde_core import limits
from spde_core.arrays import Array, MaybeComplex
from spde_core.equation.linear.enclosures import enclosures, probes, sizes_by_component
from spde_core.equation.linear.fitting import Polynomial, Region
from spde_core.equation.linear.leja import NewtonTerm, basis_images, summed
from spde_core.equation.linear.pencil import Pencil
from spde_core.equation.linear.rational import Analytic
from spde_core.errors import InputError

_KEPT_SERIES = 128
_MARGIN_OF_A_REGION = 1.2

Resolve = Callable[[float, Array], Array]
"""The map from a pole and some values to (1 − pole·A)⁻¹·values."""


class _Series(NamedTuple):
    region: "_TriedRegion"
    pole: float
    """The pole in units of the region's length."""
    terms: list[NewtonTerm]


class ResolventSeries:
    """Applies products of `Analytic` stages for one pencil, and keeps the polynomials.

    `spectrum` gives some eigenvalues of −A, the extreme ones among them.
    """

    def __init__(
        self, pencil: Pencil, resolve: Resolve, spectrum: Callable[[], MaybeComplex]
    ) -> None:
        self._pencil, self._resolve, self._spectrum = pencil, resolve, spectrum
        self._regions: dict[float, Iterator[_TriedRegion]] = {}
        self.latest: list[Counter[Analytic]] = []
        """The products of the latest sum."""

    def summed(self, summands: Sequence[tuple[Counter[Analytic], Array]]) -> Array:
        """Return Σ product·values. Products with the same region and pole share their solves."""
        self.latest = [product for product, _ in summands]
        kind = np.result_type(*(values for _, values in summands))
        by_basis = defaultdict(list)
        for product, values in summands:
            region, pole, terms = self._series(product)
            # The two parts of a complex number count as two paths.
            by_basis[region, pole].append((terms, np.ascontiguousarray(values, kind).view(float)))
        parts = [
            summed(region.resolvent(pole), polynomials)
            for (region, pole), polynomials in by_basis.items()
        ]
        return sum(parts[1:], parts[0]).view(kind)

    def pole(self, product: Counter[Analytic]) -> float:
        """Return the pole of the resolvent in which a product is expanded."""
        region, pole, _ = self._series(product)
        return region.length * pole

    def solves(self, product: Counter[Analytic]) -> int:
        """Count the solves that a product takes."""
        return len(self._series(product).terms) - 1

    def _series(self, product: Counter[Analytic]) -> _Series:
        length, refusal = length_of(product), None
        for region in self._regions_for(2.0 ** round(math.log2(length))):
            if region.turns * length / region.length > 1.1 * limits.TURNS:
                raise too_many_turns(region.turns * length / region.length)
            growth = -region.points.real.min() * length / region.length
            if growth > _MARGIN_OF_A_REGION * limits.GROWTH and not self._pencil.is_symmetric:
                refusal = refusal or too_much_growth(growth)
                continue
            values = values_of(product, region.points / region.length)
            if series := region.series(values.astype(complex).tobytes()):
                return series
        raise refusal or not_approximable(length)

    def _regions_for(self, length: float) -> Iterator["_TriedRegion"]:
        """Iterate over the regions for a power of two. Each is made when it is first reached."""
        if length not in self._regions:
            resolvent = partial(self._resolve, length / 16)
            self._regions[length] = (
                _TriedRegion(corners, length, self._pencil, self._resolve)
                for corners in enclosures(self._pencil, resolvent, length, self._spectrum)
            )
        self._regions[length], regions = tee(self._regions[length])
        return regions


def length_of(product: Counter[Analytic]) -> float:
    """Return the time that the steps of a product take together."""
    return sum(stage.length * power for stage, power in product.items())


def values_of(product: Counter[Analytic], rates: MaybeComplex) -> MaybeComplex:
    """Evaluate a product where −A has these values."""
    values = np.ones_like(rates)
    with np.errstate(all="ignore"):
        for stage, power in product.items():
            values = values * stage.function(stage.length * rates) ** power
    return values


def not_approximable(length: float) -> InputError:
    """Return the refusal of a function that no series follows for a step of this length."""
    return InputError(
        "integrator",
        f"sparse solves cannot take its function of z = −Δτ·A accurately at Δτ = {length:.3g}. "
        "Take more steps, or use a rational one, as crank-nicolson does. A function of your own "
        "must be smooth around A's spectrum, and real on the real line.",
        code="not-approximable",
    )


def too_much_growth(exponent: float) -> InputError:
    """Return the refusal of a step in which a passing growth would magnify a series' error."""
    return InputError(
        "integrator",
        f"A can magnify a function by about e^{exponent:.0f} within one step, and the error of an "
        "exponential by solves grows with that, even if the solution does not. Take at least "
        f"{math.ceil(exponent / limits.GROWTH):,} times the steps.",
        code="too-much-growth",
    )


def too_many_turns(turns: float) -> InputError:
    """Return the refusal of a step in which a mode oscillates too often."""
    return InputError(
        "integrator",
        f"a mode turns by about {turns:,.0f} radians in one step, and an exponential by sparse "
        f"solves needs about one for each, past the limit of {limits.TURNS:,}. Take at least "
        f"{math.ceil(turns / limits.TURNS):,} times the steps, or use crank-nicolson or midpoint.",
        code="too-many-turns",
    )


class _TriedRegion(Region):
    """A region for z = −length·A, which keeps the polynomials that hold for A itself."""

    def __init__(
        self, corners: MaybeComplex, length: float, pencil: Pencil, resolve: Resolve
    ) -> None:
        super().__init__(corners)
        self.length, self._pencil, self._resolve = length, pencil, resolve
        self._sound_degrees: dict[float, int] = {}
        self.series = lru_cache(maxsize=_KEPT_SERIES)(self._tried)
        """The series for a function's complex values at the `points`, or None."""

    def resolvent(self, pole: float) -> Callable[[Array], Array]:
        return partial(self._resolve, self.length * pole)

    def _tried(self, packed: bytes) -> _Series | None:
        polynomial = self.fitted(np.frombuffer(packed, dtype=complex))
        return _Series(self, *polynomial) if polynomial and self._holds_for_a(polynomial) else None

    def _holds_for_a(self, series: Polynomial) -> bool:
        """Try whether the basis stays small on A, well past the degree that is used.

        The error is the tail of the series, and so is small with its basis. That grows
        exponentially if A reaches out of the region. A defective A lets it grow as a power.
        Each pair of components is compared with itself, so that their units cancel.
        """
        degree, pencil = len(series.terms), self._pencil
        if degree <= self._sound_degrees.get(series.pole, 0):
            return True
        resolvent, tried = self.resolvent(series.pole), degree + min(max(degree, 8), 40)
        terms = islice(self.terms(series.pole, np.zeros_like(self.points)), tried)
        columns = probes(pencil, resolvent)
        with np.errstate(all="ignore"):
            images = basis_images(terms, resolvent, columns)
            sizes = np.array([sizes_by_component(pencil, image) for image in images])
        early = np.maximum(
            sizes[: len(pencil.components) + 2].max(axis=0), sizes_by_component(pencil, columns)
        )
        if not (sizes.max(axis=0) <= 30 * tried * early).all():
            return False
        self._sound_degrees[series.pole] = degree
        return True
