"""The one stepper. With a linear integrator's factors R, D and S of z = λ_j·Δτ_η, a step is

    X_j(τ_η) = R·X_j(τ_{η−1}) + Δτ_η·D·f_j + Σ_kicks S·R_j(s, τ_{η−1})·v_j.

The sum is over the steps (s, τ_η] of the levels that have a node at τ_η, and v comes from
B(s, X(s)). With one grid for all levels this is the uniform scheme.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from spde_core import kernels
from spde_core.arrays import Array, Rows, aligned_array
from spde_core.model.domains.base import Basis
from spde_core.model.functions import checked_result
from spde_core.scheme.brownian import Increments
from spde_core.scheme.moves import Move
from spde_core.scheme.problem import Operators, Problem
from spde_core.scheme.step_input import CompiledValues, StepInput, taming
from spde_core.scheme.timeline import Tick


class Kick(NamedTuple):
    rows: Rows
    values: Array
    """v_j for j in `rows`."""
    gain: Array
    """S·R_j(s, τ_{η−1}) for those j."""


class Step(NamedTuple):
    """What analyses observe. The next step overwrites `state`, and may overwrite the kicks."""

    tick: Tick
    state: Array
    """X(τ_η) as (mode, path)."""
    move: Move | None = None
    """This and what follows are for linear integrators alone."""
    frozen: Any = None
    """B(τ_{η−1}, X(τ_{η−1})), for the spans in `tick.starting`."""
    kicks: Sequence[Kick] = ()
    """One for each span in `tick.ending`."""


def initial_state(problem: Problem, paths: int) -> Array:
    state = aligned_array(len(problem.initial), paths)
    state[:] = problem.initial[:, None]
    return state


def steps(
    problem: Problem, increments: Increments, paths: int, with_energies: bool = False
) -> Iterator[Step]:
    """With `with_energies`, each step's `frozen` also serves the integrand of RHS."""
    _keep_freed_memory()
    if problem.is_linear:
        return _linear_steps(problem, problem.operators(paths, with_energies), increments, paths)
    return _own_steps(problem, increments, paths)


def _linear_steps(
    problem: Problem, operators: Operators, increments: Increments, paths: int
) -> Iterator[Step]:
    noise, _, needs_field = operators
    has_drift, loops = problem.equation.has_drift, kernels.active()
    state = initial_state(problem, paths)
    held: dict[int, Any] = {}
    for move in problem.moves():
        tick = move.tick
        field = problem.quadrature.solution.synthesise(state) if needs_field else None
        frozen = noise.freeze(tick.start, state, field, move.starting)
        for group in move.starting:
            held[group] = frozen
        drift = _drift(problem, operators, tick, state, field) if has_drift else None
        del field  # so that the kicks reuse its memory while it is in the cache
        kicks = []
        for span, gain, _ in move.entries:
            group = span.group
            rows, values = noise.rows[group], noise.kick(held.pop(group), group, increments(span))
            kicks.append(Kick(rows, values, gain if len(values) == len(gain) else gain[rows]))

        advance(state, move.factors.propagator, kicks)
        if drift is not None:
            loops.add_scaled_rows(state, drift, move.factors.drift)
        yield Step(tick, state, move, frozen, kicks)


def advance(state: Array, propagator: Array, kicks: Sequence[Kick]) -> None:
    """state ← propagator·state + Σ gain·values, in place."""
    loops = kernels.active()
    if len(kicks[0].values) == len(state):
        loops.scale_and_add_rows(state, propagator, kicks[0].values, kicks[0].gain)
        kicks = kicks[1:]
    else:
        loops.scale_rows(state, propagator)
    for rows, values, gain in kicks:
        if len(values) == len(state):
            loops.add_scaled_rows(state, values, gain)
        elif isinstance(rows, slice):
            loops.add_scaled_rows(state[rows], values, gain)
        else:
            state[rows] += gain[:, None] * values


def _drift(
    problem: Problem, operators: Operators, tick: Tick, state: Array, field: Array | None
) -> Array:
    nodes, f, paths = problem.quadrature, problem.equation.drift, state.shape[1]
    if operators.drift:
        drift = operators.drift(tick.start, state)
    else:
        drift = nodes.solution.analyse(f(nodes.points_with(f.slopes, state), tick.start, field))
    if problem.scheme.integrator.tamed:
        drift = drift * taming(drift, tick.length)
    return drift if drift.shape[1] == paths else drift.repeat(paths, axis=1)


def _own_steps(problem: Problem, increments: Increments, paths: int) -> Iterator[Step]:
    nodes, state = problem.quadrature, initial_state(problem, paths)
    bases = nodes.solution, nodes.levels(np.arange(problem.scheme.L))
    deviations, compiled = np.sqrt(problem.variances)[:, None], problem.compiled_values(paths)
    for tick in problem.timeline:
        wiener = deviations * increments(tick.ending[0])
        state = own_step(problem, bases, (tick.start, tick.length), state, wiener, compiled)
        yield Step(tick, state)


def own_step(
    problem: Problem,
    bases: tuple[Basis, Basis],
    span: tuple[float, float],
    state: Array,
    wiener: Array,
    compiled: CompiledValues,
) -> Array:
    """One step of an integrator that is not linear, from a step's start and length."""
    integrator = problem.scheme.integrator
    given = StepInput(problem, bases, span, state, wiener, integrator.tamed, compiled)
    result = integrator.step(given)
    return np.ascontiguousarray(checked_result("integrator", result, state.T.shape, "(path, J)").T)


@cache
def _keep_freed_memory() -> None:
    """Once glibc has freed a large block, it keeps smaller ones for reuse. Otherwise it hands each
    step's arrays back to the system, and page faults double the time."""
    np.empty(30 * 2**20, dtype=np.uint8)
