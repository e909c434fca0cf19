"""A linear part that is a polynomial in M⁻¹K, for a sparse pair of matrices."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from operator import and_
from typing import Any

import numpy as np
import scipy

from spde_core import limits
from spde_core.arrays import Array, MaybeComplex, by_blocks, padded
from spde_core.equation.linear.base import Kick, LinearPart, Norms, Propagator
from spde_core.equation.linear.rational import Stage, as_rational
from spde_core.errors import InputError
from spde_core.kernels import fastest
from spde_core.kernels.gathering import sparse_product
from spde_core.kernels.sparse_solves import SparseSolver
from spde_core.spaces.base import Matrices
from spde_core.spaces.rule_errors import random_signs

_SAME_LENGTH = 2**34
"""Equal steps differ by rounding. Those within one part in so many share a factorisation."""
_BYTES_PER_ENTRY = 12


class SparsePair(LinearPart):
    """−A = Σ_p polynomial[p] ⊗ (M⁻¹K)^p, with a matrix over the components for each power.

    Its factors are `Rational`, and each component has `size` rows. `spectral_bounds` gives the same
    operator on a surrogate whose eigenvalues have the same range.
    """

    def __init__(
        self,
        matrices: Matrices,
        size: int,
        polynomial: Array,
        spectral_bounds: Callable[[], LinearPart],
    ) -> None:
        self._matrices, self._size, self._polynomial = matrices, size, polynomial
        self._components, self._spectral_bounds = polynomial.shape[1], cache(spectral_bounds)
        self.factor_size = size * self._components
        self._lengths: dict[int, float] = {}
        self._solvers: dict[complex, SparseSolver] = {}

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
            left, right = self._unknowns(first), self._unknowns(second)
            loads = (self._load(right) if iota else self._by_mass(right) for iota in iotas)
            return np.array([np.einsum("rp,rp->p", left, load) for load in loads])

        largest = abs(self.spectrum).max() ** (2 * iotas) if iotas.any() else np.ones(len(iotas))
        return Norms(products, lambda sums: sums, largest)

    def residual(self, length: float) -> float:
        """Check that the resolvent inverts 1 + z, and that the solver for M inverts M."""
        x = self._unknowns(random_signs(self.factor_size, 8, 0))
        y = self._staged(self.factor(lambda z: 1 / (1 + z), length).stages, x).real
        parts = self._by_mass(y), length * self._load(y), -self._by_mass(x)
        of_resolvent = abs(np.sum(parts, axis=0)).max() / max(abs(part).max() for part in parts)
        return float(np.max([of_resolvent, abs(self._from_load(self._by_mass(x)) - x).max()]))

    def _sum(self, terms: Sequence[tuple[Any, Array]]) -> Array:
        """Return Σ factor·values, and apply the stages that all factors share only once.

        The shared stages may hold just one pole of a conjugate pair, so the sum stays complex
        until they have acted.
        """
        shared = reduce(and_, (factor.stages for factor, _ in terms))
        total: Any = sum(
            _scaled(factor.scale, self._staged(factor.stages - shared, self._unknowns(values)))
            for factor, values in (*terms[1:], terms[0])
        )
        of_unknowns = np.ascontiguousarray(self._staged(shared, total).real)
        if self._size == self._matrices.unknowns:
            return of_unknowns
        whole = np.asarray(sum(factor.at_zero * values for factor, values in terms))
        by_component = whole.reshape(self._components, self._size, -1)
        by_component[:, : self._matrices.unknowns] = np.split(of_unknowns, self._components)
        return whole

    def _unknowns(self, state: Array) -> Array:
        """Drop the rows of the liftings, on which A is 0."""
        by_component = state.reshape(self._components, self._size, -1)
        return by_component[:, : self._matrices.unknowns].reshape(-1, state.shape[1])

    def _staged(self, stages: Counter[Stage], values: MaybeComplex) -> MaybeComplex:
        """Apply the stages of a rational function, one after another."""
        for constant, slope, pole in stages.elements():
            if pole == 0:
                values = constant * values + slope * self._from_load(self._load(values))
            elif slope == 0:
                values = self._resolved(pole, values)
            else:
                share = slope / pole
                values = share * values + (constant - share) * self._resolved(pole, values)
        return values

    def _by_mass(self, values: MaybeComplex) -> MaybeComplex:
        return self._by_component(partial(fastest(sparse_product), self._matrices.mass), values)

    def _by_stiffness(self, values: MaybeComplex) -> MaybeComplex:
        blocks = np.split(np.ascontiguousarray(values).view(float), self._components)
        products = list(map(fastest(sparse_product), self._stiffnesses(), blocks))
        return (products[0] if len(products) == 1 else np.vstack(products)).view(values.dtype)

    def _stiffnesses(self) -> list[Any]:
        return list(map(self._matrices.stiffness_of, range(self._components)))

    def _from_load(self, loads: MaybeComplex) -> MaybeComplex:
        return self._by_component(self._matrices.solve_mass, loads)

    def _by_component(
        self, function: Callable[[Array], Array], values: MaybeComplex
    ) -> MaybeComplex:
        """Apply a real map to each component. A complex number's parts count as two paths."""
        real = np.ascontiguousarray(values).view(float)
        return by_blocks(function, real, self._components).view(values.dtype)

    def _load(self, values: MaybeComplex) -> MaybeComplex:
        """Return M·(−A)·values."""
        loads = list[MaybeComplex]()
        for power in range(len(self._polynomial)):
            inner = self._from_load(loads[-1]) if power > 1 else values
            loads.append(self._by_stiffness(inner) if power else self._by_mass(values))
        by_component = np.reshape(loads, (*self._polynomial.shape[:2], -1))
        return np.asarray((self._polynomial @ by_component).sum(axis=0).reshape(values.shape))

    def _resolved(self, pole: complex, values: MaybeComplex) -> MaybeComplex:
        """Return (1 − pole·A)⁻¹·values."""
        known = self._solvers.pop(pole, None)  # put back at the end, as the latest used
        solver = self._solvers[pole] = known or self._factorised(pole)
        right = padded(self._by_mass(values), len(values) * max(1, len(self._polynomial) - 1))
        if isinstance(pole, complex):
            return solver(right.astype(complex))[: len(values)]
        return solver(right.view(float)).view(right.dtype)[: len(values)]

    def _factorised(self, pole: complex) -> SparseSolver:
        """Factorise M·(1 − pole·A).

        Each higher power of M⁻¹K gets unknowns of its own, which keeps the system sparse.
        """
        self._drop_the_oldest_solvers()
        kron, (constant, *higher) = scipy.sparse.kron, self._polynomial
        mass, one = self._matrices.mass, np.eye(len(constant))
        stiffness = scipy.sparse.block_diag(self._stiffnesses(), "csr")
        rows = scipy.sparse.eye_array(self._matrices.unknowns)
        first_row = [kron(pole * of_power, rows, "csr") @ stiffness for of_power in higher]
        first_row[0] = first_row[0] + kron(one + pole * constant, mass, "csr")
        blocks: list[list[Any]] = [first_row]
        for row in range(1, len(higher)):
            blocks.append([None] * len(higher))
            blocks[row][row - 1 : row + 1] = -stiffness, kron(one, mass, "csr")
        matrix = scipy.sparse.block_array(blocks, format="csc")
        matrix.eliminate_zeros()
        if isinstance(pole, complex):
            return SparseSolver(matrix, is_definite=False)
        is_diagonal = np.array_equal(self._polynomial * one, self._polynomial)
        is_definite = is_diagonal and len(higher) == 1 and (pole * self._polynomial).min() >= 0
        return fastest(SparseSolver)(matrix, is_definite)

    def _drop_the_oldest_solvers(self) -> None:
        solvers = self._solvers
        while len(solvers) > 1:
            entries = sum(solver.entries for solver in solvers.values())
            if _BYTES_PER_ENTRY * entries <= limits.FACTOR_BYTES:
                return
            del solvers[next(iter(solvers))]


def _scaled(scale: float, values: MaybeComplex) -> MaybeComplex:
    return values if scale == 1 else scale * values
