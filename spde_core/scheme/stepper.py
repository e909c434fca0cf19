"""The one stepper. With a linear integrator's factors R, D and S of z = λ_j·Δτ_η, a step is

    X_j(τ_η) = R·X_j(τ_{η−1}) + Δτ_η·D·f_j + Σ_kicks S·R_j(s, τ_{η−1})·v_j.

The sum is over the steps (s, τ_η] of the levels that have a node at τ_η, and the *kick* v comes
from B(s, X(s)). While a kick waits for the end of its step, it is damped like the state:
R_j(s, τ_{η−1}) is the product of R over the merged steps since s. With one grid nothing waits.
Boundary data in t add to f, as `boundary_data.py` says.
"""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.values import AT_REST, Motions, Values
from spde_core.equation.linear.base import Kick
from spde_core.equation.noise.operator import Frozen
from spde_core.limits import kept_lengths
from spde_core.scheme.brownian import Drawn, Increments, Summed
from spde_core.scheme.extra_draws import Batch, SchemeDraws
from spde_core.scheme.forces import Forces, taming
from spde_core.scheme.implicit.solver import ImplicitSolver, Solved
from spde_core.scheme.integrators.copies import rewound
from spde_core.scheme.integrators.step_input import StepMotions
from spde_core.scheme.own_stepper import OwnStepper, compare_steps
from spde_core.scheme.problem import Problem, initial_states
from spde_core.scheme.step_factors import StepFactors
from spde_core.scheme.timeline import MergedStep
from spde_core.usercode.repeats import repeat_watch


class Step(NamedTuple):
    """What observers see of a step. The next one overwrites `state`, and perhaps the kicks."""

    merged: MergedStep
    state: Array
    """X(τ_η) as (row, path)."""
    factors: StepFactors | None = None
    """The factors of the step, if the integrator is linear."""
    frozen: Frozen | None = None
    """B(τ_{η−1}, X(τ_{η−1})) for the steps in `merged.starting`, if the energies were asked for."""
    kicks: Sequence[Kick] = ()
    """The kick of each step in `merged.ending`, if the energies were asked for."""
    solved: Sequence[Solved] = ()
    """The solutions of the step's implicit stages."""
    has_explicit_drift: bool = True
    motions: Motions = AT_REST
    """The Brownian motions that f and g name, at τ_η."""
    processed: Array | None = None
    """What the integrator's `output` has made of the state, if it has one."""

    @property
    def output(self) -> Array:
        """What errors and observables see at τ_η."""
        return self.state if self.processed is None else self.processed


def steps(
    problem: Problem,
    increments: Increments,
    paths: int,
    with_energies: bool = False,
    start: Array | None = None,
    leaves_its_history: bool = False,
    draws: SchemeDraws | None = None,
) -> Iterator[Step]:
    """Advance a batch of paths to the end time, and yield each merged step.

    Args:
        problem: The equation and the scheme.
        increments: The source of the Brownian increments.
        paths: The number of paths.
        with_energies: Whether each step must show what the regularity terms need.
        start: The first state. It may be left out unless the initial value is random.
        leaves_its_history: Whether a user's integrator is stepped itself, and not a copy of it, so
            that the user can read afterwards what it has recorded.
        draws: The source of substeps and normals. It may be left out if the integrator is linear.
    """
    _keep_freed_memory()
    assert start is not None or not problem.initial.is_random
    state = problem.initial.repeated_mean(paths)
    if start is not None:
        state[:] = start
    summed = Summed(increments, problem.motions, paths)
    if not problem.scheme.is_linear:
        assert draws is not None
        return _own_steps(problem, summed, draws, state, leaves_its_history)
    has_no_other_drift = problem.drift.is_zero or drift_joins_the_kick(problem, with_energies)
    if has_no_other_drift and not (kicks_wait(problem, with_energies) or problem.boundary_data):
        return _uniform_steps(problem, summed, state)
    return _general_steps(problem, summed, state, with_energies)


def seeded_steps(
    problem: Problem, seed: np.random.SeedSequence, paths: int, with_energies: bool = False
) -> tuple[Iterator[Step], Drawn]:
    """Return the steps of the batch that a stream gives, and the source of their increments."""
    increments = Drawn(seed, problem.scheme, paths)
    (start,) = initial_states([problem], seed, paths)
    draws = SchemeDraws.alone(problem, Batch(seed, paths))
    return steps(problem, increments, paths, with_energies, start, draws=draws), increments


def kicks_wait(problem: Problem, with_energies: bool) -> bool:
    """Tell whether B must be frozen at the start of a step, and kept until its end."""
    return with_energies or len(problem.scheme.groups) > 1


def drift_joins_the_kick(problem: Problem, with_energies: bool) -> bool:
    """Tell whether f·Δt and g·ΔW are added in physical space, and so get the same factor."""
    integrator = problem.scheme.linear_integrator
    if kicks_wait(problem, with_energies) or not problem.noise.can_join(problem.drift):
        return False
    if integrator.tamed or integrator.whole_step_gain or integrator.has_implicit_drift:
        return False
    return integrator.has_one_factor and not problem.boundary_data


def _uniform_steps(problem: Problem, increments: Summed, state: Array) -> Iterator[Step]:
    """Yield the steps X ← R·X + S·P(g·ΔW + f·Δτ) of a single time grid."""
    noise, linear = problem.noise, problem.linear
    drift = None if problem.drift.is_zero else problem.drift
    for factors in problem.factors():
        merged, ((span, gain, _),) = factors.merged, factors.entries
        values = (
            problem.values(merged.start, state, increments.motions) if problem.motions else None
        )
        change = noise.change(merged.start, state, increments(span), drift, merged.length, values)
        linear.advance(state, factors.propagator, [Kick(noise.rows[0], change, gain)])
        yield Step(merged, state, factors, motions=increments.motions)


def _general_steps(
    problem: Problem, increments: Summed, state: Array, with_energies: bool
) -> Iterator[Step]:
    """Yield the steps of a linear integrator on any grids, with the drift as a term of its own."""
    noise, linear, spaces, drift = problem.noise, problem.linear, problem.spaces, problem.drift
    integrator, must_freeze = problem.scheme.integrator, kicks_wait(problem, with_energies)
    nodes = problem.nodes.quadrature if problem.nodes.are_used else None
    solver, previous_state = None, state
    if integrator.has_implicit_drift and not drift.is_zero:
        forces = Forces(drift, noise, problem.nodes.quadrature)
        solver, previous_state = ImplicitSolver(problem.equation, linear, forces), state.copy()

    data, slope_factor = problem.boundary_data, problem.scheme.linear_integrator.slope_factor
    share_of_the_end = problem.scheme.linear_integrator.share_of_the_end if data else 0.0
    factor_of = lru_cache(maxsize=kept_lengths(linear.factor_size))(linear.factor)
    frozen, frozen_for_group = None, dict[int, Frozen]()
    for factors in problem.factors():
        merged = factors.merged
        values = Values(nodes, merged.start, spaces, state, motions=increments.motions)

        drift_kicks = []
        if solver is None and not drift.is_zero:
            projected = drift(values)
            if integrator.tamed:
                projected *= taming(spaces, projected, merged.length)
            drift_kicks.append(Kick(slice(None), projected, factors.drift))
        if data:
            rate = data.rate(merged.start, merged.end, share_of_the_end)
            rate = rate + (drift_kicks[0].values if drift_kicks else np.zeros(state.shape))
            drift_kicks = [Kick(slice(None), rate, factors.drift)]

        kicks = []
        if must_freeze:
            frozen = noise.freeze(values, factors.starting, with_energies)
            for group in factors.starting:
                frozen_for_group[group] = frozen
            del values  # so that the kicks reuse its memory while that is in the cache
            for span, gain, _ in factors.entries:
                kick = noise.kick(frozen_for_group.pop(span.group), span.group, increments(span))
                kicks.append(Kick(noise.rows[span.group], kick, gain))
        else:
            ((span, gain, _),) = factors.entries
            kick = noise.change(merged.start, state, increments(span), values=values)
            kicks.append(Kick(noise.rows[0], kick, gain))

        linear.advance(state, factors.propagator, kicks + drift_kicks)
        if data:
            if slope_factor and (rise := data.source(merged.end) - data.source(merged.start)).any():
                state += merged.length * linear.apply(factor_of(slope_factor, merged.length), rise)
            data.held_at(state, merged.end)
        motions = increments.motions
        if solver is None:
            yield Step(merged, state, factors, frozen, kicks, motions=motions)
        else:
            solved = solver.solve(state, merged.length, merged.end, previous_state, motions=motions)
            state[:] = previous_state = solved.state
            if data:
                data.held_at(state, merged.end)
            yield Step(
                merged,
                state,
                factors,
                frozen,
                kicks,
                [solved],
                has_explicit_drift=False,
                motions=motions,
            )


def _own_steps(
    problem: Problem, increments: Summed, draws: SchemeDraws, state: Array, leaves_its_history: bool
) -> Iterator[Step]:
    """Yield the steps of an integrator that gives its own `step`."""
    original = problem.scheme.integrator
    steps_the_original = leaves_its_history and original.is_users
    with rewound(original) if steps_the_original else nullcontext() as integrator:
        stepper = OwnStepper(problem, problem.nodes.quadrature, draws, integrator)
        watch = repeat_watch() if original.is_users else None
        # The twin keeps a history of its own, since a copy at each step would cost too much.
        twin = OwnStepper(problem, problem.nodes.quadrature, draws) if watch else None
        for merged in problem.timeline:
            at_start = increments.motions
            drawn = increments(merged.ending[0])
            motions = StepMotions(at_start, increments.motions)
            given = merged.start, merged.length, state, drawn, motions
            taken = stepper.step(*given)
            if watch and twin:
                compare_steps(watch, original, taken, twin.step(*given))
            state, solved, is_explicit, processed = taken
            yield Step(
                merged,
                state,
                solved=solved,
                has_explicit_drift=is_explicit,
                motions=motions.end,
                processed=processed,
            )


@cache
def _keep_freed_memory() -> None:
    """Free one large block, after which glibc keeps smaller ones for reuse.

    Otherwise it hands each step's arrays back to the system, and page faults double the time.
    """
    np.empty(30 * 2**20, dtype=np.uint8)
