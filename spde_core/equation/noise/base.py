"""The noise of an equation: B(t, X) dW with W = Σ_ℓ √q_ℓ φ_ℓ β_ℓ.

A `Noise` has the covariance, which is the modes φ_ℓ and their variances q_ℓ, and a `Forcing`, which
lists the terms g·dW. Each field has one g, and all motions share the one covariance, except that
eigenfunctions are those of the field that a motion drives. The kinds of noise differ in how the
covariance is given. `operator.py` applies B.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import NamedTuple, Protocol, Self

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.equation.functions import PointFunction
from spde_core.equation.linear.operator import MODE_VARIABLES, Operator
from spde_core.equation.noise.forcing import Forcing, NoiseTerm
from spde_core.errors import InputError
from spde_core.formulas.expression import Parameters
from spde_core.formulas.sequences import ModeSequence
from spde_core.formulas.trees import Motion, names_in
from spde_core.spaces.base import Space
from spde_core.spaces.derivatives import IDENTITY
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.domains.matrix_transforms import DenseBasis
from spde_core.spaces.domains.sides import Boundary
from spde_core.spaces.meshes.domain import bounding_box
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.sizes import Size

NOTABLE_SHORTFALL, ADVISED_SHORTFALL = 0.01, 0.005


class Shortfall(NamedTuple):
    """What the levels leave out of the noise that a space could show.

    The noise's mean in space is not counted, since a large one would hide that the differences
    between points are wrong.
    """

    share: float
    """The share of the variance that is left out."""
    enough: Size | None
    """An L that leaves out less than `ADVISED_SHORTFALL`, if there is one."""


class LevelLayout(Protocol):
    """The levels of a scheme and their groups, as `FittedScheme` describes them."""

    @property
    def noise_size(self) -> Size: ...

    @property
    def levels(self) -> Indices: ...

    @property
    def steps(self) -> Indices: ...

    @property
    def motions(self) -> int: ...

    @property
    def groups(self) -> list[Indices]: ...

    @property
    def group_steps(self) -> list[int]: ...

    @property
    def draws_of_groups(self) -> list[Indices]: ...


class Noise(ABC):
    """A covariance, and the terms through which its Wiener process drives the fields."""

    key = "covariance"
    """The key of the equation that gives the modes."""
    mode_count: int | None = None
    """The number of modes, if they end."""
    has_own_modes = True
    """True if the φ_ℓ are not the eigenfunctions of A."""
    has_fast_modes = False
    """True if `basis` is a fast transform, and false if it is a matrix."""
    is_pointwise = True
    """True if B multiplies by a function g, and false if the user gives B as a matrix."""

    def __init__(self, forcing: Forcing, covariance: object, operator: Operator, named: Parameters):
        self.forcing, self._operator_of_all_fields = forcing, operator
        self._operator = operator.with_conditions_of(self.field)
        self.covariance = ModeSequence("covariance", covariance, MODE_VARIABLES, named)

    # --- Fields with different eigenfunctions

    @property
    def field(self) -> int:
        """The field by whose eigenfunctions the levels are numbered and `covariance` is read."""
        return self.forcing.fields_of_motions[0]

    @property
    def boundary(self) -> Boundary | None:
        """The homogeneous conditions of that field's eigenfunctions."""
        return self._operator.domain.boundary

    @property
    def has_unlike_modes(self) -> bool:
        """True if the motions of a level do not all have the same mode."""
        boundaries = set(map(self._boundary_of, self.forcing.fields_of_motions))
        return len(boundaries) > 1 and not self.has_own_modes

    @property
    def by_motion(self) -> list["Noise"]:
        """For each motion, a noise that has its modes and variances. The first is this one."""
        if not self.has_unlike_modes:
            return [self] * self.forcing.motions
        fields, noises = self.forcing.fields_of_motions, {self.boundary: self}
        for field in fields:
            noises.setdefault(self._boundary_of(field), self.with_modes_of(field))
        return [noises[self._boundary_of(field)] for field in fields]

    def with_modes_of(self, field: int) -> Self:
        """Return the noise for an equation in which all fields have the conditions of one."""
        operator = self._operator_of_all_fields.with_conditions_of(field)
        other = copy(self)
        other._operator_of_all_fields = operator
        if self.has_own_modes:
            return other
        other._operator = operator
        # The covariance need not be defined on the modes of a field that no motion drives.
        if other.boundary not in map(self._boundary_of, self.forcing.fields_of_motions):
            other.covariance = ModeSequence("covariance", 0, MODE_VARIABLES, {})
        return other

    def ranks_in(self, other: "Noise", L: Size) -> Indices:
        """Return the place of each level among the increasing modes of another field's noise."""
        if self.has_own_modes or len(L.sides) < 2:
            return np.arange(L.count)
        orders = []
        for noise in (self, other):
            box = bounding_box(noise._operator.domain)
            assert box is not None
            orders.append(np.lexsort(box.side_indices(box.modes(L))))
        return orders[1][np.argsort(orders[0])]

    def is_on_its_own_modes(self, term: NoiseTerm) -> bool:
        """Tell whether a term drives a field that has the eigenfunctions of the term's motion."""
        driven = term.term.component // self.forcing.fields.parts
        first_driven = self.forcing.fields_of_motions[term.motion]
        return self._boundary_of(driven) == self._boundary_of(first_driven)

    def _boundary_of(self, field: int) -> Boundary | None:
        return self._operator_of_all_fields.conditions_of(field).kind

    # --- The covariance and the terms

    @property
    def g(self) -> PointFunction:
        """The function g of a noise g(t, x, u, ∇u)·dW on one real field."""
        assert self.forcing.scalar is not None
        return self.forcing.scalar

    @abstractmethod
    def matrix(self, nodes: Quadrature, levels: Indices) -> Array:
        """Return the values of the modes φ_ℓ as (node, level)."""

    def basis(self, nodes: Quadrature, levels: Indices) -> Basis:
        return DenseBasis(self.matrix(nodes, levels), nodes.weights)

    def bases(self, nodes: Quadrature, levels: Indices) -> list[Basis]:
        """Return a basis of the modes' real parts, and one of any imaginary parts."""
        return [self.basis(nodes, levels)]

    def identity(self) -> tuple[list[object], list[object]]:
        """Return plain data with all that determines the variances, and likewise the modes."""
        return [self.covariance.identity()], []

    @property
    def is_diagonal(self) -> bool:
        """True if level ℓ drives the eigenfunction ℓ alone."""
        return self._has_modes_of_a and all(map(self._is_direct, self.forcing.terms))

    def drives_a_mode(self, space: Space, term: NoiseTerm) -> bool:
        """Tell whether each level of one term drives a single row of that space."""
        return self._has_modes_of_a and space.eigenmodes is not None and self._is_direct(term)

    def _is_direct(self, term: NoiseTerm) -> bool:
        return _depends_on_time_alone(term) and self.is_on_its_own_modes(term)

    def needs_nodes_on(self, space: Space) -> bool:
        """Tell whether a kick in that space takes a product at the nodes of a quadrature."""
        return self.is_pointwise and not (self.is_diagonal and space.eigenmodes)

    @property
    def _has_modes_of_a(self) -> bool:
        return self.is_pointwise and not self.has_own_modes

    @property
    def is_additive(self) -> bool:
        """True if g is a formula that does not depend on the solution."""
        return self.is_pointwise and self.forcing.is_additive

    @property
    def most_levels(self) -> int | None:
        return self.mode_count or self.covariance.length

    def modes(self, L: Size) -> Indices:
        """Return the numbers of the levels that a size stands for, from 0."""
        return np.arange(L.count)

    def require_levels(self, L: Size) -> None:
        self._operator.domain.require_size("L", L)
        if (self.mode_count or L.count) < L.count:
            cause = f"it is {L}, but `{self.key}` gives only {self.mode_count} here."
            raise InputError("L", f"{cause} Lower L.", code="too-few-modes")
        if self.covariance.length:
            self.covariance.require_length(
                self.highest_l(L), "the highest l of L" if L.sides else "L"
            )

    def highest_l(self, L: Size) -> int:
        """Return the largest number, from 1, that a mode of these levels has in any motion."""
        return max(int(noise.modes(L)[-1]) + 1 for noise in dict.fromkeys(self.by_motion))

    def require_motions(self, key: str, motions: Sequence[Motion]) -> None:
        """Refuse a formula that names a Brownian motion which this noise does not have."""
        for name in motions:
            if name.motion >= self.forcing.motions:
                cause = f"it has {name}, but each level has only {self.forcing.motions} motion(s)."
                remedy = "Count them by noisy field, real or imaginary part, and direction."
                raise InputError(key, f"{cause} {remedy}", code="no-such-motion")
            if self.most_levels is not None and name.level >= self.most_levels:
                cause = f"it has {name}, but `{self.key}` ends at the level {self.most_levels}."
                raise InputError(key, f"{cause} Name a level up to that.", code="no-such-motion")

    def levels_for(self, space: Space, L: Size, are_listed: bool) -> Size:
        """Return the size, in the noise's own modes, that L levels stand for on a space.

        `are_listed` is false while a schedule still has to give the levels their steps, and true
        once each of the L levels has its number.
        """
        return Size(L.count)

    def variances(self, L: Size) -> Array:
        """Return q_ℓ for the levels of that size."""
        return self._operator.variances(self.covariance, L)

    def variance_shares(self, space: Space, L: Size) -> Array:
        """Return the share of each level's variance that the space keeps."""
        return np.ones(L.count)

    def omitted_variance(self, q: Array) -> float | None:
        """Return the share of the variance that these levels omit, if the whole is known."""
        return None

    @property
    def is_singular(self) -> bool:
        """True if the covariance is known to be infinite where its two points meet."""
        return False

    def shortfall(self, resolved: Size, L: Size) -> Shortfall | None:
        """Compare L levels with the whole covariance, on so many eigenfunctions of the domain.

        None means that the user gave the levels themselves, so that there is no whole.
        """
        return None

    def intensity(self, nodes: Quadrature, levels: Indices, q: Array) -> Array:
        """Return Σ_ℓ q_ℓ φ_ℓ² at the nodes."""
        chunks = np.array_split(np.arange(len(q)), 1 + len(q) // 256)
        return np.asarray(sum(self.matrix(nodes, levels[some]) ** 2 @ q[some] for some in chunks))

    def intensities(self, nodes: Quadrature, levels: Indices, q: Array) -> Array:
        """Return Σ_ℓ q_ℓ φ_ℓ φ_ℓ for each two real parts of the modes, as (part, part, node)."""
        return self.intensity(nodes, levels, q)[None, None]

    def formulas(self, L: Size) -> list[PointFunction]:
        """Return some of the first L modes, whose jumps and waves the quadrature should follow."""
        return []

    def unfollowed_formulas(self, L: Size) -> list[PointFunction]:
        """Return a sample of the modes that have narrow features and are not among `formulas`."""
        return []

    def remedy(self) -> str:
        """Say what to do about an error that is listed under its key."""
        raise NotImplementedError

    def errors(self, L: Size) -> dict[str, float]:
        """Return, by key, the relative error of the covariance that the first L modes make."""
        return {}


def _depends_on_time_alone(noise_term: NoiseTerm) -> bool:
    return noise_term.term.outer == IDENTITY and names_in(noise_term.term.tree) <= {"t"}
