"""A linear part that is a small matrix on each block of rows: the fields of one wave number."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array, Indices, MaybeComplex
from spde_core.equation.linear.base import Kick, LinearPart, Propagator
from spde_core.equation.linear.matrix_functions import MatrixFunctions
from spde_core.equation.linear.per_mode import VANISHING
from spde_core.kernels import fastest
from spde_core.kernels.blocks import block_products, update_blocks


class PerBlock(LinearPart):
    """A factor is an array (block, member, member), as the `matrices` of −A are.

    `rows` (block, member) has the row of each member, or −1 if the space lacks it. `reason` says
    why the theorem does not apply.
    """

    def __init__(self, rows: Indices, matrices: Array, end_time: float, reason: str) -> None:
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

    @property
    def why_no_theorem(self) -> str:
        return self._reason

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
        for index, (rows, values, gain) in enumerate(kicks):
            if len(values) < len(state):
                of_some_rows, values = values, np.zeros(state.shape)
                values[rows] = of_some_rows
            of_state = self._identity if index else propagator
            fastest(update_blocks)(state, self._rows, of_state, np.ascontiguousarray(values), gain)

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
