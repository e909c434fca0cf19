"""What a space offers. A state is an array (row, path) of its coefficients."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.errors import InputError
from spde_core.spaces.derivatives import Derivative, even_factors
from spde_core.spaces.domains.base import Domain, SpatialDomain
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import Rules
from spde_core.spaces.quadrature.survey import Survey
from spde_core.spaces.rule_choice import (
    Choice,
    Demands,
    Integrand,
    RuleChoice,
    merged_panels,
    require_integrable,
)
from spde_core.spaces.sizes import Size

Task = Literal["convolutions", "cost", "exact errors", "exact errors of spread noise"]


class Datum(Protocol):
    """A function in space that is projected once, as the initial value is."""

    @property
    def is_function(self) -> bool:
        """Otherwise it is given by its coefficients."""

    @property
    def survey(self) -> Survey | None:
        """Where it jumps and has peaks, if it is a function."""

    def coefficients(self, size: Size) -> Array:
        """Against the first eigenfunctions of the domain."""

    def rules(self, size: Size) -> Rules:
        """Fine enough for it times so many eigenfunctions."""

    def values(self, rules: Rules) -> Array: ...

    def error(self, size: Size) -> float:
        """The relative error of `coefficients`."""


class Need(NamedTuple):
    """Why A has to be diagonal, for the refusal if it cannot be."""

    key: str
    what: str
    remedy: str


class Matrices(Protocol):
    """A sparse pair, with −Δ = mass⁻¹·stiffness on the first `unknowns` rows of a state."""

    unknowns: int

    @property
    def mass(self) -> Any: ...

    @property
    def stiffness(self) -> Any: ...

    @property
    def solve_mass(self) -> Callable[[Array], Array]: ...


class Lifting(NamedTuple):
    """The steady function s that has one component's boundary values and fluxes."""

    state: Array
    beyond_its_projection: Array
    """What makes a projection have those boundary values."""
    source: float
    """The constant Δs, where no steady state can balance the fluxes."""


class Faces(NamedTuple):
    """The means to integrate a formula over faces of the boundary."""

    nodes: Quadrature
    """Where the formula is taken. The fields meet their conditions there."""
    integrate: Callable[[Array], Array]
    """From its values (node, path) to the coefficients of its integral against test functions."""


class Cells(NamedTuple):
    """A mesh whose points are the rows of a state. Each cell lists its vertices first."""

    points: Array
    cells: Indices
    boundary: Indices


class Space(ABC):
    """A new kind gives `laplacian`, `quadrature` and `embed`. The rest has defaults."""

    name: ClassVar[str]
    spellings: ClassVar[str] = ""
    """A pattern for the name, if it has other forms."""
    rows_are_modes: ClassVar[bool] = False
    """Whether its functions are the domain's eigenfunctions `modes`. Noise in t alone then needs no
    transform."""
    integrates: ClassVar[bool] = True
    """Whether it integrates f and g, with an error to measure. Otherwise it samples them."""
    counts_cells: ClassVar[bool] = False
    """Whether J counts the cells along an edge. Otherwise it counts all modes or points."""
    has_modes: ClassVar[bool] = True
    """Whether its rows are orthonormal eigenvectors of its −Δ. Otherwise it has `matrices`."""

    def __init__(self, domain: Domain, J: Size) -> None:
        domain.require_size("J", J)
        self.domain = domain
        self.size, self.rows = J, J.count
        """The rows of one real field. J is the size that the user asks for."""
        self._factors: dict[Derivative, Array] = {}

    @classmethod
    def why_not(cls, task: Task) -> str | None:
        """The reason and the remedy, if it cannot do that."""
        return f"is not available with `spatial: {cls.name}`. Use spectral."

    @abstractmethod
    def laplacian(self) -> Array:
        """The eigenvalue of its −Δ for each row."""

    @abstractmethod
    def quadrature(self, rules: Rules) -> Quadrature:
        """Its functions and their derivatives at these nodes."""

    @abstractmethod
    def embed(self, coarser: "Space", state: Array) -> Array:
        """A state of a coarser space of its kind, as one of its own. It need not be a copy."""

    @property
    def matrices(self) -> Matrices | None:
        return None

    def diagonalised(self, need: Need | None, wished_up_to: int = 0) -> "Space":
        """The same functions with modes as rows, if they are needed or it has so few rows."""
        return self

    @property
    def outline(self) -> "Space":
        """One whose eigenvalues are quick to have, and span at least the range of its own."""
        return self

    @property
    def exact_outline(self) -> "Space":
        """The same with exactly that range."""
        return self

    @property
    def resolution(self) -> Size:
        """The J that was asked for. Spaces of one kind on one domain differ only in it."""
        return self.size

    @cached_property
    def modes(self) -> Indices:
        """The numbers of its rows, from 0."""
        return self.domain.modes(self.size)

    def even_factors(self, derivative: Derivative) -> Array:
        """What the derivative's even part multiplies each row by."""
        if derivative not in self._factors:
            self._factors[derivative] = even_factors(derivative, self.laplacian(), self._by_axis)
        return self._factors[derivative]

    def even_part(self, derivative: Derivative, coefficients: Array) -> Array:
        return self.even_factors(derivative)[:, None] * coefficients

    def require_derivative(self, key: str, derivative: Derivative, faces: str = "") -> None:
        """Refuse a derivative that a formula, or a test function on those faces, cannot have."""
        return

    def _by_axis(self) -> Array:
        if self.domain.dimension == 1:
            return self.laplacian()[None]
        if not self.rows_are_modes:
            raise InputError("spatial", f"{self.name} has no u_xx. Write laplacian(u).")
        return self.grid.axis_laplacians(self.size)

    def orthonormal(self, state: Array) -> Array:
        """Coordinates whose squares sum to the squared L² norm."""
        return state

    def sobolev(self, order: float) -> Callable[[Array], Array]:
        """From a state of `interpolants` to such coordinates for Σ μ_j^order·X_j²."""
        own = self.interpolants
        if order == 0:
            return own.orthonormal
        factors = sobolev_factors(own, order)
        return lambda state: factors * own.orthonormal(state)

    def rule_choice(self, demands: Demands) -> Choice:
        if not self.integrates:
            return RuleChoice(self.grid, [], self.size, demands.L)
        grid = demands.grid or self.grid
        given = demands.L, demands.requested, demands.strict
        require_integrable(integrands := demands.integrands())
        return RuleChoice(grid, integrands, self.size, *given)

    def unseen_errors(self, integrands: Sequence[Integrand]) -> dict[str, float]:
        """Return by key the relative errors that a finer quadrature would not show."""
        return {}

    def rules_that_follow(self, survey: Survey, planes: list[Array]) -> Rules:
        """Return a rule for one function, whatever it costs. It is smooth between the planes."""
        domain = self.domain.spatial
        return domain.panel_rules(merged_panels(domain.axes, [survey]), Size(1), None)

    def on_faces(self, nodes: Quadrature, axes: str, test: Derivative, midway: str) -> Faces | None:
        """Return the faces at the ends of these axes, for a term with the odd part of `test` on
        its test functions. None means that this derivative of them is 0 there."""
        pairs = [(rule, rule) for rule in nodes.rules]
        for axis in axes:
            if (ends := nodes.domain.ends(axis, test.axes.count(axis))) is None:
                return None
            pairs[nodes.domain.axes.index(axis)] = ends
        of_formula, of_tests = (self.quadrature(own).plain() for own in zip(*pairs, strict=True))
        tests = of_tests.differentiated(test.odd)
        return Faces(of_formula, lambda values: tests.analyse(np.ascontiguousarray(values)))

    def nodes_of_integrals(self, nodes: Quadrature) -> Quadrature:
        """Return the nodes for integral(F), given those for the integrals against its functions."""
        return nodes

    def midway_axes(self, axes: str) -> str:
        """Return those of the axes along which it takes a flux elsewhere than at its nodes."""
        return ""

    def midway_nodes(self, nodes: Quadrature, axes: str) -> Quadrature:
        """Return the nodes at which it takes a flux that has derivatives along these axes."""
        return nodes

    def nodes_for_peaks(self) -> Quadrature:
        """Enough to find the largest value of a function."""
        return self.quadrature(self.grid.plot_rules(self.grid.points_to_show(self.size)))

    def nodes_to_show(self) -> Quadrature:
        """Of `interpolants`: where a function's values are kept."""
        return self.interpolants.nodes_for_peaks()

    def contains(self, rules: Rules) -> bool:
        """For nodes within the domain's axes."""
        return True

    def spectrum(self) -> tuple[Array, Callable[[Array], Array]]:
        """The wave numbers of some of the domain's modes, and the way to their coefficients."""
        wave_numbers = self.domain.wave_numbers(self.size)
        if self.rows_are_modes:
            return wave_numbers, self.orthonormal
        nodes = self.quadrature(self.grid.rules(self.size, self.size, None))
        basis = self.grid.basis(nodes.rules, self.modes)
        return wave_numbers, lambda state: basis.analyse(nodes.solution.synthesise(state))

    def misfit(self, nodes: Quadrature) -> float:
        """For the replay: of whatever it has worked out itself, against its definition."""
        return 0.0

    @property
    def fixed_rows(self) -> slice:
        """Those of the liftings, which no step changes."""
        return slice(0)

    def lifting(self, component: int) -> Lifting | None:
        """None without boundary data."""
        return None

    def with_boundary_values(self, projected: Array) -> Array:
        """In place, for all components. A projection is 0 where the boundary has a value."""
        for component, own in enumerate(projected.reshape(-1, self.rows, projected.shape[1])):
            if lifting := self.lifting(component):
                own += lifting.beyond_its_projection[:, None]
        return projected

    @property
    def has_constants(self) -> bool:
        """Whether its −Δ has the eigenvalue 0."""
        return bool(self.laplacian()[0] == 0)

    @property
    def cells(self) -> Cells | None:
        return None

    @property
    def grid(self) -> SpatialDomain:
        """The domain as the scheme meets it, which has the rules and the noise's eigenfunctions."""
        return self.domain.spatial

    @property
    def interpolants(self) -> "Space":
        """Where its states are functions on the whole domain, for functionals and pictures."""
        return self

    def interpolated(self, state: Array) -> Array:
        """As a state of `interpolants`."""
        return state

    def projection_error(self, datum: Datum) -> float:
        return datum.error(self.size)

    def project(self, datum: Datum) -> Array:
        rules = datum.rules(self.size)
        return self.quadrature(rules).solution.analyse(datum.values(rules))[:, 0]

    def evaluate(self, states: Array, points: Size) -> tuple[Rules, Array]:
        """(row, case) at evenly spaced points, as (case, *axes). It is NaN outside the domain."""
        if self.interpolants is not self:
            return self.interpolants.evaluate(self.interpolated(states), points)
        rules = self.domain.spatial.plot_rules(points)
        values = self.quadrature(rules).solution.synthesise(states)
        return rules, values.T.reshape(-1, *(len(rule.nodes) for rule in rules))

    def default_levels(self) -> Size | None:
        """The L that follows its resolution, unless that is J."""
        return None

    def levels_for(self, L: Size) -> Size:
        """The size, in the domain's eigenfunctions, that L levels stand for."""
        return L

    def variance_shares(self, size: Size) -> Array:
        """What it keeps of the variance of each of those eigenfunctions."""
        return np.ones(size.count)

    def node_count(self, L: Size, requested: int | None) -> int:
        """Of the standard rule. It is cheap, since planning asks it of every case."""
        return math.prod(self.grid.node_counts(self.size, L, requested))

    def transform_cost(self, nodes: int) -> float:
        """About how many multiply-adds a transform takes, for one path."""
        return self.domain.spatial.transform_cost(nodes, self.size)

    def table_entries(self, nodes: int, L: Size) -> int:
        """About how many numbers its transforms keep."""
        return self.grid.table_entries(nodes, max(self.size, L, key=lambda size: size.count))

    @property
    def setup_cost(self) -> float:
        """The same for what it works out once."""
        return 0.0

    @property
    def factor_entries(self) -> int:
        """About how many numbers the sparse factors of its `matrices` have."""
        return 0

    @property
    def columns(self) -> dict[str, Any]:
        """Further measures of its size, for the tables."""
        return {}

    @classmethod
    def sizes_around(cls, domain: Domain, J: Size) -> tuple[Size, Size]:
        """The nearest that it can have, below and above."""
        return J, J

    @classmethod
    def side_of_level(cls, domain: Domain, per_direction: int, level: int) -> int:
        """For a multilevel estimate whose level 0 needs so many modes in each direction."""
        count = max(4 if domain.dimension == 1 else 2, per_direction) << level
        return count + (domain.boundary == "periodic")  # so that each sine has its cosine


def sobolev_factors(space: Space, order: float) -> Array:
    """μ^{order/2} as a column, with 1 in place of μ = 0."""
    laplacian = space.laplacian()[:, None]
    with np.errstate(over="ignore"):
        factors: Array = np.where(laplacian > 0, laplacian, 1) ** (order / 2)
    if factors.max() > 1e100:
        raise InputError("sobolev", "the norms of the highest modes overflow. Lower it.")
    return factors
