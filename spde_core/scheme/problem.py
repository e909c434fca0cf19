"""What joins a space, the linear part and the noise on it, and the time grids."""

import math
import weakref
from collections.abc import Iterable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from spde_core import limits
from spde_core.arrays import Array, Indices, aligned_array, by_blocks, places_in
from spde_core.equation.boundary import lifting_terms
from spde_core.equation.calculus import ITO, NAMES, ito_correction
from spde_core.equation.equation import Equation
from spde_core.equation.fields.function import require_derivatives
from spde_core.equation.fields.projection import Projection
from spde_core.equation.fields.values import Values
from spde_core.equation.initial import InitialValue
from spde_core.equation.linear.base import LinearPart
from spde_core.equation.noise.base import NoiseOperator
from spde_core.equation.noise.energy import FEW_LEVELS
from spde_core.equation.noise.system import SystemOperator
from spde_core.errors import InputError, NoExactValueError
from spde_core.formulas.expression import choice
from spde_core.formulas.trees import Tree, names_in
from spde_core.kernels import are_compiled
from spde_core.scheme.brownian import takes_convolutions
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.grids import LevelGrids
from spde_core.scheme.integrators import why_no_conversion
from spde_core.scheme.integrators.base import Integrator, LinearIntegrator
from spde_core.scheme.own_steps.functions import StepFunctions
from spde_core.scheme.step_factors import StepFactors, kept_entries, step_factors
from spde_core.scheme.timeline import Repeatable, Timeline
from spde_core.spaces.base import Need, Space
from spde_core.spaces.nodes import PerQuadrature, Quadrature
from spde_core.spaces.registry import make_space
from spde_core.spaces.rule_choice import Choice
from spde_core.spaces.sizes import Size

if TYPE_CHECKING:
    from spde_core.equation.compiled_formula import CompiledFormula

_MOST_MODES_OF_A_FORM = 256
_MOST_EXACT_DRAWS = 16
_FEW_ROWS, _FEW_ROWS_IF_UNEVEN = 128, 1200


class Problem:
    """Construction only checks the input and is cheap; the rest is built on first use.

    `strict` is for schemes that are compared across J or L: see `RuleChoice`. A space may have its
    modes only at a price: `need` says why it must give them, and `wants_modes` asks for them.
    """

    def __init__(
        self,
        equation: Equation,
        scheme: Discretisation,
        strict: bool = False,
        need: Need | None = None,
        wants_modes: bool = False,
    ) -> None:
        self._options = strict, need, wants_modes
        self.equation, self._strict, noise = equation, strict, equation.noise
        space = make_space(scheme.spatial, equation.domain, scheme.solution_size)
        self.scheme = scheme = scheme.fitted(equation, space)
        self.space = space if space.has_modes else self._best_form(space, need, wants_modes)
        for function in (noise.forcing.g, equation.drift):
            require_derivatives(function.key, function.terms + function.boundary_terms, space)
        self.noise_size, self.L, self.levels = scheme.noise_size, scheme.L, scheme.levels
        self.components = equation.fields.components
        self.rows = self.components * self.space.rows
        larger = max(self.space.size, scheme.noise_size, key=lambda size: size.count)
        equation.operator.or_laplacian.eigenvalues(larger)  # refusals
        self.outline = equation.operator.on(self.space.outline)
        """The linear part for planning. Its eigenvalues may only span the true ones."""
        if equation.initial_deviations and not self.space.rows_are_modes:
            problem = f"it needs A's modes, which `spatial: {scheme.spatial}` lacks."
            raise InputError("initial_covariance", f"{problem} Use spectral.")
        shares = noise.variance_shares(self.space, scheme.noise_size)
        self.variances = noise.variances(scheme.noise_size) * shares
        self.groups, self.group_steps = scheme.groups, scheme.group_steps
        self.draws = list(map(scheme.draws_of, scheme.groups))
        self.draw_variances = np.repeat(self.variances, scheme.motions)
        self.cost = int(scheme.steps @ (shares > 0)) * scheme.motions
        """The number of Brownian increments that enter."""

        if reason := self._why_unsupported():
            raise InputError("integrator", f"{scheme.integrator.label} {reason}")
        self.intensities = PerQuadrature(
            partial(noise.intensities, levels=self.levels, q=self.variances)
        )
        """Σ q_ℓ φ_ℓ², as (part, part, node)."""
        terms = equation.drift.terms + equation.drift.boundary_terms
        terms += lifting_terms(equation.operator, self.space)
        if equation.needs_conversion(self.calculus):
            sign = 1.0 if self.calculus == ITO else -1.0
            terms = terms + ito_correction(noise.forcing, self.intensities, sign)
        self.drift = Projection(terms, self.space, self.components)
        """In the integrator's calculus."""
        self.is_linear = isinstance(scheme.integrator, LinearIntegrator)
        self.is_diagonal = noise.is_diagonal and self.space.rows_are_modes
        self.noise_uses_points = noise.is_pointwise and not self.is_diagonal
        self.uses_points = equation.has_drift or self.noise_uses_points or not self.is_linear
        self.standard_nodes = 0
        """Alike for all values of a parameter, and whatever panels the functions need."""
        if not space.has_modes or (equation.domain.coordinates and equation.is_written_with_points):
            self.standard_nodes = self.space.node_count(scheme.noise_size, scheme.quadrature)
        self._compiled: dict[tuple[Tree, bool], CompiledFormula | None] = {}

    def _best_form(self, space: Space, need: Need | None, wants_modes: bool) -> Space:
        scheme, own = self.scheme, self.scheme.integrator
        if not own.is_rational:
            advice = "Use implicit-euler, crank-nicolson, drift-implicit, bdf2 or midpoint."
            need = Need("integrator", own.label, advice)
        if self.equation.operator.polynomial is None:
            key = "linear" if "linear" in self.equation.given else "power"
            need = Need(key, "this power of the Laplacian", "Use a whole one, or a coarser mesh.")
        # Steps of many lengths would each need their own sparse factors.
        is_uneven = len(scheme.groups) > 1 or scheme.grid.kind != "equidistant"
        quicker_up_to = _FEW_ROWS_IF_UNEVEN if is_uneven else _FEW_ROWS
        return space.diagonalised(
            need, limits.MODES if wants_modes or own.is_users else quicker_up_to
        )

    @cached_property
    def linear(self) -> LinearPart:
        is_own = self.space.outline is self.space
        return self.outline if is_own else self.equation.operator.on(self.space)

    @cached_property
    def why_no_theorem(self) -> str | None:
        reason = self.outline.why_no_theorem
        return (
            self.linear.why_no_theorem if reason and self.equation.operator.is_diagonal else reason
        )

    def require_theorem(self) -> None:
        if self.why_no_theorem:
            (self.linear if self.equation.operator.is_diagonal else self.outline).require_theorem()

    def drift_norms(self, drift: Array) -> Array:
        """Per path. The scaling keeps the squares of a huge drift finite."""
        coordinates = by_blocks(self.space.orthonormal, drift, self.components)
        scale = np.maximum(abs(coordinates).max(axis=0), 1e-300)
        return np.asarray(scale * np.linalg.norm(coordinates / scale, axis=0))

    def taming(self, drift: Array, length: float) -> Array:
        """1 / (1 + Δτ·‖f‖) per path, so that a step of the drift has a norm below 1."""
        return np.asarray(1 / (1 + length * self.drift_norms(drift)))

    @cached_property
    def calculus(self) -> str:
        own = self.scheme.integrator.calculus
        return choice("integrator.calculus", own, NAMES) if own else self.equation.calculus

    def _why_unsupported(self) -> str | None:
        equation, own = self.equation, self.scheme.integrator
        if takes_convolutions(self.scheme) and (reason := self.space.why_not("convolutions")):
            return reason
        if reason := own.why_unsupported(equation, len(self.groups)):
            return reason
        if own.needs_equal_steps and self.timeline.c_disc > 1:
            return "needs equal steps. Use the equidistant grid."
        return why_no_conversion(equation, self.calculus) or own.why_not_with(
            equation, len(self.draw_variances)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """What it has built is large, and may hold the addresses of code in this process."""
        return Problem, (self.equation, self.scheme, *self._options)

    def with_sizes(
        self,
        J: Size,
        L: Size,
        timed: "Problem",
        stride: int = 1,
        integrator: Integrator | None = None,
        through: float = math.inf,
    ) -> "Problem":
        """Return the same equation and quadrature with about those sizes, and with one in `stride`
        of the nodes of `timed`. It keeps the last node up to the time `through`, and by default
        has the integrator of `timed`. A level that `timed` lacks takes a neighbour's grid."""
        J = self.space.sizes_around(self.equation.domain, J)[0]
        own = self.scheme
        times = timed.timeline.times
        grids = [_thinned(times[at], stride, through) for at in timed.timeline.positions]
        places = np.searchsorted(timed.levels, self.equation.noise.modes(L))
        nodes = LevelGrids(grids, timed.group_of_level.take(places, mode="clip"))
        integrator = integrator or timed.scheme.integrator
        if integrator.needs_equal_steps and stride > 1:
            integrator = integrator.for_unequal_steps()
        scheme = Discretisation(
            J,
            L=L,
            nodes=nodes,
            quadrature=own.quadrature,
            integrator=integrator,
            spatial=own.spatial,
        )
        return Problem(self.equation, scheme, self._strict)

    @cached_property
    def is_large(self) -> bool:
        """Whether it is beyond the methods that keep each mode's values at all nodes.

        That decides on draws and on the sizes of an expectation's levels, and so must not change.
        """
        rows, L = self.space.rows, self.L
        matrices = 8 * self.nodes * (rows + L) * self.noise_uses_points
        return max(rows, L) > limits.LISTED_MODES or matrices > limits.WORKER_BYTES

    @cached_property
    def is_probed(self) -> bool:
        """Whether the integrand of RHS is sampled, since its exact form would cost too much."""
        noise = self.equation.noise
        if not self.space.has_modes:
            return True
        if not noise.forcing.scalar or self.space.counts_cells:
            return self.noise_uses_points and len(self.draw_variances) > _MOST_EXACT_DRAWS
        if not self.noise_uses_points or self.L <= FEW_LEVELS:
            return False
        if noise.has_own_modes:
            return self.is_large or self.scheme.has_sides or noise.has_fast_modes
        is_small = max(self.space.rows, self.L) <= _MOST_MODES_OF_A_FORM
        return self.is_large or (self.scheme.has_sides and not is_small)

    @cached_property
    def row_of_level(self) -> Indices:
        """That of the same mode, or −1."""
        return places_in(self.space.modes, self.levels)

    @cached_property
    def timeline(self) -> Timeline:
        return self.scheme.timeline(self.equation.end_time)

    @cached_property
    def group_of_level(self) -> Indices:
        groups = np.empty(self.scheme.L, dtype=np.intp)
        for group, levels in enumerate(self.groups):
            groups[levels] = group
        return groups

    @property
    def rule_choice(self) -> Choice:
        given = self.space, self.noise_size, self.scheme.quadrature, self._strict
        return self.equation.surveys.rule_choice(*given, self.equation.initials[0])

    @cached_property
    def quadrature(self) -> Quadrature:
        return self.space.quadrature(self.rule_choice.rules)

    @cached_property
    def nodes(self) -> int:
        """How many there are, without making them."""
        return self.rule_choice.node_count if self.uses_points else 0

    @cached_property
    def initial(self) -> Array:
        """Its mean, if it is random."""
        projected = np.concatenate(list(map(self._projected, self.equation.initials)))
        return self.space.with_boundary_values(projected[:, None])[:, 0]

    def interpolated(self, state: Array) -> Array:
        """As a state of the space's `interpolants`, which is how users see it."""
        return by_blocks(self.space.interpolated, state, self.components)

    @cached_property
    def initial_deviations(self) -> Array:
        deviations = np.zeros((self.components, self.space.rows))
        for component, own in self.equation.initial_deviations.items():
            deviations[component] = self._projected(own)
        return deviations.ravel()

    def _projected(self, initial: InitialValue) -> Array:
        shares = self.space.variance_shares(self.space.size) if initial.is_deviation else 1
        return np.asarray(self.space.project(initial) * np.sqrt(shares))

    def mean_start(self, paths: int) -> Array:
        state = aligned_array(self.rows, paths)
        state[:] = self.initial[:, None]
        return state

    def values(self, time: float, state: Array, nodes: Quadrature | None = None) -> Values:
        return Values(nodes or self.quadrature, time, self.space, state)

    @cached_property
    def for_steps(self) -> StepFunctions:
        return StepFunctions(weakref.proxy(self))

    @cached_property
    def noise(self) -> NoiseOperator:
        # Weakly, since a cycle would keep a finished problem's arrays until the next collection.
        noise, setting = self.equation.noise, weakref.proxy(self)
        has_its_own = noise.forcing.scalar and not (self.space.counts_cells and noise.is_pointwise)
        return noise.operator(setting) if has_its_own else SystemOperator(noise, setting)

    def compiled(self, tree: Tree | None, paths: int) -> "CompiledFormula | None":
        """None if the kernels cannot take that formula and that batch, or would gain nothing."""
        if tree is None or "u" not in names_in(tree) or not are_compiled(paths * (paths > 1)):
            return None
        if self.space.counts_cells:  # its nodes lie on no lines, so there is no transform to enter
            return None
        if (key := (tree, paths == 1)) not in self._compiled:
            from spde_core.equation.compiled_formula import CompiledFormula  # it needs Numba

            self._compiled[key] = CompiledFormula.of(tree, self.quadrature, paths == 1)
        return self._compiled[key]

    @property
    def linear_integrator(self) -> LinearIntegrator:
        if not isinstance(self.scheme.integrator, LinearIntegrator):
            raise NoExactValueError(
                "integrator",
                f"{self.scheme.integrator.label} is not linear, so it has no LHS and no exact "
                "values. Use it in another kind of study, or with `simulate`.",
            )
        return self.scheme.integrator

    @property
    def has_terms(self) -> bool:
        """Whether it has LHS and RHS."""
        return self.is_linear and not self.why_no_theorem

    @cached_property
    def factors(self) -> Repeatable[StepFactors]:
        make = partial(
            step_factors,
            self.timeline,
            self.linear,
            self.linear_integrator,
            self.linear.factor_size,
        )
        return Repeatable(
            make, keep=kept_entries(self.scheme.grid_steps, self.linear.factor_size) > 0
        )

    def require_defined_at_nodes(self) -> None:
        equation, own = self.equation, self.scheme.integrator
        taken = [(g, own.noise_times) for g in equation.noise.forcing.g.stand_ins]
        taken += [(f, own.drift_times) for f in equation.drift.stand_ins]
        for function, shares in taken:
            if function.tree is not None and "t" in function.names:
                ends = self.timeline.times
                times = [(1 - share) * ends[:-1] + share * ends[1:] for share in shares]
                function.require_finite_at(np.unique(times), equation.domain)


def _thinned(nodes: Array, stride: int, through: float) -> Array:
    """Keep one node in `stride`, with both ends and the last node up to the time `through`.

    The steps left over make one short step midway to that node. At the start it would hide the
    error of an initial layer, and at the end that of the stiff modes, which recall one step only.
    """
    kept = int(np.searchsorted(nodes, through, side="right")) - 1
    strides, left_over = divmod(kept, stride)
    places = np.arange(0, len(nodes), stride)
    middle = strides // 2
    places = np.concatenate([places[: middle + 1], places[middle:] + left_over, [len(nodes) - 1]])
    return nodes[np.unique(places[places < len(nodes)])]


def need_of_norms(iotas: Iterable[float]) -> Need | None:
    """Those of ι = 0 and ι = 1/2 take only the mass and the stiffness."""
    others = (Need("iota", f"{own:g}", "Use 0 or 0.5.") for own in iotas if own not in (0, 0.5))
    return next(others, None)


NEED_OF_EXACT_VALUES = Need("paths", "an exact ratio", "Sample paths, or use a coarser mesh.")
