"""One run of an integrator that gives its own `step`, with the history that it keeps."""

import math
from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.scheme.extra_draws import SchemeDraws, StepDraws
from spde_core.scheme.forces import Forces
from spde_core.scheme.implicit.solver import ImplicitSolver, Solved
from spde_core.scheme.integrators.base import Integrator
from spde_core.scheme.integrators.copies import copied_values, fresh_copy
from spde_core.scheme.integrators.options import has_output
from spde_core.scheme.integrators.step_input import Run, Stages, StepInput, StepMotions
from spde_core.scheme.problem import Problem
from spde_core.spaces.nodes import Quadrature
from spde_core.usercode.failures import call_users_code, time_in_words
from spde_core.usercode.repeats import RepeatWatch, differ


class OwnStep(NamedTuple):
    """The outcome of an integrator's own step."""

    state: Array
    solved: list[Solved]
    has_explicit_drift: bool
    processed: Array | None
    """What the integrator's `output` has made of the state, if it has one."""


def method_name(integrator: Integrator, method: str) -> str:
    return f"{type(integrator).__name__}.{method}"


def compare_steps(
    watch: RepeatWatch, integrator: Integrator, first: OwnStep, second: OwnStep
) -> None:
    """Record the method that has given other numbers in two steps from the same input."""
    if watch.callables or integrator.label in watch.methods:  # the cause is known already
        return
    results = {"step": (first.state, second.state), "output": (first.processed, second.processed)}
    for method, (ones, others) in results.items():
        if ones is not None and others is not None and differ(ones.T, others.T):
            watch.methods[integrator.label] = method_name(integrator, method)
            return


class OwnStepper:
    """Calls an integrator's `step`. By default it steps a copy of the scheme's integrator."""

    def __init__(
        self,
        problem: Problem,
        nodes: Quadrature,
        draws: SchemeDraws,
        integrator: Integrator | None = None,
    ) -> None:
        self._original = problem.scheme.integrator
        forces = Forces(problem.drift, problem.noise, nodes)
        self._run = Run(
            problem.equation,
            problem.linear,
            forces,
            problem.scheme.calculus,
            self._original.tamed,
            problem.boundary_data,
        )
        self._solver = ImplicitSolver(problem.equation, problem.linear, forces)
        self._integrator = fresh_copy(self._original) if integrator is None else integrator
        self._memory: dict[Any, Any] = {}
        self._last_length: float | None = None
        self._draws, self._steps_taken = draws, 0
        self._has_output = has_output(self._original)
        self._has_failed: NDArray[np.bool_] = np.zeros(1, dtype=bool)
        """For each path, whether a state or an output has not been finite."""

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
        draws = StepDraws(self._draws, self._steps_taken, increments)
        self._steps_taken += 1
        step_input = StepInput(
            self._run, stages, self._memory, start, length, state, increments, motions, draws
        )
        after = self._called("step", "integrator", step_input)
        self._require_boundary_data(state, after)
        for solved in stages.solved:  # whatever the integrator has made of their NaN
            after[:, solved.unsolved | np.isnan(state[0])] = np.nan
        took_the_drift = not {"f", "drift", "change"}.isdisjoint(vars(step_input))
        has_explicit_drift, processed = took_the_drift and not stages.solved, None
        if self._has_output:
            draws.begin_output()
            processed = self._output(step_input, stages, after)
        return OwnStep(after, stages.solved, has_explicit_drift, processed)

    def _called(self, method: str, key: str, step_input: StepInput, *arguments: object) -> Array:
        """Call a method of the integrator, and return a checked copy of its result."""
        time, length = step_input.t, step_input.dt
        function = getattr(self._integrator, method)
        returned = call_users_code(function, step_input, *arguments, time=time, length=length)
        source = f"{time_in_words(time, length)}, `{method_name(self._original, method)}`"
        state, data = step_input.columns(returned, key, source).copy(), self._run.boundary_data
        return data.moved_to(state, time + length) if data else state

    def _output(self, step_input: StepInput, stages: Stages, state: Array) -> Array:
        """Return the integrator's output. It stays NaN on a path that has once failed."""
        shown = self._run.shown(state.copy())
        processed = self._called("output", "integrator.output", step_input, shown)
        self._require_boundary_data(state, processed, "output")
        is_finite = np.isfinite(state).all(axis=0) & np.isfinite(processed).all(axis=0)
        for solved in stages.solved:
            is_finite &= ~solved.unsolved
        self._has_failed = self._has_failed | ~is_finite
        processed[:, self._has_failed] = np.nan
        return processed

    def branch(self) -> "OwnStepper":
        """Return a stepper with a copy of the history, whose steps leave no trace in this one."""
        twin = copy(self)
        twin._integrator = fresh_copy(self._integrator)
        twin._memory = copied_values(self._memory, {})
        return twin

    def _require_boundary_data(self, before: Array, after: Array, method: str = "step") -> None:
        spaces = self._run.forces.spaces
        for space, block in zip(spaces.by_component, spaces.blocks, strict=True):
            rows = space.liftings.steady_rows
            if (
                space.liftings.count
                and (abs(after[block][rows] - before[block][rows]) > 1e-6).any()
            ):
                raise InputError(
                    "integrator",
                    f"its {method} has lost the boundary's values and fluxes, which "
                    "`step.project` leaves out. Add projected changes to `step.coefficients`, and "
                    "do not project `step.u`.",
                    code="lost-boundary-data",
                )
