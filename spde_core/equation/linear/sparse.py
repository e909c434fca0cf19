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
from spde_core.equation.linear.pencil import Pencil, Resolvent
from spde_core.equation.linear.rational import Stage, as_rational
from spde_core.errors import InputError
from spde_core.spaces.rule_errors import random_signs

_SAME_LENGTH = 2**34
"""Equal steps differ by rounding. Those within one part in so many share a factorisation."""
_BYTES_PER_ENTRY = 12


class SparsePair(LinearPart):
    """−A = M⁻¹S for the matrices of a pencil. Its factors are `Rational`.

    `spectral_bounds` gives a surrogate whose eigenvalues have the same range.
    """

    def __init__(self, pencil: Pencil, spectral_bounds: Callable[[], LinearPart]) -> None:
        self._pencil, self._spectral_bounds = pencil, cache(spectral_bounds)
        self.factor_size = pencil.rows
        self._lengths: dict[int, float] = {}
        self._solvers: dict[complex, Resolvent] = {}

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
        if (rational := as_rational(function)) is None:
            raise InputError(
                "integrator",
                "a function of A that is not rational needs all eigenpairs of the mesh, which can "
                f"be had for up to {limits.EIGENPAIRS:,} unknowns. Use one such as 1/(1 + z).",
            )
        if length:
            length = self._lengths.setdefault(round(math.log(length) * _SAME_LENGTH), length)
        return rational.for_length(length)

    def running_product(self, integrator: Propagator, length: float) -> Any:
        return self.factor(integrator.propagator, length)

    def times(self, first: Any, second: Any) -> Any:
        return first * second

    def apply(self, factor: Any, state: Array) -> Array:
        """Return factor·state by the compiled solver, which `residual` holds to the matrices."""
        return self._sum([(factor, state)])

    def advance(self, state: Array, propagator: Any, kicks: Sequence[Kick]) -> None:
        state[:] = self._sum([(propagator, state), *((kick.gain, kick.values) for kick in kicks)])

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
        """Check that the resolvent inverts 1 + z, and that the solver for M inverts M."""
        x = self._pencil.unknowns(random_signs(self.factor_size, 8, 0))
        y = self._staged(self.factor(lambda z: 1 / (1 + z), length).stages, x).real
        parts = self._pencil.by_mass(y), length * self._pencil.load(y), -self._pencil.by_mass(x)
        of_resolvent = abs(np.sum(parts, axis=0)).max() / max(abs(part).max() for part in parts)
        return float(
            np.max([of_resolvent, abs(self._pencil.from_load(self._pencil.by_mass(x)) - x).max()])
        )

    def _sum(self, terms: Sequence[tuple[Any, Array]]) -> Array:
        """Return Σ factor·values, and apply the stages that all factors share only once.

        The shared stages may hold just one pole of a conjugate pair, so the sum stays complex
        until they have acted.
        """
        shared = reduce(and_, (factor.stages for factor, _ in terms))
        total: Any = sum(
            _scaled(
                factor.scale, self._staged(factor.stages - shared, self._pencil.unknowns(values))
            )
            for factor, values in (*terms[1:], terms[0])
        )
        of_unknowns = np.ascontiguousarray(self._staged(shared, total).real)

        def on_the_kernel() -> Array:
            return np.asarray(sum(factor.at_zero * values for factor, values in terms))

        return self._pencil.state(of_unknowns, on_the_kernel)

    def _staged(self, stages: Counter[Stage], values: MaybeComplex) -> MaybeComplex:
        """Apply the stages of a rational function, one after another."""
        for constant, slope, pole in stages.elements():
            if pole == 0:
                values = constant * values + slope * self._pencil.from_load(
                    self._pencil.load(values)
                )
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


def _scaled(scale: float, values: MaybeComplex) -> MaybeComplex:
    return values if scale == 1 else scale * values
