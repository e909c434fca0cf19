"""The one stepper. With a linear integrator's factors R, D and S of z = λ_j·Δτ_η, a step is

    X_j(τ_η) = R·X_j(τ_{η−1}) + Δτ_η·D·f_j + Σ_kicks S·R_j(s, τ_{η−1})·v_j.

The sum is over the steps (s, τ_η] of the levels that have a node at τ_η, and v comes from
B(s, X(s)). With one grid for all levels this is the uniform scheme.
"""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.linear.base import Kick
from spde_core.equation.noise.base import KickWithDrift, NoiseOperator
from spde_core.scheme.brownian import Drawn, Increments, initial_states
from spde_core.scheme.forces import Forces
from spde_core.scheme.implicit.solver import ImplicitSolver, Solved
from spde_core.scheme.integrators.copies import itself
from spde_core.scheme.own_steps.stepper import OwnStepper
from spde_core.scheme.problem import Problem
from spde_core.scheme.step_factors import StepFactors
from spde_core.scheme.timeline import MergedStep


class Step(NamedTuple):
    """What observers see. The next step overwrites `state`, and may overwrite the kicks."""

    merged: MergedStep
    state: Array
    """X(τ_η) as (row, path)."""
    factors: StepFactors | None = None
    """This and what follows are for linear integrators alone."""
    frozen: Any = None
    """B(τ_{η−1}, X(τ_{η−1})), for the steps in `merged.starting`."""
    kicks: Sequence[Kick] = ()
    """One for each step in `merged.ending`, if the energies were asked for."""
    solved: Sequence[Solved] = ()
    """Its implicit stages, for any integrator."""
    has_explicit_drift: bool = True


def steps(
    problem: Problem,
    increments: Increments,
    paths: int,
    with_energies: bool = False,
    start: Array | None = None,
    leaves_its_history: bool = False,
) -> Iterator[Step]:
    """With `with_energies`, each step's `frozen` also serves the integrand of RHS. With
    `leaves_its_history`, a user's integrator is stepped itself, and not a copy of it. A
    random initial value must come as `start`."""
    _keep_freed_memory()
    assert start is not None or not problem.equation.initial_deviations
    state = problem.mean_start(paths)
    if start is not None:
        state[:] = start
    if problem.is_linear:
        noise = problem.noise.for_batch(paths, with_energies)
        together = None if with_energies else _kick_with_drift(problem, paths)
        return _linear_steps(problem, noise, together, increments, state)
    return _own_steps(problem, increments, state, leaves_its_history)


def seeded_steps(
    problem: Problem, seed: np.random.SeedSequence, paths: int, with_energies: bool = False
) -> tuple[Iterator[Step], Drawn]:
    """With the source of their increments."""
    increments = Drawn(seed, problem.scheme, paths)
    (start,) = initial_states([problem], seed, paths)
    return steps(problem, increments, paths, with_energies, start), increments


def _kick_with_drift(problem: Problem, paths: int) -> KickWithDrift | None:
    """On one grid, and with D = S, they are summed at the nodes, by three transforms of five."""
    own = problem.linear_integrator
    if problem.drift.is_zero or len(problem.groups) > 1 or not own.has_one_factor:
        return None
    if own.tamed or own.whole_step_gain or own.has_implicit_drift:
        return None
    return problem.noise.with_drift(problem.drift, paths)


def _linear_steps(
    problem: Problem,
    noise: NoiseOperator,
    together: KickWithDrift | None,
    increments: Increments,
    state: Array,
) -> Iterator[Step]:
    forces = None if problem.drift.is_zero else Forces(problem, state.shape[1])
    solver, before = None, state
    if forces and problem.scheme.integrator.has_implicit_drift:
        solver, before = ImplicitSolver(forces), state.copy()
    needs_field = noise.needs_field or bool(forces and not solver and forces.takes_the_field)
    held: dict[int, Any] = {}
    for factors in problem.factors():
        merged, drifts = factors.merged, []
        if together:
            ((span, gain, _),) = factors.entries
            values = together(merged.start, merged.length, state, increments(span))
            problem.linear.advance(state, factors.propagator, [Kick(slice(None), values, gain)])
            yield Step(merged, state, factors)
            continue
        field = problem.quadrature.solution.synthesise(state) if needs_field else None
        frozen = noise.freeze(merged.start, state, field, factors.starting)
        for group in factors.starting:
            held[group] = frozen
        if forces and not solver:
            drift = forces.drift(merged.start, state, field)
            if problem.scheme.integrator.tamed:
                drift *= problem.taming(drift, merged.length)
            drifts.append(Kick(slice(None), drift, factors.drift))
        del field  # so that the kicks reuse its memory while it is in the cache

        kicks = []
        for span, gain, _ in factors.entries:
            values = noise.kick(held.pop(span.group), span.group, increments(span))
            kicks.append(Kick(noise.rows[span.group], values, gain))
        problem.linear.advance(state, factors.propagator, kicks + drifts)
        if solver is None:
            yield Step(merged, state, factors, frozen, kicks)
            continue
        solved = solver.solve(state, merged.length, merged.end, before)
        state[:] = before = solved.state
        yield Step(merged, state, factors, frozen, kicks, [solved], has_explicit_drift=False)


def _own_steps(
    problem: Problem, increments: Increments, state: Array, leaves_its_history: bool
) -> Iterator[Step]:
    integrator = problem.scheme.integrator
    with itself(integrator) if leaves_its_history and integrator.is_users else nullcontext() as own:
        stepper = OwnStepper(problem, state.shape[1], own)
        for merged in problem.timeline:
            # A copy, since a history may keep it, and the next draws take its place.
            drawn = increments(merged.ending[0]).copy()
            state, solved, is_explicit = stepper.step(merged.start, merged.length, state, drawn)
            yield Step(merged, state, solved=solved, has_explicit_drift=is_explicit)


@cache
def _keep_freed_memory() -> None:
    """Once glibc has freed a large block, it keeps smaller ones for reuse. Otherwise it hands each
    step's arrays back to the system, and page faults double the time."""
    np.empty(30 * 2**20, dtype=np.uint8)
