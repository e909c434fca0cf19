"""What a space offers. A state is an array (row, path) of its coefficients.

A space has functions and norms of its own, and hands each further job to one of its parts:
`matrices`, `integration`, `derivatives`, `assembler`, `levels` and `liftings`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.errors import InputError
from spde_core.spaces.assembler import Assembler
from spde_core.spaces.differentiation import Differentiation
from spde_core.spaces.domains.base import Domain, SpatialDomain
from spde_core.spaces.integrands import Datum
from spde_core.spaces.integration import Integration
from spde_core.spaces.meshes.nodal import NodalMesh
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import Rules
from spde_core.spaces.sizes import Size


class Need(NamedTuple):
    """The reason why A has to be diagonal, with the words for a refusal if it cannot be."""

    key: str
    what: str
    remedy: str


class Matrices(Protocol):
    """A sparse pair, with −Δ = mass⁻¹·stiffness on the first `unknowns` rows of a state."""

    unknowns: int

    @property
    def mass(self) -> Any: ...

    @property
    def solve_mass(self) -> Callable[[Array], Array]: ...

    def stiffness_of(self, component: int) -> Any:
        """Return a component's stiffness matrix. Under a Robin condition it depends on its κ."""


class NoiseResolution:
    """The domain's eigenfunctions as levels of noise on a space. By default all count in full."""

    default: Size | None = None
    """The L that follows the resolution of the space, unless that is J."""

    def size_for(self, L: Size) -> Size:
        """Return the size, in the domain's eigenfunctions, that L levels stand for."""
        return L

    def per_side_if_all(self, L: Size) -> Size:
        """Return L per side if it stands for all modes of a grid, which are not the first L."""
        return L

    def variance_shares(self, size: Size) -> Array:
        """Return the share that the space keeps of the variance of each eigenfunction."""
        return np.ones(size.count)


class Lifting(NamedTuple):
    """The function s that has one component's steady values and fluxes on the boundary."""

    state: Array
    beyond_its_projection: Array
    """The state to add to a projection, so that it has those boundary values."""
    source: float
    """The constant Δs. It is 0 unless the liftings `have_sources`."""


class Lifted(NamedTuple):
    """Some liftings s on a mesh."""

    values: Array
    """Their values, as (point, column)."""
    sources: Array
    """The constant Δs of each."""


class PartInTime(NamedTuple):
    """The rows that one component's value or flux in t has on one part of the boundary."""

    component: int
    rows: slice


class MovingLiftings(Protocol):
    """The lifting of the data in t. All its states are those of one component."""

    parts: Sequence[PartInTime]

    def data_at(self, component: int, time: float) -> Array:
        """Return the column that has a component's data at a time in their rows, and else 0."""

    def require_finite(self, times: Array) -> None:
        """Refuse data that are not finite at one of the times."""

    def missed_features(self, end_time: float) -> dict[str, float]:
        """Return by key the relative error that jumps and layers within the facets leave."""

    def beyond_its_projection(self, data: Array) -> Array:
        """Return the state with these rows of data whose projection on the unknowns is 0."""

    def source(self, data: Array) -> Array:
        """Return the constant Δs of the lifting of these data, for each column."""


class Liftings:
    """The functions that carry the boundary's data, in the last rows of each component's state.

    `make` gives the steady lifting of each of the `components` with data, from its index among
    them. The rows of any data in t follow those of the steady ones.
    """

    def __init__(
        self,
        rows: int,
        components: Sequence[int] = (),
        make: Callable[[int], Lifting] | None = None,
        have_sources: bool = False,
        moving: MovingLiftings | None = None,
    ) -> None:
        self._components, self._make, self.moving = components, make, moving
        self.have_sources = have_sources
        """True if the boundary holds too weakly for a steady state to balance the fluxes."""
        first_moving = moving.parts[0].rows.start if moving else rows
        self.count = len(components) + rows - first_moving
        self.fixed_rows = slice(rows - self.count, rows)
        """The rows of the liftings, which the boundary fixes, and on which A is 0."""
        self.steady_rows = slice(rows - self.count, first_moving)
        """Those of them that no step changes."""
        self.moving_rows = slice(first_moving, rows)

    def of(self, component: int) -> Lifting | None:
        """Return a component's lifting, or None if all its boundary data are 0."""
        if self._make is None or component not in self._components:
            return None
        return self._make(self._components.index(component))


class Space(ABC):
    """A new kind gives `laplacian`, `quadrature` and `embed`. The rest has defaults."""

    name: str
    mesh: NodalMesh | None = None
    """The mesh of finite elements. Its points are the rows of `interpolants`."""

    def __init__(self, domain: Domain, size: Size) -> None:
        domain.require_size("J", size)
        self.domain, self.size = domain, size
        self.rows = size.count
        """The number of rows of one real field. It may differ from the J that a user gives."""

    @classmethod
    def sizes_around(cls, domain: Domain, J: Size) -> tuple[Size, Size]:
        """Return the nearest sizes that this kind can have, below J and above it."""
        return J, J

    # --- The rows

    @cached_property
    def modes(self) -> Indices:
        """The numbers of the rows, from 0."""
        return self.domain.modes(self.size)

    @property
    def eigenmodes(self) -> Size | None:
        """The domain's eigenfunctions that the rows are. Noise in t alone drives them directly.

        It is None if the rows are other functions.
        """
        return None

    # --- Values at nodes, and back

    @property
    def grid(self) -> SpatialDomain:
        """The domain as the scheme meets it, which has the rules and the noise's eigenfunctions."""
        return self.domain.spatial

    @abstractmethod
    def quadrature(self, rules: Rules) -> Quadrature:
        """Return the space's functions and their derivatives at these nodes."""

    def project(self, datum: Datum) -> Array:
        """Return the coefficients of one function, such as the initial value."""
        rules = datum.rules(self.size)
        return self.quadrature(rules).solution.analyse(datum.values(rules))[:, 0]

    def nearest(self, nodes: Quadrature, values: Array) -> Array:
        """Return the state that is nearest in L² to some values (node, path) at accurate nodes."""
        return nodes.solution.analyse(np.array(values, order="C"))

    def nearest_in_h1(self, nodes: Quadrature, values: Array, slopes: Sequence[Array]) -> Array:
        """Return the state that is nearest in H¹ to a function with these slopes along the axes.

        The domain's modes are orthogonal in that norm too, so by default the slopes do not matter.
        """
        return self.nearest(nodes, values)

    def residual(self, nodes: Quadrature) -> float:
        """Check whatever the space has solved for against its definition, for the replay."""
        return 0.0

    # --- Norms and embedding

    @property
    def interpolants(self) -> "Space":
        """The space in which states are functions on the whole domain, as users see them."""
        return self

    def interpolated(self, state: Array) -> Array:
        """Return a state as one of `interpolants`."""
        return state

    @abstractmethod
    def embed(self, coarser: "Space", state: Array) -> Array:
        """Return a state of a coarser space of this kind as one of this space, perhaps uncopied."""

    def orthonormal(self, state: Array) -> Array:
        """Return coordinates whose squares sum to the squared L² norm."""
        return state

    @property
    def has_fixed_values(self) -> bool:
        """True if a part of the boundary has given values, so that no constant is a mode."""
        return bool(self.domain.axes_with("dirichlet"))

    def sobolev(self, order: float) -> Callable[[Array], Array]:
        """Return the map from a state of `interpolants` to coordinates for Σ μ_j^order·X_j²."""
        functions = self.interpolants
        if order == 0:
            return functions.orthonormal
        factors = sobolev_factors(functions, order)
        return lambda state: factors * functions.orthonormal(state)

    # --- The Laplacian

    @abstractmethod
    def laplacian(self) -> Array:
        """Return the eigenvalue of the space's −Δ for each row."""

    @property
    def matrices(self) -> Matrices | None:
        """The mass and the stiffness, or None if the rows are orthonormal eigenvectors of −Δ."""
        return None

    def diagonalised(self, need: Need | None, wished_up_to: int = 0) -> "Space":
        """Return the same functions with eigenvectors as rows, if needed or if they are so few."""
        return self

    def spectral_bounds(self, tight: bool = False) -> "Space":
        """Return a space whose eigenvalues are quick to have, and span at least this one's range.

        With `tight` they span just that range. A space whose eigenvalues are known returns itself.
        """
        return self

    # --- The parts

    @cached_property
    def integration(self) -> Integration:
        """The chooser and keeper of the quadrature rules."""
        return Integration(self.domain, self.size)

    @cached_property
    def derivatives(self) -> Differentiation:
        """The derivatives of the functions, and the terms that integration by parts leaves."""
        return Differentiation(self.name, self.domain, self.laplacian, self.quadrature)

    @cached_property
    def assembler(self) -> Assembler:
        """The maker of the matrices for coefficients that vary."""
        return Assembler(self.domain, self.size, self.derivatives, self.quadrature)

    @cached_property
    def levels(self) -> NoiseResolution:
        return NoiseResolution()

    @cached_property
    def liftings(self) -> Liftings:
        return Liftings(self.rows)


def sobolev_factors(space: Space, order: float) -> Array:
    """Return μ^{order/2} as a column, for the eigenvalues μ of −Δ with 1 in place of 0."""
    laplacian = space.laplacian()[:, None]
    with np.errstate(over="ignore"):
        factors: Array = np.where(laplacian > 0, laplacian, 1) ** (order / 2)
    if factors.max() > 1e100:
        raise InputError("sobolev", "the norms of the highest modes overflow. Lower it.")
    return factors
