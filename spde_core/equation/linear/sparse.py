"""A linear part that is a pair of matrices, whose functions are taken by solves."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, reduce
from operator import and_
from typing import Any

import numpy as np

from spde_core import limits
from spde_core.arrays import Array, MaybeComplex
from spde_core.equation.linear.base import Kick, LinearPart, Norms, Propagator
from spde_core.equation.linear.enclosures import sizes_by_component
from spde_core.equation.linear.pencil import Pencil, Resolvent
from spde_core.equation.linear.rational import Analytic, Stage, Stages, staged
from spde_core.equation.linear.series import ResolventSeries, length_of, values_of
from spde_core.spaces.rule_errors import random_signs

_SAME_LENGTH = 2**34
"""Equal steps differ by rounding. Those within one part in so many share a factorisation."""
_BYTES_PER_ENTRY = 12
_CHECKED_SERIES = 3


class SparsePair(LinearPart):
    """−A = M⁻¹S for the matrices of a pencil. Its factors are `Staged`.

    `spectral_bounds` gives a surrogate whose eigenvalues have the same range.
    """

    takes_solves = True

    def __init__(self, pencil: Pencil, spectral_bounds: Callable[[], LinearPart]) -> None:
        self._pencil, self._spectral_bounds = pencil, cache(spectral_bounds)
        self.factor_size = pencil.rows
        self._lengths: dict[int, float] = {}
        self._solvers: dict[complex, Resolvent] = {}
        self._series = ResolventSeries(pencil, self._resolved, lambda: self.spectrum)

    @property
    def spectrum(self) -> MaybeComplex:
        """Some of the eigenvalues, the extreme ones among them."""
        return self._spectral_bounds().spectrum

    @property
    def decay_rates(self) -> Array:
        raise NotImplementedError("its rows are no modes")

    @property
    def why_no_theorem(self) -> str | None:
        return self._spectral_bounds().why_no_theorem

    def factor(self, function: Callable[[Array], Array], length: float) -> Any:
        return staged(function, length and self._snapped(length))

    def _snapped(self, length: float) -> float:
        return self._lengths.setdefault(round(math.log(length) * _SAME_LENGTH), length)

    def running_product(self, integrator: Propagator, length: float) -> Any:
        return self.factor(integrator.propagator, length)

    def times(self, first: Any, second: Any) -> Any:
        return first * second

    def apply(self, factor: Any, state: Array) -> Array:
        """Return factor·state by the compiled solver, which `residual` holds to the matrices."""
        return self._sum([(factor, state)])

    def advance(self, state: Array, propagator: Any, kicks: Sequence[Kick]) -> None:
        terms = [(kick.gain, kick.on_all(len(state))) for kick in kicks]
        state[:] = self._sum([(propagator, state), *terms])

    def norms(self, iotas: Array) -> Norms:
        """Return the products for ι = 0 and ι = 1/2, which need only the two matrices."""

        def products(first: Array, second: Array) -> Array:
            left, right = self._pencil.unknowns(first), self._pencil.unknowns(second)
            loads = (
                self._pencil.load(right) if iota else self._pencil.by_mass(right) for iota in iotas
            )
            return np.array([np.einsum("rp,rp->p", left, load) for load in loads])

        largest = abs(self.spectrum).max() ** (2 * iotas) if iotas.any() else np.ones(len(iotas))
        return Norms(products, lambda sums: sums, largest)

    def residual(self, length: float) -> float:
        """Check the solvers against the matrices, and the latest series against the solvers."""
        x = self._pencil.unknowns(random_signs(self.factor_size, 8, 0))
        of_mass = abs(self._pencil.from_load(self._pencil.by_mass(x)) - x).max()
        latest = self._series.latest[:_CHECKED_SERIES]
        poles = {self._series.pole(product) for product in latest} or {self._snapped(length)}
        of_resolvents = [self._residual_of_the_resolvent(pole, x) for pole in poles]
        of_series = [self._residual_of_a_series(product, x) for product in latest]
        return float(np.max([of_mass, *of_resolvents, *of_series]))

    def _residual_of_the_resolvent(self, pole: float, x: Array) -> float:
        y = self._resolved(pole, x)
        parts = self._pencil.by_mass(y), pole * self._pencil.load(y), -self._pencil.by_mass(x)
        return float(abs(np.sum(parts, axis=0)).max() / max(abs(part).max() for part in parts))

    def _residual_of_a_series(self, product: Counter[Analytic], x: Array) -> float:
        """Check that the series of (f + 1)·w² gives what two plain solves make of f·x + x.

        The two sides have different coefficients, and agree only if both series are right.
        """
        pole, length = self._series.pole(product), length_of(product)

        def with_two_solves(z: MaybeComplex) -> MaybeComplex:
            return (values_of(product, z / length) + 1) / (1 + pole / length * z) ** 2

        plain = self._series.summed([(product, x)]) + x
        by_solves = self._resolved(pole, self._resolved(pole, plain))
        by_series = self._series.summed([(Counter([Analytic(with_two_solves, length)]), x)])
        misfits = sizes_by_component(self._pencil, by_series - by_solves)
        sizes = sizes_by_component(self._pencil, abs(plain) + abs(by_solves) + abs(x))
        return float((misfits / sizes).max())

    def _sum(self, terms: Sequence[tuple[Any, Array]]) -> Array:
        """Return Σ factor·values, and apply the rational stages that all share only once.

        The shared stages may hold just one pole of a conjugate pair, so the sum stays complex
        until they have acted.
        """
        shared, _ = _by_kind(reduce(and_, (factor.stages for factor, _ in terms)))
        by_product: dict[frozenset[tuple[Analytic, int]], MaybeComplex] = {}
        for factor, values in (*terms[1:], terms[0]):
            rational, analytic = _by_kind(factor.stages)
            part = self._staged(rational - shared, self._pencil.unknowns(values))
            part, key = _scaled(factor.scale, part), frozenset(analytic.items())
            by_product[key] = by_product[key] + part if key in by_product else part
        parts = [by_product.pop(frozenset())] if frozenset() in by_product else []
        if by_product:
            summands = [(Counter(dict(key)), part) for key, part in by_product.items()]
            parts.append(self._series.summed(summands))
        of_unknowns = np.ascontiguousarray(self._staged(shared, sum(parts[1:], parts[0])).real)

        def on_the_kernel() -> Array:
            return np.asarray(sum(factor.at_zero * values for factor, values in terms))

        return self._pencil.state(of_unknowns, on_the_kernel)

    def _staged(self, stages: Counter[Stage], values: MaybeComplex) -> MaybeComplex:
        """Apply the stages of a rational function, one after another."""
        for constant, slope, pole in stages.elements():
            if pole == 0:
                image = self._pencil.from_load(self._pencil.load(values))
                values = constant * values + slope * image
            elif slope == 0:
                values = self._resolved(pole, values)
            else:
                share = slope / pole
                values = share * values + (constant - share) * self._resolved(pole, values)
        return values

    def _resolved(self, pole: complex, values: MaybeComplex) -> MaybeComplex:
        """Return (1 − pole·A)⁻¹·values."""
        known = self._solvers.pop(pole, None)  # put back at the end, as the latest used
        resolvent = self._solvers[pole] = known or self._factorised(pole)
        return resolvent.apply(values)

    def _factorised(self, pole: complex) -> Resolvent:
        self._drop_the_oldest_solvers()
        return self._pencil.resolvent(pole)

    def _drop_the_oldest_solvers(self) -> None:
        solvers = self._solvers
        while len(solvers) > 1:
            entries = sum(solver.entries for solver in solvers.values())
            if _BYTES_PER_ENTRY * entries <= limits.FACTOR_BYTES:
                return
            del solvers[next(iter(solvers))]


def _by_kind(stages: Stages) -> tuple[Counter[Stage], Counter[Analytic]]:
    """Part the rational stages from the others."""
    rational, analytic = Counter[Stage](), Counter[Analytic]()
    for stage, power in stages.items():
        if isinstance(stage, Stage):
            rational[stage] = power
        else:
            analytic[stage] = power
    return rational, analytic


def _scaled(scale: float, values: MaybeComplex) -> MaybeComplex:
    return values if scale == 1 else scale * values
