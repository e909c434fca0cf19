"""A linear part that is a small matrix on each block of rows: the fields of one wave number."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array, Indices, MaybeComplex
from spde_core.equation.linear.base import Kick, LinearPart, Norms, Propagator
from spde_core.equation.linear.matrix_functions import MatrixFunctions
from spde_core.equation.linear.per_mode import VANISHING, PerMode
from spde_core.kernels import fastest
from spde_core.kernels.blocks import block_products, update_blocks

_ROUNDING = 1e-14


class PerBlock(LinearPart):
    """A factor is an array (block, member, member), as the `matrices` of −A are.

    `rows` (block, member) has the row of each member, or −1 if the space lacks it. `reason` says
    why A is not self-adjoint, and is None if it is.
    """

    def __init__(self, rows: Indices, matrices: Array, end_time: float, reason: str | None) -> None:
        self._rows, self._matrices, self._reason = rows, matrices, reason
        self._scale, self.factor_size = 1 / end_time, matrices.size

    @cached_property
    def spectrum(self) -> MaybeComplex:
        return np.asarray(self._functions.eigenvalues.ravel())

    @cached_property
    def decay_rates(self) -> Array:
        rates = np.empty(self._rows.max() + 2)  # the last entry takes the absent members
        rates[self._rows] = self._functions.eigenvalues.real.min(axis=1, keepdims=True)
        return rates[:-1]

    @cached_property
    def _functions(self) -> MatrixFunctions:
        return MatrixFunctions(self._matrices, self._scale)

    @cached_property
    def _from_values(self) -> Callable[[bytes], Array]:
        """A cache by the function's values, since a user's step gives it anew each time."""
        kept = min(16, 2**22 // self.factor_size)
        return lru_cache(maxsize=kept)(partial(_from_bytes, self._functions))

    @cached_property
    def _identity(self) -> Array:
        return np.zeros(self._matrices.shape) + np.eye(self._rows.shape[1])

    @cached_property
    def _by_eigenvalue(self) -> PerMode:
        """The same operator in its eigenvectors, if it is self-adjoint."""
        values: Array = np.linalg.eigvalsh(self._matrices).astype(float)
        is_rounding = abs(values) < _ROUNDING * abs(values).max(axis=1, keepdims=True)
        values = np.where(is_rounding, 0.0, values)
        # Each absent member has added an eigenvalue 0.
        by_size = np.take_along_axis(values, np.argsort(-abs(values), axis=1), axis=1)
        return PerMode(by_size[np.sort(self._rows, axis=1)[:, ::-1] >= 0])

    @property
    def why_no_theorem(self) -> str | None:
        return self._reason or self._by_eigenvalue.why_no_theorem

    @property
    def eigenvalues(self) -> Array:
        self.require_theorem()
        return self._by_eigenvalue.eigenvalues

    def norms(self, iotas: Array) -> Norms:
        if self.why_no_theorem:
            return super().norms(iotas)
        largest = self.norm_weights(iotas).max(axis=1)  # which refuses a norm that does not exist
        values, vectors = np.linalg.eigh(self._matrices)
        is_zero = values <= _ROUNDING * abs(values).max(axis=1, keepdims=True)
        factors = []
        for iota in iotas:
            powers = np.where(is_zero, iota == 0, np.where(is_zero, 1, values) ** (2 * iota))
            factors.append((vectors * powers[:, None]) @ vectors.swapaxes(1, 2))

        def products(first: Array, second: Array) -> Array:
            images = (self.apply(factor, second) for factor in factors)
            return np.array([np.einsum("rp,rp->p", first, image) for image in images])

        return Norms(products, lambda sums: sums, largest)

    def factor(self, function: Callable[[MaybeComplex], MaybeComplex], length: float) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(function(self._functions.points * length), dtype=complex)
        return self._from_values(values.tobytes())

    def apply(self, factor: Array, state: Array) -> Array:
        return block_products(self._rows, factor, state)

    def times(self, first: Array, second: Array) -> Array:
        return first @ second

    def running_product(self, integrator: Propagator, length: float) -> "_Product":
        with np.errstate(all="ignore"):
            logs = np.log(integrator.propagator(self._functions.points * length) + 0j)
        return _Product(self._functions, np.maximum(logs.real, VANISHING) + 1j * logs.imag)

    def advance(self, state: Array, propagator: Array, kicks: Sequence[Kick]) -> None:
        for index, kick in enumerate(kicks):
            values = np.ascontiguousarray(kick.on_all(len(state)))
            of_state = self._identity if index else propagator
            fastest(update_blocks)(state, self._rows, of_state, values, kick.gain)

    def residual(self, length: float) -> float:
        """Check that the resolvent inverts 1 + z."""
        length = min(length, 0.5 / max(-self.decay_rates.min(), 1e-300))
        identity, resolvent = self._identity, self.factor(lambda z: 1 / (1 + z), length)
        matrices = identity + length * self._matrices
        scales = abs(matrices).max(axis=(1, 2)) * abs(resolvent).max(axis=(1, 2))
        return float((abs(matrices @ resolvent - identity).max(axis=(1, 2)) / scales).max())


def _from_bytes(functions: MatrixFunctions, values: bytes) -> Array:
    return functions.from_values(np.frombuffer(values, dtype=complex))


class _Product(NamedTuple):
    """A product of functions of A, kept as the logarithms of its values at their points."""

    functions: MatrixFunctions
    logs: MaybeComplex

    def times(self, other: "_Product") -> "_Product":
        return _Product(self.functions, self.logs + other.logs)

    def since(self, earlier: "_Product") -> "_Product":
        return _Product(self.functions, self.logs - earlier.logs)

    def value(self) -> Array:
        return self.functions.from_values(np.exp(self.logs))

    def loss(self) -> None:
        return None
