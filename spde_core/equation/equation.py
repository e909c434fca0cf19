"""dX = (AX + f(t, X)) dt + B(t, X) dW on (0, end_time], with X(0) = ξ."""

import os
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from spde_core import conventions
from spde_core.arrays import Array, as_tuples
from spde_core.equation.boundary import (
    read_conditions,
    read_domain,
)
from spde_core.equation.calculus import ITO, NAMES
from spde_core.equation.fields.function import FieldFunction, all_inputs
from spde_core.equation.fields.layout import Fields, checked_names, has_imaginary_unit
from spde_core.equation.fields.values import Quantity
from spde_core.equation.initial import (
    InitialValue,
    gives_complex_values,
    initial_deviations,
    initial_values,
)
from spde_core.equation.integrands import EquationIntegrands
from spde_core.equation.linear.diffusivity import Diffusivity, read_diffusivity
from spde_core.equation.linear.general import GeneralOperator
from spde_core.equation.linear.operator import Diffusion, Operator
from spde_core.equation.linear.reading import read_terms
from spde_core.equation.noise.forcing import FORMS, WIENERS, Forcing
from spde_core.equation.noise.registry import make_noise
from spde_core.equation.parameters import (
    FIXED_KEYS,
    AtSizes,
    NamedCounts,
    NamedNumbers,
    cannot_follow,
    counts_in_words,
)
from spde_core.equation.solution import KnownSolution
from spde_core.equation.verification.residuals import Verification
from spde_core.equation.walls import Walls
from spde_core.equation.waves import compare_rates_on_the_boundary, require_agreeing_waves
from spde_core.errors import InputError
from spde_core.formulas.expression import Parameters, choice, number, truth
from spde_core.formulas.parsing import ALIASES
from spde_core.formulas.sequences import is_list
from spde_core.formulas.trees import (
    CONSTANTS,
    FUNCTIONS,
    IMAGINARY_UNIT,
    ON_OFFER,
    SPECIAL_FUNCTIONS,
    Tree,
    motions_in,
    names_in,
)
from spde_core.notes import Note
from spde_core.spaces.base import Space
from spde_core.spaces.conditions import FieldConditions
from spde_core.spaces.derivatives import AXES
from spde_core.spaces.domains.base import Domain, NodeOptions, Spectrum
from spde_core.spaces.meshes.domain import MeshedDomain
from spde_core.spaces.meshes.files import MeshFile
from spde_core.spaces.quadrature.survey import SLOPES
from spde_core.spaces.sizes import Size
from spde_core.usercode.marks import hash_of

Formula: TypeAlias = str | float
Function: TypeAlias = Formula | complex | Callable[..., Any]
_Given = TypeVar("_Given")
ByField: TypeAlias = _Given | Mapping[str, _Given]
_KEYS_OF_A = ("linear", "diffusivity", "power", "damping")


class Equation:
    """The stochastic PDE dX = (AX + f(t, x, X)) dt + g(t, x, X) dW, with X(0) = ξ.

    The operator is −A = diffusivity·(−Δ)^power + damping. It has the eigenvalues λ_j and the
    eigenfunctions h_j. The Wiener process is W = Σ √q_ℓ h_ℓ β_ℓ, with Brownian motions β_ℓ. A
    formula is text such as "cos(u)/2", and every number may be one. If any has the imaginary
    unit `i`, all fields are complex.

    Args:
        covariance: The variances q_ℓ, as a list or as a formula in the index `l`, the wave number
            `k` or the eigenvalue `lam`. It is required unless `kernel`, `correlation` or
            `noise_modes` is given, or the noise is 0.
        noise: g, as a formula in t, u, the coordinates and u_x, u_y or u_z. It may also be a
            callable g(t, x, u) of arrays (path, node). The default is 1.
        initial: ξ, as a formula in the coordinates, a callable of x, or a list of coefficients.
            The default is 0.
        drift: f, given like the noise. Both may use dx, dy, dz, laplacian and inverse_laplacian of
            a field, and integral. inverse_laplacian takes any formula, and so do the others as a
            term of the drift. Both may also use brownian(ℓ), the Brownian motion of a level that
            has all time nodes.
        domain: "interval" (the default), "square", "rectangle", "cube", "box" or "sphere". With
            finite elements it may also be "disc" or "l-shape".
        boundary: "dirichlet" (the default), "neumann" or "periodic", or on a box a list with one
            for each axis. With finite elements it may be a dictionary by part, such as
            {"left": {"value": 1}, "right": {"robin": 2, "flux": 1}}. A dictionary by field gives
            each field any of these.
        length: That of every side, a list with one per side, or a radius.
        eigenvalues: In place of a domain, those of −Δ, as a list or as a formula in `l`.
        diffusivity: The factor in A. It may be a formula κ in the coordinates, which gives
            div(κ∇u). On a `mesh`, any formula in the coordinates may use region(name).
        power: The power of −Δ in A.
        damping: The constant in A.
        end_time: T. The equation holds for 0 < t ≤ T.
        parameters: Named numbers for the formulas. One may be a formula in the others and in J, L
            and n, such as "log(J)/(2*pi)". Each scheme then gets its own value.
        noise_matrix: In place of `noise`, a callable B(t, c) of the coefficients (path, J). It
            returns ⟨B h_ℓ, h_j⟩ as (path, J, L).
        noise_modes: Functions that replace h_ℓ in W, as a formula in `l` and the coordinates, or
            as a list of formulas.
        kernel: In place of `covariance`, the covariance between two points, in x and x2.
        correlation: In place of `covariance`, a stationary covariance on a box. It is a formula in
            the distance `r` between two points, or in their distances `rx`, `ry` and `rz` along
            the sides.
        calculus: How g dW is meant: "ito" (the default) or "stratonovich". Every integrator
            converges to the equation in that sense.
        fields: The names of the unknowns, in place of u. `linear`, `drift`, `noise` and `initial`
            are then dictionaries by field, and a field that one leaves out gets 0.
        linear: In place of `diffusivity`, `power` and `damping`, A as a formula that is linear in
            the fields and their derivatives, such as "i*laplacian(u)" or "-u_xxx". Up to the second
            order its coefficients may vary in space, as in "dx((1 + x)*u_x) - 3*u_x".
        wiener: "independent" (the default) gives each noisy field its own W, and "shared" gives
            all the same. "complex" gives each (W₁ + i W₂)/√2.
        noise_form: "pointwise" (the default), or "divergence" for div(g dW) with one W per
            direction.
        initial_covariance: Variances of the Laplacian's modes, given like `covariance`. A Gaussian
            field with them is added to the initial value.
        mesh: In place of `domain`, the path of a file with triangles or tetrahedra.
        solution: A known solution, as a formula in t, the coordinates and the Brownian motions
            brownian(1), brownian(2) and so on. It gives `initial`, and it is refused unless it
            solves the equation and meets the conditions on the boundary.
        manufactured: Whether to add to the drift the source that makes `solution` a solution.

    Raises:
        InputError: An argument is not valid. The message names it, the cause and the fix.

    Example:
        >>> from spde_core import Equation
        >>> Equation(covariance="l**-2", noise="s*cos(u)", parameters={"s": 0.5})
        Equation(covariance='l**-2', noise='s*cos(u)', parameters={'s': 0.5})
    """

    def __init__(
        self,
        *,
        covariance: Formula | Sequence[float] | None = None,
        noise: ByField[Function] | None = None,
        initial: ByField[Function | Sequence[complex]] | None = None,
        drift: ByField[Function] = 0,
        domain: str | None = None,
        boundary: str | Sequence[Any] | Mapping[Any, Any] | None = None,
        length: Formula | Sequence[Formula] | None = None,
        eigenvalues: Formula | Sequence[float] | None = None,
        diffusivity: Formula = 1,
        power: Formula = 1,
        damping: Formula = 0,
        end_time: Formula = 1,
        parameters: Mapping[str, Formula] | None = None,
        noise_matrix: Callable[[float, Array], Any] | None = None,
        noise_modes: Formula | Sequence[Formula] | None = None,
        kernel: Formula | None = None,
        correlation: Formula | None = None,
        calculus: str = ITO,
        fields: Sequence[str] | None = None,
        linear: ByField[Formula] | None = None,
        wiener: str = WIENERS[0],
        noise_form: str = FORMS[0],
        initial_covariance: ByField[Formula | Sequence[float]] | None = None,
        mesh: str | os.PathLike[str] | MeshFile | None = None,
        solution: ByField[Formula | complex] | None = None,
        manufactured: bool = False,
    ) -> None:
        mesh = None if mesh is None else MeshFile.of(mesh).loaded(Path())
        defaults = Equation.__init__.__kwdefaults__ or {}
        self.given = {
            key: value
            for key, value in dict(locals()).items()
            if key in defaults and value is not defaults[key]
        }
        self.numbers = NamedNumbers(parameters or {}, end_time)
        self.following_keys = self._following_keys()
        """The keys that use a parameter which depends on a scheme's J, L or n."""
        named, self.parameters = self.numbers.values, self.numbers.for_other_formulas
        self.end_time = _positive("end_time", end_time, named)
        names = Fields().names if fields is None else checked_names(fields, ())
        self.domain, self.walls = _domain(domain, mesh, boundary, length, eigenvalues, names, named)
        kappa = read_diffusivity(self.domain, diffusivity, named, names)
        exponent, rate = _positive("power", power, named), number("damping", damping, named)
        coordinates = self.domain.coordinates
        for name in sorted(named.keys() & set(coordinates)):
            raise InputError("parameters", f"'{name}' is a coordinate here. Choose another name.")
        wiener = choice("wiener", wiener, WIENERS)
        noise_form = choice("noise_form", noise_form, FORMS)
        self.calculus = choice("calculus", calculus, NAMES)
        self.fields = self._fields(fields, wiener)
        conditions = read_conditions(self.walls, kappa.mean, self.domain, self.fields, named)
        given = self.fields, self.domain, conditions, named
        g = FieldFunction("noise", 1 if noise is None else noise, *given)
        self.drift = FieldFunction("drift", drift, *given, takes_derivatives=True)
        parts = 2 if has_imaginary_unit(noise_modes, named) else 1
        forcing = Forcing(g, self.fields, self.domain, wiener, noise_form, parts)
        self.operator = self._operator(linear, kappa, exponent, rate, conditions)
        self._require_an_operator_for_the_boundary()
        for function in (g, self.drift):
            self._require_no_oblique_slope(function)
        self.notes_on_waves: list[Note] = []
        """What a user should know of steady values of a wave that contradict each other."""
        if conditions.has_data and not truth("manufactured", manufactured):
            # A manufactured source could change any rate.
            self.notes_on_waves = self._compare_rates_of_waves(g)
        self.noise = make_noise(self.given, forcing, self.operator, named)
        self.solution = None
        """The known solution, if one is given."""
        if solution is not None:
            self.solution = KnownSolution(solution, self.fields, self.domain, named)
        self.initials = self._initials(initial)
        self.initial_deviations = initial_deviations(
            initial_covariance, self.fields, forcing.is_circular, self.operator, named
        )
        for function in (g, self.drift):
            self.noise.require_motions(function.key, function.motions)
        self.sources = self._verified_sources(truth("manufactured", manufactured))
        """For each real component, what `manufactured` has added to the drift."""
        if any(source != 0 for source in self.sources):
            self.drift = FieldFunction(
                "drift", drift, *given, takes_derivatives=True, added=self.sources
            )

        self.is_scalar = bool(forcing.scalar and self.drift.scalar)
        """True for one real field, where f and g take only that and its first derivatives."""
        axes = g.odd_axes | self.drift.odd_axes
        if forcing.is_divergence:
            axes |= set(coordinates)
        self.slopes = frozenset(name for name, axis in SLOPES.items() if axis in axes)
        """u_x, u_y or u_z, for the axes along which f or the noise has an odd derivative."""
        has_own_modes = any(given is not None for given in (noise_modes, kernel, correlation))
        self.node_options = self._node_options(has_own_modes)
        """What the equation's integrands ask of the standard rule."""
        self.motions = motions_in(*g.motions, *self.drift.motions)
        """The Brownian motions that f and g name."""
        if self.calculus != ITO and not self.noise.is_pointwise:
            raise InputError(
                "calculus",
                "`noise_matrix` has no derivative that we could take. Give the noise as `noise`, "
                "or state the equation in Itô's form.",
                code="no-derivative",
            )
        self.has_drift = not self.drift.is_zero or self.needs_conversion(ITO) or conditions.has_data
        """True if Itô's form has a drift. Values and fluxes on the boundary count as a source."""
        is_in_time = all(names_in(term.tree) <= {"t"} for term in g.terms)
        if not coordinates and (self.has_drift or not is_in_time):
            raise InputError(
                "drift" if self.noise.is_diagonal else "noise",
                "a bare spectrum has no points, so it takes only noise in t, and no drift. "
                "Give a `domain` in place of `eigenvalues`.",
            )
        self._token = _hashes_of_code(self.given)
        self.has_code = bool(self._token)
        self._options = [self.calculus, wiener, noise_form]
        self.integrands = self._integrands()
        # These refuse eigenvalues and variances that fail at the very first mode.
        for index in range(len(names)):
            self.operator.with_conditions_of(index).or_laplacian.eigenvalues(Size(1))
        for noise_of_a_motion in dict.fromkeys(self.noise.by_motion):
            noise_of_a_motion.variances(Size(1))

    def _following_keys(self) -> list[str]:
        """List the keys that differ from scheme to scheme, and refuse those that cannot."""
        keys = []
        for key, source in self.given.items():
            if key == "parameters" or not (names := self.numbers.followers_in(source)):
                continue
            if key in FIXED_KEYS:
                raise cannot_follow(key, names[0], FIXED_KEYS[key])
            if self.given.get("solution") is not None:
                raise cannot_follow(key, names[0], "`solution` solves one equation for all schemes")
            keys.append(key)
        return sorted(keys)

    @property
    def operator_follows_the_scheme(self) -> bool:
        return any(key in self.following_keys for key in _KEYS_OF_A)

    def at_sizes(self, J: int, L: int, n: int) -> "Equation":
        """Return the equation with the values that its parameters have for a scheme's sizes."""
        sizes = self.numbers.sizes_used(J, L, n)
        return _at_sizes(self, sizes) if sizes and sizes != self.numbers.sizes else self

    def space_of_the_levels(self, spatial: str, J: Size) -> Space:
        """Return the space of the field by whose modes the noise's levels are numbered."""
        return self.operator.space(spatial, J, self.noise.field)

    def _fields(self, names: object, wiener: str) -> Fields:
        keys = ("linear", "drift", "noise", "initial", "noise_modes", "boundary", "solution")
        formulas = [self.given.get(key) for key in keys]
        is_complex = wiener == "complex" or has_imaginary_unit(formulas, self.parameters)
        is_complex = is_complex or gives_complex_values(self.given.get("initial"), self.domain)
        if names is None:
            return Fields(is_complex=is_complex)
        taken = {"t", "norm", IMAGINARY_UNIT, *AXES, *self.domain.coordinates, *self.parameters}
        taken = taken.union(CONSTANTS, FUNCTIONS.keys() - SPECIAL_FUNCTIONS, ALIASES, ON_OFFER)
        return Fields(checked_names(names, taken), is_complex, are_named=True)

    def _initials(self, source: object) -> list[InitialValue]:
        """Return ξ for each real component, from `initial` or from the known solution."""
        stated = 0 if source is None else source
        initials = initial_values(stated, self.fields, self.operator, self.numbers.values)
        if self.solution is None:
            return initials
        if "initial_covariance" in self.given:
            raise InputError(
                "initial_covariance",
                "`solution` gives the initial value, which is then not random. Give one of them.",
                code="conflict",
            )
        if source is not None:
            self.solution.require_agreement(initials, self.operator)
        return self.solution.initial_values(self.operator)

    def _verified_sources(self, is_manufactured: bool) -> list[Tree]:
        """Verify any known solution, and return the sources that it needs if it is manufactured."""
        if self.solution is None:
            if is_manufactured:
                message = "it needs a `solution` to make a source for. Give one."
                raise InputError("manufactured", message, code="missing")
            return []
        parts = self.operator, self.drift, self.noise, self.calculus, self.end_time
        try:
            return Verification(self.solution, *parts).sources(is_manufactured)
        except InputError as error:
            raise (error.with_key("solution") if error.code == "no-derivative" else error) from None

    def _integrands(self) -> EquationIntegrands:
        return EquationIntegrands(
            self.operator,
            self.noise,
            self.drift,
            self.initials[0],
            self.end_time,
            self.node_options,
        )

    def _node_options(self, has_own_modes: bool) -> NodeOptions:
        # Integrands such as u_x·h_j are odd about the ends, and so is F·h_j for laplacian(F) if F
        # does not meet the boundary's condition.
        is_odd = any(SLOPES[name] in self.domain.walled_axes for name in self.slopes)
        is_odd = is_odd or self.drift.has_values_on_faces(self.end_time)
        # The solution of an assembled A is not even or odd about the ends, and nor is its source.
        is_odd = is_odd or (self.domain.has_walls and bool(self.operator.forms))
        # The product of one field's sines and another's cosines is odd too.
        if has_own_modes or is_odd or not self.operator.conditions.share_their_modes:
            is_a_channel = bool(self.domain.periodic_axes) and not has_own_modes
            return NodeOptions(allows_midpoints=False, are_odd_at_walls_alone=is_a_channel)
        return NodeOptions(prefers_midpoints=not self.is_scalar)

    def _operator(
        self,
        linear: object,
        kappa: Diffusivity,
        power: float,
        damping: float,
        conditions: FieldConditions,
    ) -> Operator:
        domain, fields = self.domain, self.fields
        if linear is None and not kappa.form:
            if damping < 0 and isinstance(domain, MeshedDomain):
                raise InputError(
                    "damping", "on a mesh it cannot be negative. Put that term in `drift`."
                )
            factors = kappa.mean, power, damping
            return Diffusion(domain, conditions, fields, *factors, kappa.has_coordinates)
        if linear is None:
            if power != 1:
                raise _needs_second_order("power")
            terms = kappa.terms(damping, fields)
        else:
            if kappa.form or kappa.mean != 1:
                remedy = "Write that into its formula, as in dx((1 + x)*u_x)."
                raise InputError("linear", f"it replaces `diffusivity`. {remedy}", code="conflict")
            if power != 1 or damping:
                key = "power" if power != 1 else "damping"
                raise InputError(
                    "linear", f"it replaces `{key}`. Write that into its formula.", code="conflict"
                )
            terms = read_terms(linear, fields, domain, conditions, self.numbers.values)
            require_agreeing_waves(terms, conditions, domain, fields)
        return GeneralOperator.of(terms, domain, conditions, fields, self.end_time)

    def _require_an_operator_for_the_boundary(self) -> None:
        """Refuse what elements cannot take beside data, a Robin condition or a diffusion in K."""
        if self.operator.conditions.has_plain_laplacian:
            return
        for key in _KEYS_OF_A:
            for name in self.numbers.followers_in(self.given.get(key)):
                reason = "the elements of all schemes share the operator that meets this boundary"
                raise cannot_follow(key, name, reason)
        polynomial = self.operator.polynomial
        if polynomial is None or len(polynomial) > 2:
            raise _needs_second_order("linear" if "linear" in self.given else "power")

    def _compare_rates_of_waves(self, g: FieldFunction) -> list[Note]:
        """Refuse or note a velocity on a wall that is not the rate of its displacement there."""
        if not isinstance(operator := self.operator, GeneralOperator):
            return []
        driven = {term.component for term in g.terms + self.drift.terms}
        undriven = set(range(self.fields.components)) - driven
        return compare_rates_on_the_boundary(
            operator.terms, undriven, operator.conditions, self.domain, self.fields, self.end_time
        )

    def _require_no_oblique_slope(self, function: FieldFunction) -> None:
        """Refuse a term that takes ∂u/∂n to be 0 on a Neumann wall, where A makes it otherwise."""
        if self.domain.needs_a_mesh or not self.operator.has_oblique_walls:
            return
        for term in function.terms:
            fields = (name for name in all_inputs(term.tree) if isinstance(name, Quantity))
            if any(term.outer.order + name.derivative.order > 1 for name in fields):
                raise InputError(
                    function.key,
                    "a second derivative here takes ∂u/∂n to be 0 on a Neumann wall, but beside "
                    "the mixed derivative of `linear` the conormal derivative is 0. Give the walls "
                    "by part, as in `boundary: {flux: 0}`, with `spatial: elements`.",
                    code="oblique-wall",
                )

    def __repr__(self) -> str:
        return f"Equation({', '.join(f'{key}={value!r}' for key, value in self.given.items())})"

    def identity(self) -> object:
        """Return plain data with all that determines the numbers. Results are keyed by it."""
        (variances, modes), (numbers, entries) = self.noise.identity(), self.operator.identity()
        initials = [initial.identity() for initial in self.initials]
        functions = [self.noise.forcing.g.identity(), self.drift.identity(), *initials]
        # What came after the releases is left out while it has its default.
        newer = [
            *entries,
            *(option for option in self._options if option not in (ITO, WIENERS[0], FORMS[0])),
        ]
        if self.fields.are_named:
            newer.append(self.fields.names)
        for component, deviations in self.initial_deviations.items():
            newer.append([component, deviations.identity()])
        if self.solution:
            newer.append([self.solution.identity(), [source != 0 for source in self.sources]])
        if self.numbers.following:  # the numbers above are only those at one set of sizes
            formulas = [repr(self.given[key]) for key in self.following_keys]
            newer.append(
                [
                    sorted(self.numbers.following.items()),
                    sorted(self.numbers.values.items()),
                    formulas,
                ]
            )
        domain = self.operator.identity_of_domain()
        released = [*numbers, self.end_time, domain, *variances, *functions, *modes]
        return [*released, *newer, *self._token]

    @property
    def initial(self) -> InitialValue:
        """The initial value of an equation with one real field."""
        (only,) = self.initials
        return only

    @property
    def is_random(self) -> bool:
        return not self.noise.forcing.g.is_zero or bool(self.initial_deviations or self.motions)

    def needs_conversion(self, calculus: str | None) -> bool:
        """Tell whether the drift is another in that calculus. None stands for the equation's."""
        return calculus not in (None, self.calculus) and self.noise.forcing.has_correction

    def with_unit_noise(self) -> "Equation":
        """Return the equation with the same A and covariance, but g = 1, no drift and ξ = 0."""
        self.operator.eigenvalues(Size(1))  # refuses one that has none
        changes: dict[str, Any] = dict.fromkeys(
            ("noise", "noise_matrix", "noise_modes", "kernel", "correlation", "initial_covariance")
        )
        changes["covariance"] = self.given.get("covariance", 1)
        changes |= {"solution": None, "manufactured": False}
        if "correlation" in self.given:
            changes["covariance"] = self.noise.variances(
                Size(conventions.LISTED_MODES // 16)
            ).tolist()
        if count := self.noise.mode_count:
            changes["covariance"] = self.noise.variances(Size(count)).tolist()
        unit = self.replaced(**changes, drift=0, initial=0, calculus=ITO, noise_form=FORMS[0])
        return unit if unit.is_scalar else unit.scalar_part(0, 1.0, unit.initials[0])

    def scalar_part(self, component: int, g: Tree, initial: InitialValue) -> "Equation":
        """Return an equation for one real field, with that component's A and no drift."""
        field = component // self.fields.parts
        operator = self.operator.with_conditions_of(field)
        part, noise = copy(self), self.noise.with_modes_of(field)
        noise.forcing = noise.forcing.of_one_field(g)
        part.fields, part.noise, part.domain = Fields(), noise, operator.domain
        part.operator = operator.of_component(component)
        part.initials, part.initial_deviations, part.solution = [initial], {}, None
        part.drift = FieldFunction(
            "drift", 0, part.fields, part.domain, part.operator.conditions, {}
        )
        part.motions, part.sources, part.numbers = (
            [],
            [],
            NamedNumbers(self.numbers.values, self.end_time),
        )
        part.has_drift, part.calculus, part._token = False, ITO, [*self._token, repr(g)]
        part.integrands = part._integrands()
        return part

    def replaced(self, **changes: Any) -> "Equation":
        return Equation(**self.given | changes)

    @property
    def is_written_with_points(self) -> bool:
        """True if a quadrature would be needed, had no parameter switched a term off.

        What is chosen by this, such as the batch size, is alike for all values of a parameter.
        """
        forcing = self.noise.forcing
        is_spread = forcing.is_divergence or not forcing.g.written_names <= {"t", IMAGINARY_UNIT}
        has_drift = self.has_drift or bool(self.drift.written_names)
        return has_drift or is_spread or self.noise.has_own_modes


@dataclass(frozen=True)
class ByIdentity:
    """An equation as the key of a cache. It equals any other that has the same numbers."""

    equation: Equation = field(compare=False)
    identity: object

    @classmethod
    def of(cls, equation: Equation) -> "ByIdentity":
        return cls(equation, as_tuples(equation.identity()))


@lru_cache(maxsize=128)
def _at_sizes(equation: Equation, sizes: NamedCounts) -> Equation:
    try:
        return equation.replaced(parameters=AtSizes.of(equation.given["parameters"], sizes))
    except InputError as error:
        message = f"at {counts_in_words(sizes)}, {error.problem}"
        raise InputError(error.key, message, code=error.code) from None


def _hashes_of_code(given: Mapping[str, Any]) -> list[object]:
    """List each callable among an equation's arguments, as its key, its field and its hash."""
    hashes: list[object] = []
    for key, value in given.items():
        by_field = value if isinstance(value, Mapping) else {None: value}
        hashes += [[key, name, hash_of(item)] for name, item in by_field.items() if callable(item)]
    return hashes


def _needs_second_order(key: str) -> InputError:
    return InputError(
        key,
        "beside a value, a flux, `robin` or a varying `diffusivity`, A must be of second order. "
        "Use the Laplacian itself, and no other power of it.",
        code="needs-plain-laplacian",
    )


def _positive(key: str, source: object, parameters: Parameters) -> float:
    value = number(key, source, parameters)
    if value <= 0:
        raise InputError(
            key, f"{value:g} is not positive. Give a number above 0.", code="not-positive"
        )
    return value


def _domain(
    name: str | None,
    mesh: MeshFile | None,
    boundary: Any,
    length: object,
    eigenvalues: object,
    field_names: Sequence[str],
    named: Parameters,
) -> tuple[Domain, list[Walls]]:
    if eigenvalues is None:
        lengths = None
        if length is not None:
            sides = length if is_list(length) else [length]
            lengths = [_positive("length", side, named) for side in sides]
        return read_domain(name, mesh, lengths, boundary, field_names)
    if (name, boundary, length, mesh) != (None,) * 4:
        raise InputError(
            "eigenvalues", "they replace `domain`, `boundary` and `length`. Give one or the other."
        )
    return Spectrum(eigenvalues, named), []
