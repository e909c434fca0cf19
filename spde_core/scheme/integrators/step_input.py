"""What an integrator's `step` is given. Its arrays have the path first, unlike the stepper's."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from spde_core import limits
from spde_core.arrays import Array, MaybeComplex, padded
from spde_core.equation.equation import Equation
from spde_core.equation.fields.values import Motions, Values
from spde_core.equation.functions import cartesian, checked_result, read_only
from spde_core.equation.linear.base import LinearPart, finite_factor
from spde_core.errors import InputError
from spde_core.formulas.limits_at_zero import WithLimitAtZero
from spde_core.scheme.boundary_data import BoundaryData
from spde_core.scheme.forces import Forces, taming
from spde_core.scheme.implicit.solver import ImplicitSolver, Solved


@dataclass(frozen=True)
class Run:
    """What stays the same in all steps of a run."""

    equation: Equation
    linear: LinearPart
    forces: Forces
    calculus: str
    is_tamed: bool
    boundary_data: BoundaryData | None

    @cached_property
    def eigenvalues(self) -> MaybeComplex | None:
        """The eigenvalues of −A as (field, row), or None if A couples the fields."""
        return self.equation.operator.by_field(self.forces.spaces)

    @cached_property
    def laplacian(self) -> Array:
        """The eigenvalues of −Δ as (field, row)."""
        spaces = self.forces.spaces
        if spaces.first.matrices:
            cause = "on so large a mesh the rows are values at nodes, and have no `laplacian`."
            remedy = "Use `step.apply(function, coefficients)`, or a coarser mesh."
            raise InputError("integrator", f"{cause} {remedy}", code="no-modes")
        if self.equation.operator.conditions.has_diffusivity and spaces.first.mesh:
            cause = "the diffusivity varies, so the rows are modes of A and have no `laplacian`."
            raise InputError("integrator", f"{cause} Use `step.eigenvalues`.", code="no-modes")
        by_field = []
        for space in spaces.by_component[:: self.equation.fields.parts]:
            eigenvalues = space.laplacian().copy()
            eigenvalues[space.liftings.fixed_rows] = 0
            by_field.append(padded(eigenvalues, spaces.most_rows))
        return np.array(by_field)

    def shown(self, state: Array) -> MaybeComplex:
        """Return coefficients as users see them. A field with fewer rows than others ends in 0."""
        return self.equation.fields.shown(self.forces.spaces.padded(state))


class Draws(Protocol):
    """The random numbers of one step besides its increments. The path is their last axis."""

    def subincrements(self) -> Array: ...

    def normals(self, count: int) -> Array: ...


class Stages:
    """Solves the implicit stages of one step, and records their solutions."""

    def __init__(self, solver: ImplicitSolver, guesses: Sequence[Array]) -> None:
        self._solver, self._guesses = solver, list(guesses)
        self.solved: list[Solved] = []

    def solve(
        self,
        right: Array,
        weight: float,
        time: float,
        motions: Motions,
        before: Array,
        increments: Array | None,
    ) -> Array:
        guess = self._guesses.pop(0) if self._guesses else None
        resolved = self._solver.resolved(right, weight)
        self.solved.append(
            self._solver.solve(resolved, weight, time, before, increments, guess, motions=motions)
        )
        return self.solved[-1].state.copy()


class StepMotions(NamedTuple):
    """The Brownian motions that f and g name, at the start and at the end of a step."""

    start: Motions
    end: Motions

    def at(self, share: float) -> Motions:
        """Interpolate linearly, which gives their mean at that share of the step."""
        return {name: beta + share * (self.end[name] - beta) for name, beta in self.start.items()}


class _Step(NamedTuple):
    """What all states of one step share."""

    run: Run
    start: float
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

    def __init__(self, step: _Step, values: Values) -> None:
        self._step, self._values, self.t = step, values, values.time
        self._run, self._forces = step.run, step.run.forces
        self._nodes, self._spaces = self._forces.nodes, self._forces.spaces
        self._fields, self._forcing = step.run.equation.fields, step.run.equation.noise.forcing

    def __deepcopy__(self, memo: object) -> Self:
        """Share the state among copies of a history, since it never changes."""
        return self

    @cached_property
    def coefficients(self) -> MaybeComplex:
        return self._shown_rows(self._values.state)

    @cached_property
    def u(self) -> MaybeComplex:
        return self._shown(self._values.at_nodes)

    @cached_property
    def f(self) -> MaybeComplex:
        f = self._forces.drift.at_shared_nodes(self._values)
        if self._run.is_tamed:
            f = f * taming(self._spaces, self._projected(f), self._step.length)
        if data := self._run.boundary_data:
            f = f + self._spaces.at_nodes(self._nodes, data.source(self.t))
        return self._shown(f)

    @cached_property
    def g(self) -> MaybeComplex:
        return self._shown(self._forces.noise.functions.g.at_shared_nodes(self._values))

    @cached_property
    def dg_du(self) -> MaybeComplex:
        return self._shown(self._forces.noise.functions.dg_du.at_shared_nodes(self._values))

    def dg(self, values: MaybeComplex) -> MaybeComplex:
        """Return the derivative of g at each node, as u moves there along these values."""
        components = self._spaces.components
        directions = np.split(self._node_columns(values), components)
        partial_derivatives = self._forces.noise.functions.partial_derivatives
        summands = (
            derivative.at_nodes(self._values) * np.tile(direction, (components, 1))
            for derivative, direction in zip(partial_derivatives, directions, strict=True)
        )
        return self._shown(np.asarray(sum(summands)))

    @cached_property
    def ito_correction(self) -> MaybeComplex:
        """½·g·∂g/∂u·Σ q_ℓ h_ℓ² at the nodes, or its like for several fields or a g with β."""
        return self._shown(self._forces.noise.functions.ito_correction.at_nodes(self._values))

    @cached_property
    def drift(self) -> MaybeComplex:
        if self._values.is_given_at_nodes:
            drift = self._projected(self._node_columns(self.f))
        else:
            drift = self._forces.drift(self._values)
            if self._run.is_tamed:
                drift = drift * taming(self._spaces, drift, self._step.length)
            if data := self._run.boundary_data:
                drift = drift + data.source(self.t)
        if self._run.boundary_data:
            drift = drift + self._increment_of_the_data / self._step.length
        return self._shown_rows(drift)

    @cached_property
    def boundary_change(self) -> MaybeComplex | None:
        """What values and fluxes in t add to `change`, or None if there are none."""
        if not (data := self._run.boundary_data):
            return None
        change = self._increment_of_the_data + self._step.length * data.source(self.t)
        return self._shown_rows(np.repeat(change, self._values.paths, axis=1))

    @property
    def _increment_of_the_data(self) -> Array:
        run, start, length, _ = self._step
        assert run.boundary_data
        return run.boundary_data.increment(start, start + length)

    @cached_property
    def kick(self) -> MaybeComplex:
        return self._kick(self._step.increments)

    def kick_with(self, increments: Array) -> MaybeComplex:
        """Return the kick that other increments of the Brownian motions would give."""
        return self._kick(self._increment_columns(increments))

    @cached_property
    def change(self) -> MaybeComplex:
        run, _, length, increments = self._step
        if run.is_tamed or run.boundary_data or self._values.is_given_at_nodes:
            return length * self.drift + self.kick
        return self._shown_rows(self._forces.change(self._values, length, increments))

    def _kick(self, increments: Array) -> MaybeComplex:
        if not self._values.is_given_at_nodes:
            return self._shown_rows(self._forces.kick(self._values, increments))
        if self._forcing.is_divergence:  # it is no product at the nodes, so it takes P u
            projected = self._forces.values(self.t, self._values.state, self._values.motions)
            return self._shown_rows(self._forces.kick(projected, increments))
        return self._shown_rows(
            self._projected(self._node_columns(self.g * self._wiener(increments)))
        )

    def _wiener(self, increments: Array) -> MaybeComplex:
        by_field = self._forces.noise.wiener_at_nodes(self._nodes, increments).transpose(2, 0, 1)
        return by_field if self._fields.are_named else by_field[:, 0]

    def _projected(self, at_nodes: Array) -> Array:
        return self._spaces.projected(self._nodes, at_nodes)

    def _shown(self, stacked: Array) -> MaybeComplex:
        return read_only(self._fields.shown(stacked))

    def _shown_rows(self, state: Array) -> MaybeComplex:
        return read_only(self._run.shown(state))

    def _increment_columns(self, increments: Array) -> Array:
        """Check a user's increments, and lay them out as the stepper does."""
        shape = _shown_increments(self._step.increments, self._forcing.motions).shape
        checked = checked_result("integrator", increments, shape, "that of `increments`")
        return np.ascontiguousarray(checked.reshape(len(checked), -1).T)

    def _node_columns(self, values: MaybeComplex) -> Array:
        """Check a user's values at the nodes, and lay them out as the stepper does."""
        paths = self._values.paths
        return self._fields.stacked("integrator", values, paths, self._nodes.count, "node")


class StepInput(State):
    """The start of one step.

    Attributes:
        dt: The step's length.
        x: The nodes, as a callable `noise` gets them.
        eigenvalues: λ_j, as (J,).
        laplacian: The eigenvalue of −Δ for each mode, whatever A is, as (J,).
        increments: Those of the Brownian motions β_ℓ, as (path, L), or as (path, L, motion).
        subincrements: Those over the integrator's equal `substeps`, as (path, substep, L), or as
            (path, substep, L, motion). They sum to `increments`.
        dW: The step's increment Σ √q_ℓ Δβ_ℓ h_ℓ of the Wiener process at the nodes.
        dW_variance: The mean dt·Σ q_ℓ h_ℓ² of its square, as (node,).
        calculus: That in which `f` is the equation's drift.
        memory: A dictionary for this scheme and these paths, which is empty at the first step.
    """

    def __init__(
        self,
        run: Run,
        stages: Stages,
        memory: dict[Any, Any],
        t: float,
        dt: float,
        state: Array,
        increments: Array,
        motions: StepMotions,
        draws: Draws,
    ) -> None:
        super().__init__(_Step(run, t, dt, increments), run.forces.values(t, state, motions.start))
        self._stages, self.memory, self.dt, self._motions = stages, memory, dt, motions
        self._draws = draws

    @property
    def eigenvalues(self) -> MaybeComplex:
        if (by_field := self._run.eigenvalues) is None:
            cause = "this linear part is a matrix per mode, and so has no `eigenvalues`."
            raise InputError(
                "integrator",
                f"{cause} Use `step.apply(function, coefficients)`.",
                code="not-diagonal",
            )
        return read_only(by_field if self._fields.are_named else by_field[0])

    @property
    def laplacian(self) -> Array:
        by_field = self._run.laplacian
        return read_only(by_field if self._fields.are_named else by_field[0])

    @property
    def calculus(self) -> str:
        return self._run.calculus

    @property
    def noise_is_local(self) -> bool:
        return not self._forcing.what_is_not_local

    @property
    def noise_names_a_motion(self) -> bool:
        return bool(self._forcing.g.motions)

    @cached_property
    def x(self) -> Array:
        return cartesian(self._nodes.points, (self._values.paths, self._nodes.count))

    @property
    def increments(self) -> Array:
        return read_only(_shown_increments(self._step.increments, self._forcing.motions))

    @property
    def subincrements(self) -> Array:
        shown, motions = self._draws.subincrements().transpose(2, 0, 1), self._forcing.motions
        return read_only(shown if motions == 1 else shown.reshape(*shown.shape[:2], -1, motions))

    def normals(self, count: int) -> Array:
        """Return standard normals (path, count) from the seed, which are fresh at each call.

        They are independent of the Brownian motions.
        """
        most = limits.WORKER_BYTES // (4 * 8 * self._values.paths)
        return self._draws.normals(limits.count("step.normals", count, most, least=0)).T

    @cached_property
    def dW(self) -> MaybeComplex:
        self._require_a_product()
        return self._wiener(self._step.increments)

    def dW_with(self, increments: Array) -> MaybeComplex:
        """Return the `dW` that other increments would give, such as `subincrements[:, 0]`."""
        self._require_a_product()
        return self._wiener(self._increment_columns(increments))

    def _require_a_product(self) -> None:
        if self._forcing.is_divergence:
            cause = "with `noise_form: divergence`, the noise is not g·dW at the nodes."
            raise InputError(
                "integrator",
                f"{cause} Take its coefficients from `step.kick`.",
                code="divergence-form",
            )

    @cached_property
    def dW_variance(self) -> MaybeComplex:
        squares = []
        for modes in self._forces.noise.modes_by_motion:
            sums = modes.intensities(self._nodes)
            is_real = len(sums) == 1
            squares.append(sums[0, 0] if is_real else sums[0, 0] - sums[1, 1] + 2j * sums[0, 1])
        by_field: MaybeComplex = self.dt * (self._forcing.mixture**2 @ np.array(squares))
        return by_field if self._fields.are_named else by_field[0]

    def project(self, values: MaybeComplex) -> MaybeComplex:
        """Return the first J coefficients (path, J) of values (path, node)."""
        return self._run.shown(self._projected(self._node_columns(values)))

    def field(self, coefficients: MaybeComplex) -> MaybeComplex:
        """Return the values (path, node) of coefficients (path, J)."""
        return self._fields.shown(self._spaces.at_nodes(self._nodes, self.columns(coefficients)))

    def at(
        self,
        coefficients: MaybeComplex | None = None,
        t: float | None = None,
        *,
        u: MaybeComplex | None = None,
    ) -> State:
        """Return another state, by default at the step's start in time.

        For values `u` at the nodes, derivatives are those of their projection. The state gets the
        boundary's data of its time.
        """
        if (coefficients is None) == (u is None):
            cause = "`step.at` needs one state."
            raise InputError(
                "integrator", f"{cause} Give it coefficients, or u=values.", code="needs-one-state"
            )
        state = None if coefficients is None else self.columns(coefficients).copy()
        at_nodes = None if u is None else self._node_columns(u).copy()
        time = self.t if t is None else _number("at", "t", t)
        if state is not None and (data := self._run.boundary_data):
            state = data.moved_to(state, time)
        motions = self._motions.at((time - self.t) / self.dt)
        return State(self._step, Values(self._nodes, time, self._spaces, state, at_nodes, motions))

    def solve(
        self, right: MaybeComplex, weight: float, *, t: float | None = None, noise: float = 0.0
    ) -> MaybeComplex:
        """Return the c with c = right + weight·(A c + P f(t, c)) + noise·P g(t, c) dW.

        By default t is the step's end.
        """
        if (weight := _number("solve", "weight", weight)) < 0:
            cause = f"`step.solve` has the weight {weight:g}, which would step A backwards."
            raise InputError(
                "integrator", f"{cause} Give one such as step.dt.", code="negative-weight"
            )
        time = self.t + self.dt if t is None else _number("solve", "t", t)
        increments = self._step.increments * noise if _number("solve", "noise", noise) else None
        state, motions = self._values.state, self._motions.at((time - self.t) / self.dt)
        columns = self.columns(right)
        if data := self._run.boundary_data:
            columns = data.moved_to(columns + weight * data.source(time), time)
        solution = self._stages.solve(columns, weight, time, motions, state, increments)
        return self._run.shown(solution)

    def apply(
        self, function: Callable[[MaybeComplex], MaybeComplex], coefficients: MaybeComplex
    ) -> MaybeComplex:
        """Return function(z)·coefficients for z = −dt·A. A 0/0 at z = 0 gets its limit."""
        if not callable(function):
            cause = "`step.apply` takes a function of z first."
            raise InputError(
                "integrator", f"{cause} Write lambda z: np.exp(-z), say.", code="not-a-function"
            )

        def checked(z: MaybeComplex) -> MaybeComplex:
            return finite_factor("integrator", z, WithLimitAtZero(function)(z))

        linear = self._run.linear
        factor = linear.factor(checked, self.dt)
        return self._run.shown(linear.apply(factor, self.columns(coefficients)))

    def columns(
        self, coefficients: MaybeComplex, key: str = "integrator", source: str = "the callable"
    ) -> Array:
        """Check a user's coefficients, and lay them out as the stepper does."""
        paths, rows = self._values.paths, self._spaces.most_rows
        stacked = self._fields.stacked(key, coefficients, paths, rows, "J", source)
        return self._spaces.unpadded(stacked)


def _shown_increments(increments: Array, motions: int) -> Array:
    return increments.T if motions == 1 else increments.T.reshape(increments.shape[1], -1, motions)


def _number(method: str, name: str, value: object) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        cause = f"`step.{method}` needs one finite number as `{name}`, for all paths."
        raise InputError("integrator", f"{cause} Give one.", code="not-a-number")
    return float(value)
