"""dX = (AX + f(t, X)) dt + B(t, X) dW on (0, end_time], with X(0) = ξ."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.model.domains import make_domain
from spde_core.model.domains.base import Domain, SpatialDomain
from spde_core.model.domains.box import Box
from spde_core.model.domains.rules import Rules
from spde_core.model.domains.spectrum import Spectrum
from spde_core.model.expression import Parameters, number
from spde_core.model.functions import ModeSequence, PointFunction, is_list, require_arguments
from spde_core.model.modes import NoiseModes
from spde_core.model.modes.from_formulas import FormulaModes
from spde_core.model.modes.from_kernel import KernelModes
from spde_core.model.parsing import ALIASES
from spde_core.model.region import Region
from spde_core.model.resolution.choice import Integrand, RuleChoice, merged_panels
from spde_core.model.resolution.projection import Projection
from spde_core.model.resolution.survey import Survey
from spde_core.model.spelling import plain_text
from spde_core.model.trees import CONSTANTS, FUNCTIONS, INTEGRAL, Call, evaluate

Formula = str | float
_MODE_VARIABLES = ("l", "k", "lam")
# `where` and `heaviside` were free for parameters before they were functions, and so stay free.
RESERVED_NAMES = frozenset(
    {"t", "u", "x", "y", "z", "j", "n", "q", "J", "L", "norm", INTEGRAL}
).union(_MODE_VARIABLES, CONSTANTS, FUNCTIONS, ALIASES) - {"where", "heaviside"}


class Equation:
    """The stochastic PDE dX = (AX + f(t, x, X)) dt + g(t, x, X) dW, with X(0) = ξ.

    The operator is −A = diffusivity·(−Δ)^power + damping. It has the eigenvalues λ_j and the
    eigenfunctions h_j. The Wiener process is W = Σ √q_ℓ h_ℓ β_ℓ, with Brownian motions β_ℓ. A
    formula is text such as "cos(u)/2", and every number may be one.

    Args:
        covariance: The variances q_ℓ, as a list or as a formula in the index `l`, the wave number
            `k` or the eigenvalue `lam`. It is required unless `kernel` or `noise_modes` is given.
        noise: g, as a formula in t, u, the coordinates and u_x, u_y or u_z. It may also be a
            callable g(t, x, u) of arrays (path, node). The default is 1.
        initial: ξ, as a formula in the coordinates, a callable of x, or a list of coefficients.
        drift: f, given like the noise.
        domain: "interval" (the default), "square", "rectangle", "cube", "box" or "sphere".
        boundary: "dirichlet" (the default), "neumann" or "periodic".
        length: That of every side, a list with one per side, or the sphere's radius.
        eigenvalues: In place of a domain, those of −Δ, as a list or as a formula in `l`.
        diffusivity: The factor in A.
        power: The power of −Δ in A.
        damping: The constant in A.
        end_time: T. The equation holds for 0 < t ≤ T.
        parameters: Named numbers for the formulas.
        noise_matrix: In place of `noise`, a callable B(t, c) of the coefficients (path, J). It
            returns ⟨B h_ℓ, h_j⟩ as (path, J, L).
        noise_modes: Functions that replace h_ℓ in W, as a formula in `l` and the coordinates, or
            as a list of formulas.
        kernel: In place of `covariance`, the covariance between two points, in x and x2.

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
        noise: Formula | Callable[..., Any] | None = None,
        initial: Formula | Sequence[float] | Callable[..., Any] = 0,
        drift: Formula | Callable[..., Any] = 0,
        domain: str | None = None,
        boundary: str | None = None,
        length: Formula | Sequence[Formula] | None = None,
        eigenvalues: Formula | Sequence[float] | None = None,
        diffusivity: Formula = 1,
        power: Formula = 1,
        damping: Formula = 0,
        end_time: Formula = 1,
        parameters: Mapping[str, float] | None = None,
        noise_matrix: Callable[[float, Array], Any] | None = None,
        noise_modes: Formula | Sequence[Formula] | None = None,
        kernel: Formula | None = None,
    ) -> None:
        defaults = Equation.__init__.__kwdefaults__ or {}
        self.given = {
            key: value
            for key, value in dict(locals()).items()
            if key in defaults and value is not defaults[key]
        }
        named = _checked_parameters(parameters or {})
        self.end_time = _positive("end_time", end_time, named)
        self.parameters = named = {"T": self.end_time} | named
        self.diffusivity = _positive("diffusivity", diffusivity, named)
        self.power = _positive("power", power, named)
        self.damping = number("damping", damping, named)
        self.domain = _domain(domain, boundary, length, eigenvalues, named)
        for name in sorted(named.keys() & set(self.domain.coordinates)):
            raise InputError("parameters", f"'{name}' is a coordinate here. Choose another name.")
        self.noise_modes: NoiseModes | None = None
        if noise_modes is not None or kernel is not None:
            if noise_matrix is not None:
                raise InputError("noise_matrix", "it is all of B. Give `covariance` beside it.")
            self.noise_modes, covariance = _own_modes(
                self.space, covariance, noise_modes, kernel, named
            )
            self.domain = self.space.without_fft()
        if covariance is None:
            raise InputError("covariance", "the key is missing. Add it, or give `kernel`.")
        self.covariance = ModeSequence("covariance", covariance, _MODE_VARIABLES, named)

        if noise_matrix is not None and (noise is not None or not callable(noise_matrix)):
            raise InputError("noise_matrix", "give a callable B(t, u), and leave `noise` out.")
        if noise_matrix is not None:
            require_arguments("noise_matrix", noise_matrix, "t, c", "np.ones((len(c), J, L))")
        self.noise_matrix = noise_matrix
        coordinates = self.domain.coordinates
        self.noise = PointFunction("noise", 1 if noise is None else noise, coordinates, named)
        self.drift = PointFunction("drift", drift, coordinates, named)
        if slopes := sorted(self.slopes):
            if not isinstance(self.domain, Box):
                key = "noise" if self.noise.slopes else "drift"
                raise InputError(key, f"{slopes[0]} is not supported on the sphere. Use a box.")
            self.domain = self.domain.without_fft()
        self.initial: PointFunction | ModeSequence
        if is_list(initial) or not coordinates:
            self.initial = ModeSequence("initial", initial, _MODE_VARIABLES, named)
        else:
            self.initial = PointFunction("initial", initial, coordinates, named, dynamic=False)
        if not coordinates and self.needs_quadrature:
            raise InputError(
                "drift" if self.is_diagonal else "noise",
                "a bare spectrum has no points, so it takes only noise in t, and no drift. "
                "Give a `domain` in place of `eigenvalues`.",
            )
        # Nothing shows whether a user's code has changed, so no two equations with it are alike.
        self.has_code = any(map(callable, self.given.values()))
        self._token = [uuid.uuid4().hex] * self.has_code
        self._mode_surveys: dict[PointFunction, Survey] = {}
        self._choices: dict[object, RuleChoice] = {}
        self.eigenvalues(1)
        self.variances(1)

    def __repr__(self) -> str:
        return f"Equation({', '.join(f'{key}={value!r}' for key, value in self.given.items())})"

    def identity(self) -> object:
        """Plain data with all that determines the numbers. Results are keyed by it."""
        parts: list[Any] = [self.domain, self.covariance, self.noise, self.drift, self.initial]
        if isinstance(self.noise_modes, KernelModes):
            parts.remove(self.covariance)  # its last digits depend on the processor
        numbers = [self.diffusivity, self.power, self.damping, self.end_time]
        own = [self.noise_modes.identity()] if self.noise_modes else []
        return [*numbers, *(part.identity() for part in parts), *own, *self._token]

    def with_unit_noise(self) -> "Equation":
        """The same operator and covariance, with g = 1, no drift and ξ = 0."""
        changes: dict[str, Any] = dict.fromkeys(("noise", "noise_matrix", "noise_modes", "kernel"))
        if self.noise_modes:
            count = self.noise_modes.count
            changes["covariance"] = (
                self.variances(count).tolist() if count else self.given.get("covariance", 1)
            )
        return self.replaced(**changes, drift=0, initial=0)

    def replaced(self, **changes: Any) -> "Equation":
        return Equation(**self.given | changes)

    @property
    def is_additive(self) -> bool:
        """Whether the noise is a formula that does not depend on the solution."""
        return self.noise_matrix is None and not ("u" in self.noise.names or self.noise.slopes)

    @property
    def most_levels(self) -> int | None:
        return (self.noise_modes and self.noise_modes.count) or self.covariance.length

    def require_levels(self, L: int) -> None:
        if self.noise_modes and (self.noise_modes.count or L) < L:
            key, count = self.noise_modes.key, self.noise_modes.count
            raise InputError("L", f"it is {L}, but `{key}` gives only {count} here. Lower L.")
        self.covariance.require_length(L, "L")

    @property
    def noise_uses_points(self) -> bool:
        return self.noise_modes is not None or not self.noise.depends_on_time_alone

    @property
    def is_diagonal(self) -> bool:
        return self.noise_matrix is None and not self.noise_uses_points

    @property
    def slopes(self) -> frozenset[str]:
        return self.noise.slopes | self.drift.slopes

    @property
    def has_drift(self) -> bool:
        return not self.drift.is_zero

    @property
    def needs_quadrature(self) -> bool:
        return self.has_drift or self.noise_uses_points

    @property
    def is_written_with_points(self) -> bool:
        """`needs_quadrature`, had no parameter switched a term off.

        What is chosen by this, such as the batch size, is alike for all values of a parameter.
        """
        has_drift = self.has_drift or bool(self.drift.written_names)
        return has_drift or self.noise_modes is not None or not self.noise.written_names <= {"t"}

    @property
    def space(self) -> SpatialDomain:
        if not isinstance(self.domain, SpatialDomain):
            raise InputError("eigenvalues", "a bare spectrum has no points. Give a `domain`.")
        return self.domain

    def eigenvalues(self, count: int) -> Array:
        """λ_1, …, λ_count."""
        values = self.from_laplacian(self.domain.laplacian(count))
        if values[0] < 0:
            raise InputError(
                "damping",
                f"the first eigenvalue of −A is {values[0]:g}, and none may be negative. Set "
                f"`damping` to {self.damping - values[0]:g} or more, and put the rest in `drift`.",
            )
        if not np.isfinite(values[-1]):
            raise InputError("power", "the eigenvalues overflow. Lower `power` or `diffusivity`.")
        return values

    def variances(self, count: int) -> Array:
        """q_1, …, q_count."""
        values = self.covariance.values(count, self._mode_variable)
        self.covariance.require(values >= 0, values, "is negative", "Give variances, 0 or more.")
        return values

    def initial_coefficients(self, count: int) -> Array:
        """⟨ξ, h_j⟩ for j = 1, …, count."""
        if isinstance(self.initial, ModeSequence):
            return self.initial.values(count, self._mode_variable)
        if self.initial.is_zero:
            return np.zeros(count)
        return self.projection.coefficients(count)

    @cached_property
    def projection(self) -> Projection:
        """For an initial value that is a function of x."""
        assert isinstance(self.initial, PointFunction)
        return Projection(self.space, self.initial)

    def rule_choice(self, J: int, L: int, requested: int | None, strict: bool) -> RuleChoice:
        key = (J, L, requested, strict)
        if key not in self._choices:
            integrands = []
            if not self.noise.depends_on_time_alone:
                integrands.append(Integrand("noise", self.noise, self._surveys["noise"]))
            for mode in self.noise_modes.formulas(L) if self.noise_modes else ():
                integrands.append(Integrand(mode.key, mode, self._survey_of_mode(mode)))
            if self.has_drift:
                weights = self.source_weights(J)
                integrands.append(Integrand("drift", self.drift, self._surveys["drift"], weights))
            self._choices[key] = RuleChoice(self.space, integrands, *key)
        return self._choices[key]

    def source_weights(self, count: int) -> Array:
        """The squares of about how much of a steady source each mode holds at the end time."""
        stiffness = 1 + self.eigenvalues(count) * self.end_time
        return np.asarray((stiffness[0] / stiffness) ** 2)

    @cached_property
    def noise_in_time(self) -> Survey:
        """For additive noise."""
        return self.noise.survey(self._region_of_noise, eigenfunctions=0)

    @cached_property
    def squared_noise_in_time(self) -> Survey:
        assert self.noise.tree is not None
        square = Call("square", (self.noise.tree,))
        return Survey(partial(evaluate, square), square, self._region_of_noise, 0)

    @property
    def _region_of_noise(self) -> Region:
        region = Region({}) if self.is_diagonal else self.space.region
        return region.with_time(self.end_time)

    def accurate_rules(self, J: int, L: int) -> Rules:
        """For additive noise: panels that follow g and the noise's modes, whatever they cost."""
        modes = self.noise_modes.formulas(L) if self.noise_modes else []
        surveys = [self.noise_in_time, *map(self._survey_of_mode, modes)]
        return self.space.panel_rules(merged_panels(self.space.axes, surveys), J, L)

    @cached_property
    def _surveys(self) -> dict[str, Survey | None]:
        region = self.space.region.with_time(self.end_time)
        return {
            function.key: None if function.tree is None else function.survey(region, eigenfunctions)
            for function, eigenfunctions in ((self.noise, 2), (self.drift, 1))
        }

    def _survey_of_mode(self, mode: PointFunction) -> Survey:
        if mode not in self._mode_surveys:
            self._mode_surveys[mode] = mode.survey(self.space.region, eigenfunctions=1)
        return self._mode_surveys[mode]

    def far_modes(self, index: Array) -> dict[str, Array]:
        """The variables of a sequence at large mode indices, with the spectrum smoothed."""
        laplacian, k = self.domain.far_spectrum(index)
        return {"l": index, "k": k, "lam": self.from_laplacian(laplacian)}

    def from_laplacian(self, laplacian: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(self.diffusivity * laplacian**self.power + self.damping)

    def _mode_variable(self, name: str, count: int) -> Array:
        if name == "lam":
            return self.eigenvalues(count)
        return self.domain.wave_numbers(count) if name == "k" else np.arange(1.0, count + 1)


def _checked_parameters(parameters: Parameters) -> dict[str, float]:
    checked = {}
    for given, value in parameters.items():
        name = plain_text(str(given))
        if name in RESERVED_NAMES or not name.isidentifier():
            raise InputError(
                "parameters", f"'{given}' is taken or is not a name. Choose one such as sigma."
            )
        checked[name] = number(f"parameters.{given}", value)
    return checked


def _own_modes(
    domain: SpatialDomain, covariance: Any, formulas: object, kernel: object, named: Parameters
) -> tuple[NoiseModes, Any]:
    """The modes and their variances."""
    if kernel is not None:
        if covariance is not None or formulas is not None:
            problem = "it replaces `covariance` and `noise_modes`."
            raise InputError("kernel", f"{problem} Give one or the other.")
        from_kernel = KernelModes(kernel, domain, named)
        return from_kernel, from_kernel.variances.tolist()
    modes = FormulaModes(formulas, domain, named)
    if modes.count and is_list(covariance) and len(covariance) != modes.count:
        problem = f"it gives {modes.count} modes, but `covariance` has {len(covariance)} values."
        raise InputError("noise_modes", f"{problem} Match them, or write the modes in l.")
    return modes, 1 if covariance is None else covariance


def _positive(key: str, source: object, parameters: Parameters) -> float:
    value = number(key, source, parameters)
    if value <= 0:
        raise InputError(key, f"{value:g} is not positive. Give a number above 0.")
    return value


def _domain(
    name: str | None, boundary: str | None, length: object, eigenvalues: object, named: Parameters
) -> Domain:
    if eigenvalues is None:
        given = length if is_list(length) else [1 if length is None else length]
        return make_domain(name, boundary, [_positive("length", size, named) for size in given])
    if (name, boundary, length) != (None, None, None):
        raise InputError(
            "eigenvalues", "they replace `domain`, `boundary` and `length`. Give one or the other."
        )
    return Spectrum(eigenvalues, named)
