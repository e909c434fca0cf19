"""What an integrator's `step` is given. Its arrays have the path first, unlike ours."""

import math
from collections.abc import Callable
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from spde_core.arrays import Array, MaybeComplex, by_blocks
from spde_core.equation.fields.projection import Projection
from spde_core.equation.fields.values import Values
from spde_core.equation.functions import cartesian, checked_result, read_only
from spde_core.equation.linear.base import finite_factor
from spde_core.errors import InputError
from spde_core.formulas.limits_at_zero import WithLimitAtZero

if TYPE_CHECKING:
    from spde_core.scheme.own_steps.stepper import OwnStepper


class _Step(NamedTuple):
    stepper: "OwnStepper"
    length: float
    increments: Array


class State:
    """A state at one time. Values in space are arrays (path, node), at the quadrature's nodes.

    With `fields`, they and the coefficients have an axis of fields after that of the paths.

    Attributes:
        t: The time.
        coefficients: The state X_j, as (path, J).
        u: The state at the nodes.
        f, g, dg_du: The drift, the noise and ∂g/∂u there.
        drift, kick: The coefficients of f, and of the noise over the step.
        change: Those of both together: dt·drift + kick.
    """

    def __init__(self, step: _Step, values: Values, from_the_state: bool = True) -> None:
        self._step, self._values, self._from_the_state = step, values, from_the_state
        self._stepper, self._problem = step.stepper, step.stepper.problem
        self._nodes, self._fields, self.t = values.nodes, self._problem.equation.fields, values.time

    def __deepcopy__(self, memo: object) -> Self:
        """It never changes, and a history may hold it."""
        return self

    @cached_property
    def coefficients(self) -> MaybeComplex:
        return self._shown(self._values.state)

    @cached_property
    def u(self) -> MaybeComplex:
        return self._shown(self._values.at_nodes)

    @cached_property
    def f(self) -> MaybeComplex:
        values = self._at_nodes(self._problem.drift)
        if self._problem.scheme.integrator.tamed:
            values = values * self._problem.taming(self._analysed(values), self._step.length)
        return self._shown(values)

    @cached_property
    def g(self) -> MaybeComplex:
        return self._shown(self._at_nodes(self._problem.for_steps.g))

    @cached_property
    def dg_du(self) -> MaybeComplex:
        return self._shown(self._at_nodes(self._problem.for_steps.dg_du))

    def dg(self, values: MaybeComplex) -> MaybeComplex:
        """The derivative of g at each node, as u moves there along these values."""
        along = np.split(self._node_columns(values), count := self._fields.components)
        slopes = map(self._at_nodes, self._problem.for_steps.slopes)
        parts = (
            own * np.tile(change, (count, 1)) for own, change in zip(slopes, along, strict=True)
        )
        return self._shown(np.asarray(sum(parts)))

    @cached_property
    def ito_correction(self) -> MaybeComplex:
        """½·g·∂g/∂u·Σ q_ℓ h_ℓ² at the nodes, or what takes its place for several fields."""
        return self._shown(self._at_nodes(self._problem.for_steps.ito_correction))

    @cached_property
    def drift(self) -> MaybeComplex:
        if not self._from_the_state:
            return self._shown(self._analysed(self._node_columns(self.f)))
        drift = self._stepper.forces.drift(self.t, self._values.state)
        is_tamed = self._problem.scheme.integrator.tamed
        return self._shown(
            drift * self._problem.taming(drift, self._step.length) if is_tamed else drift
        )

    @cached_property
    def kick(self) -> MaybeComplex:
        return self._kick(self._step.increments)

    def kick_with(self, increments: Array) -> MaybeComplex:
        """The kick that other increments of the Brownian motions would give."""
        shown = _shown_increments(self._step.increments, self._problem.scheme.motions)
        axes = "that of `increments`"
        given = checked_result("integrator", increments, shown.shape, axes)
        return self._kick(np.ascontiguousarray(given.reshape(len(given), -1).T))

    @cached_property
    def change(self) -> MaybeComplex:
        _, length, increments = self._step
        if self._problem.scheme.integrator.tamed or not self._from_the_state:
            return length * self.drift + self.kick
        return self._shown(
            self._stepper.forces.change(self.t, length, self._values.state, increments)
        )

    def _kick(self, increments: Array) -> MaybeComplex:
        if self._from_the_state or self._problem.equation.noise.forcing.is_divergence:
            return self._shown(self._stepper.forces.kick(self.t, self._values.state, increments))
        return self._shown(self._analysed(self._node_columns(self.g * self._wiener(increments))))

    def _wiener(self, increments: Array) -> MaybeComplex:
        by_field = self._stepper.wiener(increments).transpose(2, 0, 1)
        return by_field if self._fields.are_named else by_field[:, 0]

    def _at_nodes(self, function: Projection) -> Array:
        return self._stepper.at_nodes(function, self._values, self._from_the_state)

    def _analysed(self, values: Array) -> Array:
        return by_blocks(self._nodes.solution.analyse, values, self._fields.components)

    def _shown(self, stacked: Array) -> MaybeComplex:
        return read_only(self._fields.shown(stacked))

    def _node_columns(self, values: MaybeComplex) -> Array:
        paths = self._values.paths
        return self._fields.stacked("integrator", values, paths, self._nodes.count, "node")


class StepInput(State):
    """The start of one step.

    Attributes:
        dt: The step's length.
        x: The nodes, as a callable `noise` gets them.
        eigenvalues: λ_j, as (J,).
        increments: Those of the Brownian motions β_ℓ, as (path, L), or as (path, L, motion).
        dW: The step's increment Σ √q_ℓ Δβ_ℓ h_ℓ of the Wiener process at the nodes.
        dW_variance: The mean dt·Σ q_ℓ h_ℓ² of its square, as (node,).
        calculus: That in which `f` is the equation's drift.
        memory: A dictionary for this scheme and these paths, which is empty at the first step.
    """

    def __init__(
        self, stepper: "OwnStepper", t: float, dt: float, state: Array, increments: Array
    ) -> None:
        super().__init__(
            _Step(stepper, dt, increments), stepper.problem.values(t, state, stepper.nodes)
        )
        self.dt, self._forcing = dt, self._problem.equation.noise.forcing
        self.memory: dict[Any, Any] = stepper.memory

    @property
    def eigenvalues(self) -> MaybeComplex:
        if (by_field := self._problem.for_steps.eigenvalues) is None:
            problem = "this linear part is a matrix per mode, and so has no `eigenvalues`."
            raise InputError("integrator", f"{problem} Use `step.apply(function, coefficients)`.")
        return read_only(by_field if self._fields.are_named else by_field[0])

    @property
    def calculus(self) -> str:
        return self._problem.calculus

    @property
    def noise_is_local(self) -> bool:
        return not self._forcing.what_is_not_local

    @cached_property
    def x(self) -> Array:
        return cartesian(self._nodes.points, (self._values.paths, self._nodes.count))

    @property
    def increments(self) -> Array:
        return read_only(_shown_increments(self._step.increments, self._forcing.motions))

    @cached_property
    def dW(self) -> MaybeComplex:
        if self._forcing.is_divergence:
            problem = "with `noise_form: divergence`, the noise is not g·dW at the nodes."
            raise InputError("integrator", f"{problem} Take its coefficients from `step.kick`.")
        return self._wiener(self._step.increments)

    @cached_property
    def dW_variance(self) -> MaybeComplex:
        sums = self._problem.intensities(self._nodes)
        square = sums[0, 0] if len(sums) == 1 else sums[0, 0] - sums[1, 1] + 2j * sums[0, 1]
        by_field: MaybeComplex = self.dt * np.outer((self._forcing.mixture**2).sum(axis=1), square)
        return by_field if self._fields.are_named else by_field[0]

    def project(self, values: MaybeComplex) -> MaybeComplex:
        """The first J coefficients (path, J) of values (path, node)."""
        return self._fields.shown(self._analysed(self._node_columns(values)))

    def field(self, coefficients: MaybeComplex) -> MaybeComplex:
        """The values (path, node) of coefficients (path, J)."""
        synthesise, count = self._nodes.solution.synthesise, self._fields.components
        return self._fields.shown(by_blocks(synthesise, self.columns(coefficients), count))

    def at(
        self,
        coefficients: MaybeComplex | None = None,
        t: float | None = None,
        *,
        u: MaybeComplex | None = None,
    ) -> State:
        """Another state, by default at the step's start in time.

        For values `u` at the nodes, derivatives are those of their projection.
        """
        if (coefficients is None) == (u is None):
            problem = "`step.at` needs one state."
            raise InputError("integrator", f"{problem} Give it coefficients, or u=values.")
        state = None if coefficients is None else self.columns(coefficients).copy()
        at_nodes = None if u is None else self._node_columns(u).copy()
        time = self.t if t is None else _number("at", "t", t)
        values = Values(self._nodes, time, self._problem.space, state, at_nodes)
        return State(self._step, values, from_the_state=u is None)

    def solve(
        self, right: MaybeComplex, weight: float, *, t: float | None = None, noise: float = 0.0
    ) -> MaybeComplex:
        """The c with c = right + weight·(A c + P f(t, c)) + noise·P g(t, c) dW.

        By default t is the step's end.
        """
        if (weight := _number("solve", "weight", weight)) < 0:
            problem = f"`step.solve` has the weight {weight:g}, which would step A backwards."
            raise InputError("integrator", f"{problem} Give one such as step.dt.")
        time = self.t + self.dt if t is None else _number("solve", "t", t)
        increments = self._step.increments * noise if _number("solve", "noise", noise) else None
        given = self.columns(right), weight, time, self._values.state, increments
        return self._fields.shown(self._stepper.solve(*given))

    def apply(
        self, function: Callable[[MaybeComplex], MaybeComplex], coefficients: MaybeComplex
    ) -> MaybeComplex:
        """function(z)·coefficients for z = −dt·A. A function that is 0/0 at 0 gets its limit."""
        if not callable(function):
            problem = "`step.apply` takes a function of z first."
            raise InputError("integrator", f"{problem} Write lambda z: np.exp(-z), say.")

        def checked(z: MaybeComplex) -> MaybeComplex:
            return finite_factor("integrator", z, WithLimitAtZero(function)(z))

        linear = self._problem.linear
        factor = linear.factor(checked, self.dt)
        return self._fields.shown(linear.apply(factor, self.columns(coefficients)))

    def columns(self, coefficients: MaybeComplex) -> Array:
        """As the stepper keeps a state."""
        paths, rows = self._values.paths, self._problem.space.rows
        return self._fields.stacked("integrator", coefficients, paths, rows, "J")


def _shown_increments(increments: Array, motions: int) -> Array:
    return increments.T if motions == 1 else increments.T.reshape(increments.shape[1], -1, motions)


def _number(method: str, name: str, value: object) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        problem = f"`step.{method}` needs one finite number as `{name}`, for all paths."
        raise InputError("integrator", f"{problem} Give one.")
    return float(value)
