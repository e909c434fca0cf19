"""A linear part that is a number or a small block for each eigenvector of one dense matrix."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy

from spde_core.arrays import Array, Indices, MaybeComplex, by_blocks, padded
from spde_core.equation.linear.base import (
    Kick,
    LinearPart,
    Modes,
    Norms,
    Propagator,
    RunningProduct,
)
from spde_core.equation.linear.pencil import Pencil
from spde_core.equation.linear.per_block import PerBlock
from spde_core.equation.linear.per_mode import PerMode
from spde_core.spaces.rule_errors import random_signs

_ROUNDING = 1e-12
_WORST_CONDITION = 1e3
_MOST_OBLIQUE_VECTORS = 2048
"""Beyond, a search that may be in vain would take minutes."""


def in_eigenbasis(
    pencil: Pencil, end_time: float, why_no_theorem: str | None
) -> "InEigenbasis | None":
    """Diagonalise a pencil, or return None if its eigenvectors are too near to dependent.

    They are orthogonal if S is symmetric, and in effect also if each of its blocks is a·F + b·M for
    one symmetric F, as those of a wave or of Schrödinger's equation are.
    """
    components, steady = len(pencil.components), len(pencil.steady_rows)
    identity = np.eye(pencil.size)
    mass, stiffness = pencil.by_mass(identity), pencil.load(identity)
    if pencil.is_symmetric:
        values, vectors = _eigenpairs(stiffness, mass)
        return InEigenbasis(
            pencil, vectors, vectors.T, PerMode(padded(values, len(values) + steady))
        )
    if (parts := _in_one_matrix(stiffness, mass, components)) is None:
        return _in_oblique_vectors(pencil, stiffness, end_time, why_no_theorem)
    matrix, factors, constants = parts
    size = len(matrix)
    values, vectors = _eigenpairs(matrix, mass[:size, :size])
    matrices = padded(np.multiply.outer(values, factors) + constants, size + steady)
    inner = PerBlock(_block_rows(size, components, steady), matrices, end_time, why_no_theorem)
    return InEigenbasis(pencil, vectors, vectors.T, inner)


def _in_oblique_vectors(
    pencil: Pencil, stiffness: Array, end_time: float, why_no_theorem: str | None
) -> "InEigenbasis | None":
    """Diagonalise any pencil whose eigenvalues are well conditioned, as with dispersion."""
    if pencil.size > _MOST_OBLIQUE_VECTORS:
        return None
    # Balancing undoes the units of the fields, which would pass for a bad condition.
    balanced, (scales, _) = scipy.linalg.matrix_balance(
        pencil.from_load(stiffness), permute=False, separate=True
    )
    values, complex_vectors = scipy.linalg.eig(balanced)
    # LAPACK lists a conjugate pair together. The two parts of one vector span its real plane.
    firsts, singles = np.flatnonzero(values.imag > 0), np.flatnonzero(values.imag == 0)
    vectors = complex_vectors.real.copy()
    vectors[:, firsts + 1] = complex_vectors[:, firsts].imag
    try:
        duals = np.linalg.inv(vectors)
    except np.linalg.LinAlgError:
        return None
    if not np.linalg.norm(duals, axis=1).max() < _WORST_CONDITION:
        return None
    steady = pencil.size + np.arange(len(pencil.steady_rows))
    rows = np.full((len(firsts) + len(singles) + len(steady), 2), -1)
    rows[:, 0], rows[: len(firsts), 1] = np.concatenate([firsts, singles, steady]), firsts + 1
    of_blocks = padded(values[np.append(firsts, singles)], len(rows))
    matrices = np.multiply.outer(of_blocks.real, np.eye(2))
    matrices += np.multiply.outer(of_blocks.imag, [[0, 1], [-1, 0]])
    of_loads = pencil.from_load(np.ascontiguousarray((duals / scales).T)).T
    inner = PerBlock(rows, matrices, end_time, why_no_theorem)
    return InEigenbasis(pencil, scales[:, None] * vectors, of_loads, inner)


class InEigenbasis(LinearPart):
    """Factors are those of the `inner` part, which acts on the coordinates of a state.

    The `vectors` are those of all unknowns, or of one component and then serve each. The `duals`
    take a load to its coordinates in them. The last coordinates are the state's steady rows.
    """

    def __init__(self, pencil: Pencil, vectors: Array, duals: Array, inner: LinearPart) -> None:
        self._pencil, self._vectors, self._duals, self._inner = pencil, vectors, duals, inner
        self._copies = pencil.size // len(vectors)
        self.factor_size = inner.factor_size

    def _coordinates(self, state: Array) -> Array:
        loads = self._pencil.by_mass(self._pencil.unknowns(state))
        coordinates = by_blocks(self._duals.__matmul__, loads, self._copies)
        steady = self._pencil.steady_rows
        return np.vstack([coordinates, state[steady]]) if len(steady) else coordinates

    def _state(self, coordinates: Array) -> Array:
        count = self._copies * len(self._vectors)

        def elsewhere() -> Array:
            state = np.zeros((self._pencil.rows, coordinates.shape[1]))
            state[self._pencil.steady_rows] = coordinates[count:]
            return state

        unknowns = by_blocks(self._vectors.__matmul__, coordinates[:count], self._copies)
        return self._pencil.state(unknowns, elsewhere)

    @property
    def spectrum(self) -> MaybeComplex:
        return self._inner.spectrum

    @property
    def decay_rates(self) -> Array:
        """The rates of the coordinates, which are not the state's rows."""
        return self._inner.decay_rates

    @property
    def why_no_theorem(self) -> str | None:
        return self._inner.why_no_theorem

    @cached_property
    def modes(self) -> Modes | None:
        if self._inner.modes is None:
            return None
        return Modes(self._inner, self._coordinates, self._state)

    def factor(self, function: Callable[[MaybeComplex], MaybeComplex], length: float) -> Array:
        return self._inner.factor(function, length)

    def times(self, first: Array, second: Array) -> Array:
        return self._inner.times(first, second)

    def running_product(self, integrator: Propagator, length: float) -> RunningProduct:
        return self._inner.running_product(integrator, length)

    def apply(self, factor: Array, state: Array) -> Array:
        return self._state(self._inner.apply(factor, self._coordinates(state)))

    def advance(self, state: Array, propagator: Array, kicks: Sequence[Kick]) -> None:
        total = self._inner.apply(propagator, self._coordinates(state))
        for kick in kicks:
            total += self._inner.apply(kick.gain, self._coordinates(kick.on_all(len(state))))
        state[:] = self._state(total)

    def norms(self, iotas: Array) -> Norms:
        products, total, largest = self._inner.norms(iotas)

        def of_states(first: Array, second: Array) -> Array:
            left = self._coordinates(first)
            return products(left, left if second is first else self._coordinates(second))

        return Norms(of_states, total, largest)

    def residual(self, length: float) -> float:
        """Check that the resolvent inverts 1 + z, where z comes from the matrices."""
        pencil, growth = self._pencil, -float(self.spectrum.real.min())
        length = min(length, 0.5 / max(growth, 1e-300))
        signs = random_signs(pencil.rows, 8, 0)
        x = pencil.unknowns(signs)
        y = pencil.unknowns(self.apply(self.factor(lambda z: 1 / (1 + z), length), signs))
        parts = pencil.by_mass(y), length * pencil.load(y), -pencil.by_mass(x)
        # The eigenvectors are accurate against the largest eigenvalue.
        scale = abs(parts[2]).max() + 1e-3 * length * abs(pencil.load(x)).max()
        return float(
            np.max([abs(np.sum(parts, axis=0)).max() / scale, self._inner.residual(length)])
        )


def _eigenpairs(matrix: Array, mass: Array) -> tuple[Array, Array]:
    """Solve matrix·v = λ·mass·v, and put 0 for an eigenvalue that is only rounding."""
    is_identity = np.array_equal(mass, np.eye(len(mass)))
    vectors = scipy.linalg.eigh(matrix, None if is_identity else mass)[1]
    # The solver's eigenvalues are accurate only against the largest. Rayleigh quotients do better.
    values = np.einsum("ij,ij->j", vectors, matrix @ vectors)
    rounding = 1e-15 * (abs(matrix).sum(axis=1) @ vectors**2) + 1e-26 * abs(values).max()
    return np.where(abs(values) < rounding, 0.0, values), np.ascontiguousarray(vectors)


def _in_one_matrix(
    stiffness: Array, mass: Array, components: int
) -> tuple[Array, Array, Array] | None:
    """Return F, and the a and the b of each block a·F + b·M, if there is such a symmetric F."""
    size, left_over = divmod(len(mass), components)
    one_mass = mass[:size, :size]
    if (
        components == 1
        or left_over
        or not np.array_equal(mass, np.kron(np.eye(components), one_mass))
    ):
        return None
    blocks = list(
        stiffness.reshape(components, size, components, size).swapaxes(1, 2).reshape(-1, size, size)
    )
    unlike_the_mass = (block for block in blocks if _combination(block, [one_mass]) is None)
    matrix = next(unlike_the_mass, None)
    if matrix is None or (_combination(matrix, [matrix.T]) or [0])[0] <= 0:
        return None
    combinations = []
    for block in blocks:
        of_mass = _combination(block, [one_mass])
        combination = [0.0, *of_mass] if of_mass else _combination(block, [matrix, one_mass])
        if combination is None:
            return None
        combinations.append(combination)
    factors, constants = np.reshape(np.transpose(combinations), (2, components, components))
    return matrix, factors, constants


def _combination(matrix: Array, basis: list[Array]) -> list[float] | None:
    """Return the factors with which some matrices add up to another, or None if there are none.

    Each entry counts by the size of its row and its column, lest the finest modes hide the others.
    """
    sizes = abs(matrix).max(axis=0) + abs(matrix).max(axis=1)
    if not sizes.any():
        return [0.0] * len(basis)
    scales = (sizes + sizes[sizes > 0].min()) ** -0.5
    target, *columns = ((scales[:, None] * item * scales).ravel() for item in (matrix, *basis))
    norms = np.linalg.norm(columns, axis=1)
    system = np.transpose(columns) / norms
    factors = np.linalg.lstsq(system, target)[0]
    if abs(system @ factors - target).max() > _ROUNDING * abs(target).max():
        return None
    factors[abs(factors) < 1e-3 * _ROUNDING * abs(factors).max()] = 0
    return list(factors / norms)


def _block_rows(size: int, components: int, steady: int) -> Indices:
    """Return the coordinates of each block as (block, member). A steady row has its own."""
    rows = np.full((size + steady, components), -1)
    rows[:size] = np.arange(components * size).reshape(components, size).T
    rows[size:, 0] = components * size + np.arange(steady)
    return rows
