"""What an integrator is: any step on one time grid, or three factors on any grids."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import ClassVar, Self

import numpy as np

from spde_core.arrays import Array, MaybeComplex
from spde_core.equation.calculus import ITO
from spde_core.equation.equation import Equation
from spde_core.equation.linear.rational import as_rational
from spde_core.errors import InputError
from spde_core.scheme.integrators.copies import unstepped
from spde_core.scheme.integrators.step_input import StepInput

_TAYLOR_COEFFICIENTS_OF_PHI_2 = [1 / math.factorial(k) for k in range(15, 1, -1)]


class Integrator:
    """A time stepper of your own, which need not be linear. Subclass it and write `step`.

    All noise levels must share one time grid, and the equation must have a domain. Such a scheme
    has no stochastic convolution, and so no LHS and no exact values: it is for `simulate` and for
    convergence studies.

    The example works at the nodes in space. `step.coefficients + step.change` gives the same
    `moved` in about half the time. A method `output` may process what is seen of each state.

    Attributes:
        name: Its label in tables and figures. The default is the name of the class.
        order: The strong order in time that you expect, if any. Figures draw it as a guide.
        tamed: If true, `step.f` is divided by 1 + dt·‖P_J f‖. `step.solve` takes f as it is.
        calculus: What your formula converges to: "ito", the default, or "stratonovich". Its f is
            then the drift of the equation in that calculus. With None, f is as the user gave it.
        needs_equal_steps: If true, other grids are refused.
        substeps: Set it to m, and `step.subincrements` has the Brownian increments over m equal
            parts of the step. Without it there is one part.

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
    calculus: str | None = ITO
    needs_equal_steps: bool = False
    substeps: int  # It has no default, which a subclass's own field of this name would inherit.
    restarts_at_new_lengths: bool = False
    """True if the history is dropped when a step has another length than the one before."""
    order_without_noise: ClassVar[int] = 1
    has_implicit_drift: ClassVar[bool] = False
    is_exponential: ClassVar[bool] = False
    """True if the integrator's own step takes a function of A that is not rational."""
    drift_times: ClassVar[tuple[float, ...]] = (0,)
    """The shares of a step at which f is taken. `noise_times` has those for g."""
    noise_times: ClassVar[tuple[float, ...]] = (0,)

    def step(self, step: StepInput) -> Array:
        """Take one time step.

        Args:
            step: What is known at its start. `t` and `dt` are its time and its length.
                `coefficients` is the state as (path, J), and `eigenvalues` has λ_j. At the nodes
                `x` in space, the arrays (path, node) `u`, `f`, `g`, `dg_du` and `dW` hold the
                state, the drift, the noise, its derivative and the Wiener increment, whose
                variance is `dW_variance`. `project(values)` gives the coefficients of such an
                array, and `field(coefficients)` goes back. `at` gives u, f and g at another
                state, `solve` takes an implicit stage, `apply` applies a function of A, and
                `memory` is a dictionary that lasts from step to step. `drift` and `kick` are the
                coefficients of f and of g·dW. `increments` and `subincrements` are those of the
                Brownian motions, `normals(count)` draws further normals, and `laplacian` has the
                eigenvalues of −Δ. With `fields`, arrays are (path, field, ...).

        Returns:
            The coefficients at the end of the step, as (path, J).

        Raises:
            InputError: The subclass does not define this method.
        """
        raise InputError(
            "integrator", f"{self.label} has no method `step(self, step)`. Add one.", code="no-step"
        )

    def output(self, step: StepInput, coefficients: Array) -> Array:
        """Return what errors and observables see after a step. By default that is the state.

        The scheme goes on from the state, whatever this returns. At t = 0 the initial value is
        seen as it is.

        Args:
            step: The step that has just been taken, so the time is now `step.t + step.dt`. Its
                `normals` are fresh ones.
            coefficients: The state at the end of that step, as (path, J).

        Returns:
            The processed coefficients, as (path, J).
        """
        return coefficients

    @property
    def label(self) -> str:
        name = self.name or type(self).__name__
        return f"tamed-{name}" if self.tamed else name

    @property
    def is_rational(self) -> bool:
        """True if each of its functions of A takes only a few solves, as far as is known."""
        return not self.is_exponential

    @property
    def is_users(self) -> bool:
        """True if the code is a user's, and so may change without any sign that we could see."""
        return not type(self).__module__.startswith("spde_core.")

    def identity(self) -> object:
        """Return plain data with all that determines the numbers, unless it is a user's."""
        return self.label

    def why_unsupported(self, equation: Equation, grids: int) -> str | None:
        """Return the reason and the remedy if this equation, on so many grids, is refused."""
        if grids > 1:
            return "needs one time grid for all levels. Use the uniform schedule, and one grid."
        if not equation.noise.is_pointwise or not equation.domain.coordinates:
            return "works at the points of a domain. Give a `domain`, and the noise as `noise`."
        return None

    def for_unequal_steps(self) -> Self:
        """Return a copy for a thinned grid, on which a step may be shorter than the others."""
        twin = copy(self)
        twin.needs_equal_steps, twin.restarts_at_new_lengths = False, True
        return twin

    def why_not_with(self, equation: Equation, motions: int) -> str | None:
        """Return the reason and the remedy if so many Brownian motions are refused.

        Unlike `why_unsupported`, this depends on L, and so does not rule the integrator out.
        """
        return None

    def __getstate__(self) -> object:
        """Leave the history that `simulate` has left in the object out of any copy."""
        state = super().__getstate__()
        return (unstepped(self), state[1]) if isinstance(state, tuple) else unstepped(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()" if self.is_users else repr(self.label)


class LinearIntegrator(Integrator, ABC):
    """X_j(τ_η) = R(z)·X_j(τ_{η−1}) + Δτ_η·D(z)·f_j + S(z)·Σ_kicks R_j(s, τ_{η−1})·v_j.

    Here z = λ_j·Δτ_η, and R_j(s, τ) is the product of R over the merged steps from s to τ. With an
    implicit drift, D is the resolvent and f is taken at the step's end.
    """

    order = 0.5
    keeps_the_bound = False
    """True if the paper's bound and 1/2 are theorems here, so that passing them is a fault."""
    takes_convolutions = False
    """True if a step needs ∫ e^{−λ(t − r)} dβ(r), scaled to the variance of Δβ, in place of Δβ."""
    whole_step_gain: Callable[[Array], Array] | None = None
    """A function that replaces S·R_j(s, τ_{η−1}), if any. Its z is of the level's whole step."""
    slope_factor: Callable[[Array], Array] | None = None
    """The factor of the rise of the boundary's source over a step, beside D times its mean."""

    @abstractmethod
    def propagator(self, z: Array) -> Array:
        """Return R(z), the factor of the state."""

    @abstractmethod
    def drift_factor(self, z: Array) -> Array:
        """Return D(z), the factor of the drift."""

    @abstractmethod
    def noise_factor(self, z: Array) -> Array:
        """Return S(z), the factor of a kick."""

    @property
    def has_one_factor(self) -> bool:
        """True if the class says `noise_factor = drift_factor`, which lets f join the kick."""
        return type(self).drift_factor is type(self).noise_factor

    @property
    def share_of_the_end(self) -> float:
        """The θ = −D′(0) at which a step takes A: 1 for implicit Euler, and 1/2 at the order 2."""
        factors = self.drift_factor(np.array([0, 1e-4, 2e-4]))
        return round(float(np.dot([3, -4, 1], factors)) / 2e-4, 6)

    @property
    def is_rational(self) -> bool:
        functions = self.propagator, self.drift_factor, self.noise_factor
        return not self.whole_step_gain and all(map(as_rational, functions))

    def log_propagator(self, z: Array) -> Array:
        """Return log |R(z)|."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(abs(self.propagator(z))))

    def dissipation(self, z: Array) -> Array | None:
        """Return the factor of Y_j(τ_η)² that a step dissipates beside 2·LHS, if it has one."""
        return None

    def why_unsupported(self, equation: Equation, grids: int) -> str | None:
        return None


def phi_1(z: MaybeComplex) -> MaybeComplex:
    """Return φ₁(−z) = (1 − e^{−z}) / z, the mean of e^{−zs} over 0 < s < 1."""
    z = np.where(abs(z) < 1e-100, 1e-100, z)
    return np.asarray(-np.expm1(-z) / z)


def phi_2(z: MaybeComplex) -> MaybeComplex:
    """Return φ₂(−z) = (1 − φ₁(−z)) / z, the mean of (1 − s)·e^{−zs} over 0 < s < 1."""
    is_small = abs(z) < 0.5  # where the quotient would cancel
    series = np.polyval(_TAYLOR_COEFFICIENTS_OF_PHI_2, np.where(is_small, -z, 0))
    return np.where(is_small, series, (1 - phi_1(z)) / np.where(is_small, 1, z))


def variance_of_decay(z: Array) -> Array:
    """Return the variance of e^{−zs} over 0 < s < 1, with no cancellation at small z."""
    small = np.minimum(abs(z), 0.1) ** 2
    series = small / 12 * (1 - small / 60 * (1 - small / 42 * (1 - small / 40)))
    # It is phi_1(2z) − phi_1(z)², and phi_1(2z) = phi_1(z)²·(z/2)·coth(z/2).
    return np.where(abs(z) < 0.1, series * phi_1(z) ** 2, phi_1(2 * z) - phi_1(z) ** 2)
