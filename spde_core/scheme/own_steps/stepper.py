"""One run of an integrator that gives its own `step`, with the history that it keeps."""

import math
from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from spde_core.arrays import Array, MaybeComplex
from spde_core.equation.fields.projection import Projection
from spde_core.equation.fields.values import Values
from spde_core.errors import InputError
from spde_core.scheme.forces import Forces
from spde_core.scheme.implicit.solver import ImplicitSolver, Solved
from spde_core.scheme.integrators.base import Integrator
from spde_core.scheme.integrators.copies import copied_values, own_copy
from spde_core.scheme.own_steps.step_input import StepInput
from spde_core.scheme.problem import Problem


class OwnStep(NamedTuple):
    state: Array
    solved: list[Solved]
    has_explicit_drift: bool


class OwnStepper:
    """With no `paths`, it uses no compiled transform. By default it steps a copy of the scheme's
    integrator."""

    def __init__(
        self, problem: Problem, paths: int | None, integrator: Integrator | None = None
    ) -> None:
        self.problem, self.forces, self._paths = problem, Forces(problem, paths), paths
        self.nodes, self.memory = self.forces.nodes, dict[Any, Any]()
        self._integrator = own_copy(problem.scheme.integrator) if integrator is None else integrator
        self._solver = ImplicitSolver(self.forces)
        self._last_length: float | None = None
        self._solved, self._guesses = list[Solved](), list[Array]()

    def step(
        self,
        start: float,
        length: float,
        state: Array,
        increments: Array,
        guesses: Sequence[Array] = (),
    ) -> OwnStep:
        """`guesses` are where its implicit stages start from, in their order."""
        self._solved, self._guesses = [], list(guesses)
        is_new_length = not math.isclose(length, self._last_length or length, rel_tol=1e-6)
        if is_new_length and self._integrator.restarts_at_new_lengths:
            self._integrator, self.memory = own_copy(self.problem.scheme.integrator), {}
        self._last_length = length
        given = StepInput(self, start, length, state, increments)
        after = given.columns(self._integrator.step(given)).copy()
        self._require_boundary_data(state, after)
        for solved in self._solved:  # whatever the integrator has made of their NaN
            after[:, solved.unsolved | np.isnan(state[0])] = np.nan
        has_drift = not {"f", "drift", "change"}.isdisjoint(vars(given))
        return OwnStep(after, self._solved, has_drift and not self._solved)

    def _require_boundary_data(self, before: Array, after: Array) -> None:
        rows = self.problem.space.fixed_rows
        changes = (after - before).reshape(self.problem.components, -1, after.shape[1])[:, rows]
        if (abs(changes) > 1e-6).any():
            raise InputError(
                "integrator",
                "its step has lost the boundary's values and fluxes, which `step.project` leaves "
                "out. Add projected changes to `step.coefficients`, and do not project `step.u`.",
            )

    def branch(self) -> "OwnStepper":
        """With a copy of the history, so that its steps leave no trace in ours."""
        twin = copy(self)
        twin._integrator = own_copy(self._integrator)
        twin.memory = copied_values(self.memory, {})
        return twin

    def at_nodes(self, function: Projection, values: Values, from_the_state: bool) -> Array:
        """The kernels of one real field start from its coefficients."""
        if from_the_state and self._paths:
            compiled = self.problem.compiled(function.tree, self._paths)
            if compiled:
                return compiled.at_nodes(values.time, values.state)
        return function.at_nodes(values)

    def wiener(self, increments: Array) -> MaybeComplex:
        """Each field's, as (field, node, path)."""
        problem, forcing = self.problem, self.problem.equation.noise.forcing
        scaled = np.sqrt(problem.draw_variances)[:, None] * increments
        bases = problem.for_steps.bases(self.nodes)
        motions = []
        for motion in range(forcing.motions):
            real, *imag = (own.synthesise(scaled[motion :: forcing.motions]) for own in bases)
            motions.append(real + 1j * imag[0] if imag else real)
        if forcing.mixture.size == 1:
            return motions[0][None]
        return np.tensordot(forcing.mixture, motions, axes=1)

    def solve(
        self, right: Array, weight: float, time: float, before: Array, increments: Array | None
    ) -> Array:
        guess = self._guesses.pop(0) if self._guesses else None
        resolved = self._solver.resolved(right, weight)
        self._solved.append(self._solver.solve(resolved, weight, time, before, increments, guess))
        return self._solved[-1].state.copy()
