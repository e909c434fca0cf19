"""An equation and a scheme, joined: the spaces, the linear part, the drift and the noise."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

from numpy.random import SeedSequence

from spde_core import conventions, limits
from spde_core.arrays import Array
from spde_core.equation.calculus import ITO
from spde_core.equation.equation import Equation
from spde_core.equation.fields.function import require_derivatives
from spde_core.equation.fields.projection import Projection
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.equation.fields.values import AT_REST, Motions, Values
from spde_core.equation.liftings import lifting_terms, source_of_moving_data
from spde_core.equation.linear.base import LinearPart
from spde_core.equation.noise.registry import make_noise_operator
from spde_core.errors import InputError
from spde_core.formulas.trees import Motion
from spde_core.scheme.boundary_data import BoundaryData
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.fitted import FittedScheme, equation_for, fit
from spde_core.scheme.initial_state import InitialState, drawn_together
from spde_core.scheme.integrators import why_no_conversion
from spde_core.scheme.integrators.options import require_valid_substeps
from spde_core.scheme.step_factors import StepFactors, kept_entries, step_factors
from spde_core.scheme.timeline import Repeatable, Timeline
from spde_core.spaces.base import Need, Space
from spde_core.spaces.integration import ChosenRule
from spde_core.spaces.nodes import PlainQuadrature, Quadrature
from spde_core.spaces.registry import why_not

_FEW_UNKNOWNS = 1200
"""Up to here, products with the eigenvectors cost less than many solves or many factorisations."""


class Problem:
    """All that the stepper needs of an equation and a scheme.

    Construction checks the input and is cheap. Whatever is large is built on first use.

    Args:
        equation: The equation.
        scheme: The scheme. One that is already fitted is fitted anew, to this equation.
        strict: Whether it is compared with other J or L, which needs a more accurate quadrature.
        need: Why elements must step in their eigenvectors, if they must.
        wants_modes: Whether elements should do so wherever that is affordable.
    """

    def __init__(
        self,
        equation: Equation,
        scheme: Discretisation | FittedScheme,
        strict: bool = False,
        need: Need | None = None,
        wants_modes: bool = False,
    ) -> None:
        asked = scheme.asked if isinstance(scheme, FittedScheme) else scheme
        self._arguments = equation, asked, strict, need, wants_modes
        self.equation = equation = equation_for(asked, equation)
        """The equation, with this scheme's values of any parameters that depend on J, L or n."""
        spaces = equation.operator.spaces(asked.spatial, asked.solution_size)
        self.scheme = fit(asked, equation)
        self._wants_eigenvectors = 0
        if equation.operator.is_assembled_on(spaces):
            self._wants_eigenvectors = _size_to_diagonalise(self.scheme, spaces, need, wants_modes)
        elif spaces.first.matrices:
            spaces = _form_of_elements(equation, self.scheme, spaces, need, wants_modes)
        _require_fitting_spaces(equation, self.scheme, spaces)
        self.spaces, space = spaces, spaces.first
        self.rows_are_modes = equation.operator.has_modes_on(spaces)
        """True if A is a real number for each row of a state."""
        self.spectral_bounds = equation.operator.bounds_on(self.spaces) or self.linear
        """A linear part that is cheap to have, and whose eigenvalues span the true ones."""
        self.nodes = Nodes(equation, self.scheme, spaces, strict)
        self.conventions = _conventions(
            equation, self.scheme, space, self.nodes, self.rows_are_modes
        )
        self.noise = make_noise_operator(
            equation.noise, self.spaces, self.scheme, self.nodes, self.conventions
        )
        """B, which turns Brownian increments into kicks."""
        if reason := _why_the_integrator_fails(equation, self.scheme, space):
            raise InputError(
                "integrator", f"{self.scheme.integrator.label} {reason}", code="unsupported"
            )
        require_valid_substeps(self.scheme.integrator, int(self.scheme.steps.max()))
        terms = equation.drift.terms + equation.drift.boundary_terms
        terms += lifting_terms(equation.operator, spaces)
        if equation.needs_conversion(self.scheme.calculus):
            sign = 1.0 if self.scheme.calculus == ITO else -1.0
            terms += self.noise.ito_correction(sign)
        self.drift = Projection(terms, self.spaces)
        """P f, in the integrator's calculus."""
        self.initial = InitialState(equation, self.spaces)
        self.motions = {name: self._place_of(name) for name in equation.motions}
        """For each Brownian motion that f or g names, its group and its place among the draws."""

    def _place_of(self, name: Motion) -> tuple[int, int]:
        """Find a motion among the draws, and refuse a scheme that does not know it at all nodes."""
        scheme = self.scheme
        key = "noise" if name in self.equation.noise.forcing.g.motions else "drift"
        if name.level not in scheme.levels:
            cause = f"it is {scheme.noise_size}, which lacks the level of {name} in the {key}."
            raise InputError("L", f"{cause} Raise L.", code="lacks-a-motion")
        place = scheme.levels.searchsorted(name.level)
        if self.noise.modes_by_motion[name.motion].numbers[place] != name.level:
            cause = f"levels per side give {name} in the {key} another mode than its number says."
            raise InputError("L", f"{cause} Give L as one number.", code="lacks-a-motion")
        group = int(scheme.group_of_level[place])
        if len(scheme.groups) > 1 and scheme.group_steps[group] < self.timeline.steps:
            raise InputError(
                key,
                f"it has {name}, which is drawn at only {scheme.group_steps[group]} of the "
                f"{self.timeline.steps} merged steps. Give that level the time nodes of all the "
                "others, as the uniform schedule does.",
                code="motion-lacks-nodes",
            )
        return group, int(scheme.groups[group].searchsorted(place)) * scheme.motions + name.motion

    def __reduce__(self) -> tuple[Any, ...]:
        """Send only the arguments: the rest is large, and may hold addresses in this process."""
        return Problem, self._arguments

    @property
    def space(self) -> Space:
        """The space of the first field, which chooses the quadrature. All are of its kind."""
        return self.spaces.first

    @cached_property
    def linear(self) -> LinearPart:
        """A on the spaces."""
        return self.equation.operator.on(self.spaces, self._wants_eigenvectors)

    @property
    def solves_for_factors(self) -> bool:
        """True if functions of A are taken by solves. A is assembled only if nothing else tells."""
        operator = self.equation.operator
        if not operator.is_assembled_on(self.spaces):
            return self.space.matrices is not None
        is_small = self.spaces.rows <= self._wants_eigenvectors
        if operator.why_not_self_adjoint:
            return not is_small or self.linear.takes_solves
        return not is_small and self.space.assembler.is_sparse

    @cached_property
    def timeline(self) -> Timeline:
        """The merged nodes in time."""
        return self.scheme.timeline()

    @cached_property
    def factors(self) -> Repeatable[StepFactors]:
        """A linear integrator's factors, for each merged step."""
        make = partial(step_factors, self.timeline, self.linear, self.scheme.linear_integrator)
        are_few = kept_entries(self.scheme.grid_steps, self.linear.factor_size) > 0
        return Repeatable(make, keep=are_few)

    @cached_property
    def boundary_data(self) -> BoundaryData | None:
        """The values and fluxes that depend on t, if there are any."""
        if not any(space.liftings.moving for space in self.spaces.by_component):
            return None
        return BoundaryData(self.spaces, self.timeline.times, self.source_of_moving_data)

    def source_of_moving_data(self, data: Array) -> Array:
        """Return what A leaves of the lifting of one column of data in t."""
        operator = self.equation.operator
        return source_of_moving_data(operator, self.spaces, self.nodes.quadrature, data)

    def values(self, time: float, state: Array, motions: Motions = AT_REST) -> Values:
        """Return the variables of f and g for a state (row, path), at the quadrature's nodes."""
        nodes = self.nodes.quadrature if self.equation.domain.coordinates else None
        return Values(nodes, time, self.spaces, state, motions=motions)


class Nodes:
    """The quadrature of a problem in space, which is chosen and built when it is first used."""

    def __init__(
        self, equation: Equation, scheme: FittedScheme, spaces: FieldSpaces, strict: bool
    ) -> None:
        self._equation, self._scheme, self._spaces = equation, scheme, spaces
        self.is_strict, space = strict, spaces.first
        self.are_used = (
            equation.has_drift or equation.noise.needs_nodes_on(space) or not scheme.is_linear
        )
        """False if a step never leaves the coefficients."""

    @property
    def choice(self) -> ChosenRule:
        """The rule that suits f and g, with what is known of its error."""
        scheme, integrands = self._scheme, self._equation.integrands
        request = integrands.request(scheme.noise_size, scheme.quadrature, self.is_strict)
        return self._spaces.first.integration.rule_for(request)

    @cached_property
    def count(self) -> int:
        """The number of nodes that a step uses. Equal spaces know it without building them."""
        if not self.are_used:
            return 0
        return self.choice.node_count if self._spaces.are_alike else self.quadrature.count

    @cached_property
    def quadrature(self) -> Quadrature:
        return self._spaces.quadrature(self.choice.rules)

    @property
    def plain(self) -> PlainQuadrature:
        """The same quadrature with transforms that use no compiled kernel, for the replay."""
        return self.quadrature.plain(self._scheme.noise_size)


def initial_states(problems: Sequence[Problem], seed: SeedSequence, paths: int) -> list[Array]:
    """Draw the first states of coupled problems. The first problem has the finest space."""
    return drawn_together([problem.initial for problem in problems], seed, paths)


def _form_of_elements(
    equation: Equation,
    scheme: FittedScheme,
    spaces: FieldSpaces,
    need: Need | None,
    wants_modes: bool,
) -> FieldSpaces:
    """Return the elements in their eigenvectors if those are needed or pay, and else as nodal."""
    integrator = scheme.integrator
    if equation.operator.polynomial is None:
        key = "linear" if "linear" in equation.given else "power"
        need = Need(key, "this power of the Laplacian", "Use a whole one, or a coarser mesh.")
    wished_up_to = conventions.unknowns_for_eigenvectors(scheme.has_one_even_grid)
    if wants_modes or integrator.is_users or not integrator.is_rational:
        wished_up_to = limits.MODES
    diagonalised = spaces.mapped(lambda space: space.diagonalised(need, wished_up_to))
    # All fields take the same form.
    return spaces if any(space.matrices for space in diagonalised.distinct) else diagonalised


def _size_to_diagonalise(
    scheme: FittedScheme, spaces: FieldSpaces, need: Need | None, wants_modes: bool
) -> int:
    """Return the number of unknowns up to which the eigenvectors of an assembled A pay."""
    if need and spaces.rows > limits.DENSE_ROWS:
        raise InputError(
            need.key,
            f"{need.what} needs all eigenpairs of this A, which can be had for up to "
            f"{limits.DENSE_ROWS:,} unknowns, and it has {spaces.rows:,}. {need.remedy}",
            code="too-many-eigenpairs",
        )
    if need or wants_modes:
        return limits.DENSE_ROWS
    integrator = scheme.integrator
    is_one_solve = integrator.is_rational and not integrator.is_users and scheme.has_one_even_grid
    if is_one_solve:
        return 0
    return _FEW_UNKNOWNS if spaces.first.assembler.is_sparse else limits.DENSE_ROWS


def _require_fitting_spaces(equation: Equation, scheme: FittedScheme, spaces: FieldSpaces) -> None:
    """Refuse spaces that lack a derivative or the modes that the equation needs."""
    space, drift = spaces.first, equation.drift
    require_derivatives("noise", [term for term, _, _ in equation.noise.forcing.terms], spaces)
    require_derivatives("drift", drift.terms + drift.boundary_terms, spaces)
    # This refuses eigenvalues that the user gave for too few modes, or that are not finite.
    larger = max(space.size, scheme.noise_size, key=lambda size: size.count)
    equation.operator.or_laplacian.eigenvalues(larger)
    if equation.initial_deviations and not space.eigenmodes:
        cause = f"it needs A's modes, which `spatial: {scheme.spatial}` lacks."
        raise InputError("initial_covariance", f"{cause} Use spectral.")


def _why_the_integrator_fails(equation: Equation, scheme: FittedScheme, space: Space) -> str | None:
    """Return the reason and the remedy if the integrator cannot take this equation or scheme."""
    integrator = scheme.integrator
    if scheme.takes_convolutions and (reason := why_not(space.name, "convolutions")):
        return reason
    if reason := integrator.why_unsupported(equation, len(scheme.groups)):
        return reason
    if integrator.needs_equal_steps and scheme.timeline().c_disc > 1:
        return "needs equal steps. Use the equidistant grid."
    if reason := why_no_conversion(equation, scheme.calculus):
        return reason
    return integrator.why_not_with(equation, scheme.L * scheme.motions)


def _conventions(
    equation: Equation, scheme: FittedScheme, space: Space, nodes: Nodes, rows_are_modes: bool
) -> conventions.Conventions:
    """Gather the facts that the frozen conventions go by."""
    noise, domain, grid = equation.noise, space.domain, scheme.grid
    standard_nodes = 0
    if space.mesh or (equation.domain.coordinates and equation.is_written_with_points):
        options = equation.node_options._replace(requested=scheme.quadrature)
        standard_nodes = space.integration.standard_count(scheme.noise_size, options)
    formula_label = grid.label if grid.formula else ""
    return conventions.Conventions(
        size=str(space.size),
        rows=space.rows,
        levels=scheme.L,
        motions=scheme.L * scheme.motions,
        steps=scheme.steps_in_brief,
        grid=conventions.grid_in_stream_key(grid.kind, grid.c_disc, grid.seed, formula_label),
        standard_nodes=standard_nodes,
        count_nodes=lambda: nodes.count,
        is_on_a_mesh=space.mesh is not None,
        rows_are_modes=rows_are_modes,
        is_sparse=space.matrices is not None,
        is_in_a_box=bool(domain.boundary) and domain.dimension > 1,
        J_is_per_side=bool(scheme.solution_size.sides),
        L_is_per_side=bool(scheme.noise_size.sides),
        drift_is_scalar=equation.drift.scalar is not None,
        noise_is_scalar=noise.forcing.scalar is not None,
        noise_is_a_matrix=not noise.is_pointwise,
        noise_uses_nodes=noise.needs_nodes_on(space),
        noise_has_modes_of_a=not noise.has_own_modes,
        noise_has_fast_modes=noise.has_fast_modes,
    )
