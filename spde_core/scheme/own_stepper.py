"""One run of an integrator that gives its own `step`, with the history that it keeps."""

import math
from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.scheme.forces import Forces
from spde_core.scheme.implicit.solver import ImplicitSolver, Solved
from spde_core.scheme.integrators.base import Integrator
from spde_core.scheme.integrators.copies import copied_values, fresh_copy
from spde_core.scheme.integrators.step_input import Run, Stages, StepInput, StepMotions
from spde_core.scheme.problem import Problem
from spde_core.spaces.nodes import Quadrature


class OwnStep(NamedTuple):
    """The outcome of an integrator's own step."""

    state: Array
    solved: list[Solved]
    has_explicit_drift: bool


class OwnStepper:
    """Calls an integrator's `step`. By default it steps a copy of the scheme's integrator."""

    def __init__(
        self, problem: Problem, nodes: Quadrature, integrator: Integrator | None = None
    ) -> None:
        self._original = problem.scheme.integrator
        forces = Forces(problem.drift, problem.noise, nodes)
        self._run = Run(
            problem.equation, problem.linear, forces, problem.scheme.calculus, self._original.tamed
        )
        self._solver = ImplicitSolver(problem.equation, problem.linear, forces)
        self._integrator = fresh_copy(self._original) if integrator is None else integrator
        self._memory: dict[Any, Any] = {}
        self._last_length: float | None = None

    def step(
        self,
        start: float,
        length: float,
        state: Array,
        increments: Array,
        motions: StepMotions,
        guesses: Sequence[Array] = (),
    ) -> OwnStep:
        """Take one step. Its implicit stages start from the `guesses`, in their order."""
        is_new_length = not math.isclose(length, self._last_length or length, rel_tol=1e-6)
        if is_new_length and self._integrator.restarts_at_new_lengths:
            self._integrator, self._memory = fresh_copy(self._original), {}
        self._last_length = length
        stages = Stages(self._solver, guesses)
        step_input = StepInput(
            self._run, stages, self._memory, start, length, state, increments, motions
        )
        after = step_input.columns(self._integrator.step(step_input)).copy()
        self._require_boundary_data(state, after)
        for solved in stages.solved:  # whatever the integrator has made of their NaN
            after[:, solved.unsolved | np.isnan(state[0])] = np.nan
        took_the_drift = not {"f", "drift", "change"}.isdisjoint(vars(step_input))
        return OwnStep(after, stages.solved, took_the_drift and not stages.solved)

    def branch(self) -> "OwnStepper":
        """Return a stepper with a copy of the history, whose steps leave no trace in this one."""
        twin = copy(self)
        twin._integrator = fresh_copy(self._integrator)
        twin._memory = copied_values(self._memory, {})
        return twin

    def _require_boundary_data(self, before: Array, after: Array) -> None:
        spaces = self._run.forces.spaces
        for space, block in zip(spaces.by_component, spaces.blocks, strict=True):
            rows = space.liftings.fixed_rows
            if (abs(after[block][rows] - before[block][rows]) > 1e-6).any():
                raise InputError(
                    "integrator",
                    "its step has lost the boundary's values and fluxes, which `step.project` "
                    "leaves out. Add projected changes to `step.coefficients`, and do not project "
                    "`step.u`.",
                    code="lost-boundary-data",
                )
