"""What a noise offers: B(t, X) dW with W = Σ_ℓ √q_ℓ φ_ℓ β_ℓ.

A *group* is the levels that share a time grid, given by their places among the L levels. Its
*draws* are the increments of their Brownian motions, level by level. B(s, X(s)) is frozen at the
start of a group's step, and makes one kick from the draws of that step.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from spde_core.arrays import Array, Indices, Rows
from spde_core.equation.fields.projection import Projection
from spde_core.equation.functions import PointFunction
from spde_core.equation.linear.operator import MODE_VARIABLES, Operator
from spde_core.equation.noise.energy import Energies
from spde_core.equation.noise.forcing import Forcing, NoiseTerm
from spde_core.errors import InputError
from spde_core.formulas.expression import Parameters
from spde_core.formulas.sequences import ModeSequence
from spde_core.formulas.trees import Tree, names_in
from spde_core.spaces.base import Space
from spde_core.spaces.derivatives import IDENTITY
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.domains.matrix_transforms import DenseBasis
from spde_core.spaces.nodes import PerQuadrature, PlainQuadrature, Quadrature
from spde_core.spaces.rule_choice import OnTrial, Trial
from spde_core.spaces.sizes import Size

if TYPE_CHECKING:
    from spde_core.equation.compiled_formula import CompiledFormula

KickWithDrift = Callable[[float, float, Array, Array], Array]
"""From a step's start and length, the state and the increments, to v + Δτ·P f."""

NOTABLE_SHORTFALL, ADVISED_SHORTFALL = 0.01, 0.005


class Shortfall(NamedTuple):
    """What the levels leave out of the noise that a space could show.

    The noise's mean in space is not counted, since a large one would hide that the differences
    between points are wrong.
    """

    share: float
    """Of the variance."""
    enough: Size | None
    """An L that leaves out less than `ADVISED_SHORTFALL`, if there is one."""


class Setting(Protocol):
    """What a noise needs of a problem."""

    space: Space
    rows: int
    noise_size: Size
    levels: Indices
    variances: Array
    groups: list[Indices]
    group_steps: list[int]
    draws: list[Indices]
    draw_variances: Array

    @property
    def is_probed(self) -> bool: ...

    @property
    def quadrature(self) -> Quadrature: ...

    @property
    def row_of_level(self) -> Indices: ...

    def compiled(self, tree: Tree | None, paths: int) -> "CompiledFormula | None": ...


class Noise(ABC):
    """g·dW at each point, unless a kind says otherwise."""

    key = "covariance"
    """The one that gives its modes."""
    mode_count: int | None = None
    """How many modes it has, if they end."""
    has_own_modes = True
    """Whether its φ_ℓ are not the eigenfunctions of A."""
    has_fast_modes = False
    """Whether `basis` is a transform. Otherwise it is a matrix."""
    is_pointwise = True

    def __init__(self, forcing: Forcing, covariance: object, operator: Operator, named: Parameters):
        self.forcing, self._operator = forcing, operator
        self.covariance = ModeSequence("covariance", covariance, MODE_VARIABLES, named)

    @property
    def g(self) -> PointFunction:
        """For one real field, where the forcing has it."""
        assert self.forcing.scalar is not None
        return self.forcing.scalar

    @abstractmethod
    def operator(self, setting: Setting) -> "NoiseOperator":
        """Likewise. `SystemOperator` serves all kinds otherwise."""

    @abstractmethod
    def matrix(self, nodes: Quadrature, levels: Indices) -> Array:
        """φ_ℓ as (node, level)."""

    def basis(self, nodes: Quadrature, levels: Indices) -> Basis:
        return DenseBasis(self.matrix(nodes, levels), nodes.weights)

    def bases(self, nodes: Quadrature, levels: Indices) -> list[Basis]:
        """Of the modes' real parts, and of their imaginary parts if they have any."""
        return [self.basis(nodes, levels)]

    def identity(self) -> tuple[list[object], list[object]]:
        """Plain data with all that determines its variances, and its modes."""
        return [self.covariance.identity()], []

    @property
    def is_diagonal(self) -> bool:
        """Whether level ℓ drives the eigenfunction ℓ alone."""
        return self._has_modes_of_a and all(map(_depends_on_time_alone, self.forcing.terms))

    def drives_a_mode(self, space: Space, term: NoiseTerm) -> bool:
        """The same for one of its terms, and a row of that space."""
        return self._has_modes_of_a and space.rows_are_modes and _depends_on_time_alone(term)

    @property
    def _has_modes_of_a(self) -> bool:
        return self.is_pointwise and not self.has_own_modes

    @property
    def is_additive(self) -> bool:
        """Whether it is a formula that does not depend on the solution."""
        return self.is_pointwise and self.forcing.is_additive

    @property
    def most_levels(self) -> int | None:
        return self.mode_count or self.covariance.length

    def modes(self, L: Size) -> Indices:
        """The numbers of the levels that a size stands for, from 0."""
        return np.arange(L.count)

    def require_levels(self, L: Size) -> None:
        self._operator.domain.require_size("L", L)
        if (self.mode_count or L.count) < L.count:
            problem = f"it is {L}, but `{self.key}` gives only {self.mode_count} here."
            raise InputError("L", f"{problem} Lower L.")
        if self.covariance.length:
            self.covariance.require_length(
                int(self.modes(L)[-1]) + 1, "the highest l of L" if L.sides else "L"
            )

    def levels_for(self, space: Space, L: Size, are_listed: bool) -> Size:
        """The size that L stands for, where the user lists the steps or names a schedule."""
        return Size(L.count)

    def variances(self, L: Size) -> Array:
        """q_ℓ for the levels of that size."""
        return self._operator.variances(self.covariance, L)

    def variance_shares(self, space: Space, L: Size) -> Array:
        """What the space keeps of each variance."""
        return np.ones(L.count)

    def omitted_variance(self, q: Array) -> float | None:
        """The share that levels with these variances leave out, if it knows the whole."""
        return None

    @property
    def is_singular(self) -> bool:
        """Whether a covariance that it knows whole is infinite where the two points meet."""
        return False

    def shortfall(self, resolved: Size, L: Size) -> Shortfall | None:
        """Compare L levels with the whole covariance, on so many eigenfunctions of the domain.

        None means that the user gave the levels themselves, so that there is no whole.
        """
        return None

    def intensity(self, nodes: Quadrature, levels: Indices, q: Array) -> Array:
        """Σ_ℓ q_ℓ φ_ℓ² at the nodes."""
        chunks = np.array_split(np.arange(len(q)), 1 + len(q) // 256)
        return np.asarray(sum(self.matrix(nodes, levels[some]) ** 2 @ q[some] for some in chunks))

    def intensities(self, nodes: Quadrature, levels: Indices, q: Array) -> Array:
        """The same for each two parts of the modes, as (part, part, node)."""
        return self.intensity(nodes, levels, q)[None, None]

    def formulas(self, L: Size) -> list[PointFunction]:
        """Some of the first L modes, whose jumps and waves the quadrature should follow."""
        return []

    def unfollowed_formulas(self, L: Size) -> list[PointFunction]:
        """Return a sample of the modes that have narrow features and are not among `formulas`."""
        return []

    def remedy(self) -> str:
        """Say what to do about an error that is listed under its key."""
        raise NotImplementedError

    def errors(self, L: Size) -> dict[str, float]:
        """By key: that of the covariance which the first L modes make, relative to its norm."""
        return {}


def _depends_on_time_alone(own: NoiseTerm) -> bool:
    return own.term.outer == IDENTITY and names_in(own.term.tree) <= {"t"}


class NoiseOperator(ABC):
    """B on a space, for the stepper. The methods named `literal` read it again for the replay, with
    no compiled kernel. Those results come with the size of what was summed for them."""

    needs_field = False
    """Whether `freeze` takes the state's values at the nodes."""

    def __init__(self, noise: Noise, setting: Setting) -> None:
        self._noise, self._setting = noise, setting
        self._size, self._q, self._groups = setting.rows, setting.draw_variances, setting.draws
        self._deviations = [np.sqrt(self._q[levels]) for levels in self._groups]
        self.rows: Sequence[Rows] = [slice(0, self._size)] * len(self._groups)
        """For each group, those that its kicks reach."""
        self._all_levels = PerQuadrature(partial(noise.basis, levels=setting.levels))

    def for_batch(self, paths: int, with_energies: bool) -> "NoiseOperator":
        """Its fastest form."""
        return self

    @abstractmethod
    def freeze(self, time: float, state: Array, field: Array | None, groups: Sequence[int]) -> Any:
        """B(time, X) for these groups, from X as coefficients and, if need be, at the nodes."""

    @abstractmethod
    def kick(self, frozen: Any, group: int, increments: Array) -> Array:
        """v_j = Σ_ℓ √q_ℓ ⟨B h_ℓ, h_j⟩ Δβ_ℓ for j in `rows`. May overwrite the increments."""

    @abstractmethod
    def energies(self, mode_weights: Array) -> Energies:
        """Σ_ℓ q_ℓ Σ_j mode_weights[ι, j] ⟨B h_ℓ, h_j⟩², over the levels of a group."""

    def image(self, frozen: Any, group: int, wiener: Array) -> Array:
        """P B w, for the coefficients of w on a group's levels. It may overwrite them."""
        raise NotImplementedError

    def trial(self, time: float, state: Array, wiener: Array) -> OnTrial:
        """P B w for the coefficients of w, by any quadrature."""
        return Trial(self._noise.g, time, state, wiener, self._noise.g.slopes, self._all_levels)

    def with_drift(self, drift: Projection, paths: int) -> KickWithDrift | None:
        """For a single group, if the kick and the drift can share their transforms."""
        return None

    def literal(self, time: float, state: Array, nudge: float) -> Array:
        """B(time, X), where X is moved by that share of its size."""
        return self._noise.g.on(self._plain_nodes, time, state, nudge=nudge)

    def literal_kick(self, frozen: Array, wiener: Array) -> tuple[Array, Array]:
        """P B w, for the coefficients (level, path) of w."""
        nodes = self._plain_nodes
        return nodes.projected(frozen * self._all_levels(nodes).synthesise(wiener))

    def literal_energy(self, frozen: Array, levels: Indices) -> tuple[Array, float]:
        """Σ_ℓ q_ℓ ⟨B h_ℓ, h_j⟩² for each j, from one path's B."""
        by_mode, size = np.zeros(self._size), 0.0
        for some in np.array_split(levels, 1 + len(levels) * frozen.size // 2**21):
            units = (np.arange(len(self._q))[:, None] == some) * np.sqrt(self._q[some])
            images, sizes = self.literal_kick(frozen, units)
            by_mode, size = by_mode + (images**2).sum(axis=1), size + (sizes**2).sum()
        return by_mode, size

    @property
    def _plain_nodes(self) -> PlainQuadrature:
        return self._setting.quadrature.plain(self._setting.noise_size)
