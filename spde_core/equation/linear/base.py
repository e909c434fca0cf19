"""What the linear part offers on a space: functions of z = −Δτ·A, and their action on a state.

A *factor* is such a function for one Δτ, in whatever form the kind keeps it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from spde_core.arrays import Array, MaybeComplex, Rows
from spde_core.errors import InputError, NoExactValueError


class Kick(NamedTuple):
    rows: Rows
    values: Array
    """v_j for j in `rows`."""
    gain: Array
    """The factor S·R(s, τ_{η−1}), for all rows."""


class Norms(NamedTuple):
    """⟨·, ·⟩_ι for some values of ι."""

    products: Callable[[Array, Array], Array]
    """Of two states, in a form that may be summed over the steps."""
    total: Callable[[Array], Array]
    """From that form to (ι, path)."""
    largest: Array
    """The largest λ^{2ι}."""

    def squares(self, state: Array) -> Array:
        return self.total(self.products(state, state))


class Propagator(Protocol):
    def propagator(self, z: MaybeComplex) -> MaybeComplex: ...

    def log_propagator(self, z: Array) -> Array: ...


class RunningProduct(Protocol):
    """Of the propagators of several steps."""

    def times(self, other: Self) -> Self: ...

    def since(self, earlier: Self) -> Self: ...

    def value(self) -> Array:
        """As a factor."""

    def loss(self) -> Array | None:
        """1 − value², with no cancellation, if A is a number per row."""


class LinearPart(ABC):
    factor_size: int
    """How many numbers a factor has."""

    @property
    @abstractmethod
    def spectrum(self) -> MaybeComplex:
        """The eigenvalues of −A, in any order."""

    @property
    @abstractmethod
    def decay_rates(self) -> Array:
        """For each row, the least real part among those that it has a share in."""

    @abstractmethod
    def factor(self, function: Callable[[MaybeComplex], MaybeComplex], length: float) -> Array:
        """function(−length·A)."""

    @abstractmethod
    def apply(self, factor: Array, state: Array) -> Array:
        """With no compiled kernel."""

    @abstractmethod
    def times(self, first: Array, second: Array) -> Array:
        """Of two factors."""

    @abstractmethod
    def running_product(self, integrator: Propagator, length: float) -> RunningProduct:
        """That of one step. With the length 0 it is the empty product."""

    @abstractmethod
    def advance(self, state: Array, propagator: Array, kicks: Sequence[Kick]) -> None:
        """state ← propagator·state + Σ gain·values, in place."""

    def residual(self, length: float) -> float:
        """Of its way to take functions of A, against A itself."""
        return 0.0

    def symmetrising_weights(self, weight: float) -> Array | None:
        """1 − weight·A by row, if that is a positive number for each."""
        return None

    @property
    @abstractmethod
    def why_no_theorem(self) -> str | None:
        """It needs A self-adjoint and non-positive."""

    def require_theorem(self) -> None:
        if reason := self.why_no_theorem:
            raise NoExactValueError(
                "linear",
                f"the theorem needs a linear part that is self-adjoint and non-positive, and this "
                f"one {reason}. Use `convergence`, `expectation` or `statistics`.",
            )

    @property
    def eigenvalues(self) -> Array:
        """λ_j for each row, if the theorem applies."""
        self.require_theorem()
        return self.decay_rates

    def norms(self, iotas: Array) -> Norms:
        weights = self.norm_weights(iotas)
        return Norms(
            np.multiply, lambda sums: np.array([own @ sums for own in weights]), weights.max(axis=1)
        )

    def norm_weights(self, iotas: Array) -> Array:
        """λ_j^{2ι} as (ι, row)."""
        if self.why_no_theorem and not iotas.any():
            return np.ones((len(iotas), len(self.decay_rates)))
        if self.eigenvalues.min() == 0 and iotas.min() < 0:
            problem = "a negative one gives the mode with the eigenvalue 0 an infinite norm."
            raise InputError("iota", f"{problem} Use 0 or more, or set `damping`.")
        with np.errstate(over="ignore"):
            weights = np.array([self.eigenvalues ** (2 * float(iota)) for iota in iotas])
            finite = np.isfinite(weights * self.eigenvalues**2).all()
        if not finite:
            raise InputError("iota", "the norms of the highest modes overflow. Lower iota or J.")
        return weights


def finite_factor(key: str, z: MaybeComplex, values: MaybeComplex) -> MaybeComplex:
    """Those of a user's function of z."""
    if not np.isfinite(values).all():
        problem = f"it is not finite at z = {z[~np.isfinite(values)].flat[0]:.6g}."
        raise InputError(key, f"{problem} Define it for every z = λ·Δτ.")
    return values
