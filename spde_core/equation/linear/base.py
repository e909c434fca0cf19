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
    """A term that a step adds to some rows of the state, after a factor has acted on it."""

    rows: Rows
    values: Array
    """The coefficients of those rows, as (row, path)."""
    gain: Array
    """The factor S·R(s, τ_{η−1}), for all rows."""

    def on_all(self, rows: int) -> Array:
        """Return the values for a state of so many rows, with 0 in those that the kick lacks."""
        if len(self.values) == rows:
            return self.values
        values = np.zeros((rows, self.values.shape[1]))
        values[self.rows] = self.values
        return values


class Norms(NamedTuple):
    """The inner products ⟨·, ·⟩_ι for some values of ι."""

    products: Callable[[Array, Array], Array]
    """The map from two states to their products, in a form that may be summed over the steps."""
    total: Callable[[Array], Array]
    """The map from such sums of products to the inner products (ι, path)."""
    largest: Array
    """The largest λ^{2ι}, for each ι."""

    def squares(self, state: Array) -> Array:
        return self.total(self.products(state, state))


class Propagator(Protocol):
    """An integrator's function R(z), by which one step multiplies the state."""

    def propagator(self, z: MaybeComplex) -> MaybeComplex: ...

    def log_propagator(self, z: Array) -> Array: ...


class RunningProduct(Protocol):
    """The product of the propagators of several steps."""

    def times(self, other: Self) -> Self: ...

    def since(self, earlier: Self) -> Self:
        """Return the product of the steps that came after an earlier product."""

    def value(self) -> Array:
        """Return the product as a factor."""

    def loss(self) -> Array | None:
        """Return 1 − value² with no cancellation, or None unless A is a number per row."""


class Modes(NamedTuple):
    """Orthonormal coordinates in which A is a real number for each."""

    part: "LinearPart"
    """A in those coordinates. It has the same factors."""
    coordinates: Callable[[Array], Array]
    """The map from a state to its coordinates."""
    state: Callable[[Array], Array]
    """The map from coordinates to their state."""


class LinearPart(ABC):
    """The operator A on a space."""

    factor_size: int
    """The number of entries that a factor has."""
    takes_solves = False
    """True if a factor acts by solving with a matrix, and not by a product."""

    @property
    @abstractmethod
    def spectrum(self) -> MaybeComplex:
        """The eigenvalues of −A, in any order."""

    @property
    @abstractmethod
    def decay_rates(self) -> Array:
        """For each row, the least real part among the eigenvalues that it has a share in."""

    @abstractmethod
    def factor(self, function: Callable[[MaybeComplex], MaybeComplex], length: float) -> Array:
        """Return function(−length·A)."""

    @abstractmethod
    def apply(self, factor: Array, state: Array) -> Array:
        """Return factor·state, with no compiled kernel."""

    @abstractmethod
    def times(self, first: Array, second: Array) -> Array:
        """Multiply two factors."""

    @abstractmethod
    def running_product(self, integrator: Propagator, length: float) -> RunningProduct:
        """Return the propagator of one step, or for the length 0 the empty product."""

    @abstractmethod
    def advance(self, state: Array, propagator: Array, kicks: Sequence[Kick]) -> None:
        """Replace the state in place by propagator·state + Σ gain·values."""

    @property
    def modes(self) -> Modes | None:
        """The eigenvectors of A, or None if they are not at hand or not orthogonal."""
        return None

    def residual(self, length: float) -> float:
        """Check the way in which functions of A are taken against A itself, for the replay."""
        return 0.0

    def symmetrising_weights(self, weight: float) -> Array | None:
        """Return 1 − weight·A by row if that is a positive number for each, and else None."""
        return None

    @property
    @abstractmethod
    def why_no_theorem(self) -> str | None:
        """The reason if A is not self-adjoint and non-positive, as the theorem needs."""

    def require_theorem(self) -> None:
        if reason := self.why_no_theorem:
            raise NoExactValueError(
                "linear",
                f"the theorem needs a linear part that is self-adjoint and non-positive, and this "
                f"one {reason}. Use `convergence`, `expectation` or `statistics`.",
                code="no-theorem",
            )

    @property
    def eigenvalues(self) -> Array:
        """λ_j for each of the `modes`, if the theorem applies."""
        self.require_theorem()
        return self.decay_rates

    def norms(self, iotas: Array) -> Norms:
        weights = self.norm_weights(iotas)

        def total(sums: Array) -> Array:
            return np.array([of_iota @ sums for of_iota in weights])

        return Norms(np.multiply, total, weights.max(axis=1))

    def norm_weights(self, iotas: Array) -> Array:
        """Return λ_j^{2ι} as (ι, mode)."""
        if self.why_no_theorem and not iotas.any():
            return np.ones((len(iotas), len(self.decay_rates)))
        if self.eigenvalues.min() == 0 and iotas.min() < 0:
            cause = "a negative one gives the mode with the eigenvalue 0 an infinite norm."
            raise InputError(
                "iota", f"{cause} Use 0 or more, or set `damping`.", code="zero-eigenvalue"
            )
        with np.errstate(over="ignore"):
            weights = np.array([self.eigenvalues ** (2 * float(iota)) for iota in iotas])
            are_finite = np.isfinite(weights * self.eigenvalues**2).all()
        if not are_finite:
            raise InputError(
                "iota", "the norms of the highest modes overflow. Lower iota or J.", code="overflow"
            )
        return weights


def finite_factor(key: str, z: MaybeComplex, values: MaybeComplex) -> MaybeComplex:
    """Return the values of a user's function of z, or refuse them if one is not finite."""
    if not np.isfinite(values).all():
        cause = f"it is not finite at z = {z[~np.isfinite(values)].flat[0]:.6g}."
        raise InputError(key, f"{cause} Define it for every z = λ·Δτ.", code="not-finite")
    return values
