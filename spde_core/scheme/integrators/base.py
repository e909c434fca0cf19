"""What an integrator is: any step on one time grid, or three factors on any grids."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.model.equation import Equation

if TYPE_CHECKING:
    from spde_core.scheme.step_input import StepInput


class Integrator:
    """A time stepper of your own, which need not be linear. Subclass it and write `step`.

    All noise levels must share one time grid, and the equation must have a domain. Such a scheme
    has no stochastic convolution, and so no LHS and no exact values: it is for `simulate` and for
    convergence studies.

    Attributes:
        name: Its label in tables and figures. The default is the name of the class.
        order: The strong order in time that you expect, if any. Figures draw it as a guide.
        tamed: If true, `step.f` is divided by 1 + dt·‖P_J f‖.

    Example:
        >>> import numpy as np
        >>> from spde_core import Discretisation, Equation, Integrator, simulate
        >>> class Euler(Integrator):
        ...     def step(self, step):
        ...         moved = step.project(step.u + step.dt * step.f + step.g * step.dW)
        ...         return moved / (1 + step.dt * step.eigenvalues)
        >>> equation = Equation(covariance="l**-2", noise="cos(u)")
        >>> mine, ours = (
        ...     simulate(equation, Discretisation(4, [8] * 4, integrator=kind))["coefficients"]
        ...     for kind in (Euler(), "implicit-euler")
        ... )
        >>> bool(np.allclose(mine, ours))
        True
    """

    name: str = ""
    order: float | None = None
    tamed: bool = False

    def step(self, step: "StepInput") -> Array:
        """Take one time step.

        Args:
            step: What is known at its start. `t` and `dt` are its time and its length.
                `coefficients` is the state as (path, J), and `eigenvalues` has λ_j. At the nodes
                `x` in space, the arrays (path, node) `u`, `f`, `g`, `dg_du` and `dW` hold the
                state, the drift, the noise, its derivative and the Wiener increment, whose
                variance is `dW_variance`. `project(values)` gives the coefficients of such an
                array, and `field(coefficients)` goes back.

        Returns:
            The coefficients at the end of the step, as (path, J).

        Raises:
            InputError: The subclass does not define this method.
        """
        raise InputError("integrator", f"{self.label} has no method `step(self, step)`. Add one.")

    @property
    def label(self) -> str:
        return "tamed-" * self.tamed + (self.name or type(self).__name__)

    @property
    def is_users(self) -> bool:
        """Whether its code may change without any sign that we could see."""
        return not type(self).__module__.startswith("spde_core.")

    def identity(self) -> object:
        """Plain data with all that determines the numbers, unless it is the user's."""
        return None

    def why_unsupported(self, equation: Equation, grids: int) -> str | None:
        """The reason and the remedy, if it cannot take this equation on so many distinct grids."""
        if grids > 1:
            return "needs one time grid for all levels. Use the uniform schedule, and one grid."
        if equation.noise_matrix is not None or not equation.domain.coordinates:
            return "works at the points of a domain. Give a `domain`, and the noise as `noise`."
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}()" if self.is_users else repr(self.label)


class LinearIntegrator(Integrator, ABC):
    """X_j(τ_η) = R(z)·X_j(τ_{η−1}) + Δτ_η·D(z)·f_j + S(z)·Σ_kicks R_j(s, τ_{η−1})·v_j.

    Here z = λ_j·Δτ_η, and R_j(s, τ) is the product of R over the merged steps from s to τ.
    """

    order = 0.5
    keeps_the_bound = False
    """Whether the paper's bound and 1/2 are theorems for it, so that passing them is a fault."""
    takes_convolutions = False
    """Whether a step needs ∫ e^{−λ(t − r)} dβ(r), scaled to the variance of Δβ, in place of Δβ."""

    @abstractmethod
    def propagator(self, z: Array) -> Array:
        """R."""

    @abstractmethod
    def drift_factor(self, z: Array) -> Array:
        """D."""

    @abstractmethod
    def noise_factor(self, z: Array) -> Array:
        """S."""

    def log_propagator(self, z: Array) -> Array:
        """log |R|."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(abs(self.propagator(z))))

    def whole_step_gain(self, z: Array) -> Array | None:
        """What replaces S·R_j(s, τ_{η−1}), if anything. Here z is of the level's whole step."""
        return None

    def dissipation(self, z: Array) -> Array | None:
        """The factor of Y_j(τ_η)² that a step dissipates beside 2·LHS, if it has such a form."""
        return None

    def identity(self) -> object:
        return self.label

    def why_unsupported(self, equation: Equation, grids: int) -> str | None:
        return None


def mean_decay(z: Array) -> Array:
    """φ(z) = (1 − e^{−z}) / z, the mean of e^{−zs} over 0 < s < 1."""
    z = np.maximum(z, 1e-300)
    return -np.expm1(-z) / z


def spread_of_decay(z: Array) -> Array:
    """φ(2z) − φ(z)², the variance of e^{−zs} over 0 < s < 1, with no cancellation at small z."""
    small = np.minimum(z, 0.1) ** 2
    series = small / 12 * (1 - small / 60 * (1 - small / 42 * (1 - small / 40)))
    # φ(2z) = φ(z)²·(z/2)·coth(z/2)
    return np.where(z < 0.1, series * mean_decay(z) ** 2, mean_decay(2 * z) - mean_decay(z) ** 2)
