"""The implicit Euler–Maruyama scheme of Müller-Gronbach and Ritter.

    X_j(τ_η) = R_j(τ_{η−1}, τ_η) · (X_j(τ_{η−1}) + Δτ_η f_j + Σ_kicks R_j(s, τ_{η−1}) v_j)

The sum is over the steps (s, τ_η] of the levels that have a node at τ_η, and v comes from
B(s, X(s)). With one grid for all levels this is the uniform scheme.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from spde_core import kernels
from spde_core.arrays import Array, Rows
from spde_core.scheme.brownian import Increments
from spde_core.scheme.problem import Problem
from spde_core.scheme.timeline import Tick, Waiting


class Kick(NamedTuple):
    rows: Rows
    values: Array
    """v_j for j in `rows`."""
    decay: Array | None
    """R_j(s, τ_{η−1}) for those j, or None if the kick did not wait."""


class Step(NamedTuple):
    """What analyses observe. The next step overwrites `state`."""

    tick: Tick
    frozen: Array
    """B(τ_{η−1}, X(τ_{η−1})), for the spans in `tick.starting`."""
    kicks: list[Kick]
    """One for each span in `tick.ending`."""
    resolvent: Array
    state: Array
    """X(τ_η) as (mode, path)."""


def initial_state(problem: Problem, paths: int) -> Array:
    return np.repeat(problem.initial[:, None], paths, axis=1)


def steps(problem: Problem, increments: Increments, paths: int) -> Iterator[Step]:
    equation, noise = problem.equation, problem.noise
    _keep_freed_memory()
    needs_field = "u" in equation.noise.names | equation.drift.names
    has_drift = equation.has_drift
    state = initial_state(problem, paths)
    waiting = Waiting(problem.eigenvalues)
    held: dict[int, Array] = {}
    for tick in problem.timeline:
        field = problem.quadrature.solution.synthesise(state) if needs_field else None
        frozen = noise.freeze(tick.start, state, field)
        for span in tick.starting:
            held[span.group] = frozen
        if has_drift:
            drift = equation.drift(problem.quadrature.points, tick.start, field)
            state += problem.quadrature.solution.analyse(tick.length * drift)
        del field  # so that the kicks reuse its memory while it is in the cache
        kicks = []
        for span, wait in zip(tick.ending, waiting.advance(tick), strict=True):
            rows = noise.rows[span.group]
            values = noise.kick(held.pop(span.group), span.group, increments(span))
            kicks.append(Kick(rows, values, None if wait is None else np.exp(-wait[rows])))
        resolvent = 1 / (1 + problem.eigenvalues * tick.length)
        advance(state, kicks, resolvent)
        yield Step(tick, frozen, kicks, resolvent, state)


def advance(state: Array, kicks: Sequence[Kick], resolvent: Array) -> None:
    """Let the kicks enter and take the implicit step, in place."""
    loops = kernels.active()
    last = kicks[-1]
    fused = last.decay is None and len(last.values) == len(state)
    for rows, values, decay in kicks[:-1] if fused else kicks:
        if decay is None:
            state[rows] += values
        elif isinstance(rows, slice):
            loops.add_scaled_rows(state[rows], values, decay)
        else:
            state[rows] += decay[:, None] * values
    if fused:
        loops.add_then_scale_rows(state, last.values, resolvent)
    else:
        loops.scale_rows(state, resolvent)


@cache
def _keep_freed_memory() -> None:
    """Once glibc has freed a large block, it keeps smaller ones for reuse. Otherwise it hands each
    step's arrays back to the system, and page faults double the time."""
    np.empty(30 * 2**20, dtype=np.uint8)
