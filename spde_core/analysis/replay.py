"""One path, checked step by step against the scheme as the paper writes it.

A stepper that takes B at the wrong time still makes a martingale, so the energy budget balances,
and nonlinear noise has no exact value. Only a second reading of the scheme can tell.
"""

from collections.abc import Callable
from itertools import islice

import numpy as np

from spde_core.arrays import Array
from spde_core.scheme import brownian
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import initial_state, require_finite, steps
from spde_core.scheme.timeline import Span

TOLERANCE = 1e-8
_MOST_STEPS = 2048


def replay_misfit(problem: Problem, seed: np.random.SeedSequence) -> float:
    """The largest relative misfit of a step. Each starts from the stepper's own state, so that a
    sensitive equation cannot amplify rounding into an alarm."""
    scheme, timeline = problem.scheme, problem.timeline
    draw = brownian.drawn(seed, scheme, paths=1)
    used: dict[int, Array] = {}

    def recorded(span: Span) -> Array:
        used[span.group] = draw(span)
        return used[span.group].copy()

    apply_b = _literal_operator(problem)
    groups = range(len(scheme.groups))
    nodes = [set(indices[: _MOST_STEPS + 1].tolist()) for indices in timeline.positions]
    state = initial_state(problem, 1)
    at_start = [(0.0, state)] * len(groups)
    decay = np.ones((len(groups), scheme.J, 1))
    largest = 0.0
    with np.errstate(all="ignore"):
        for index, step in enumerate(islice(steps(problem, recorded, 1), _MOST_STEPS), start=1):
            start, end = timeline.times[index - 1 : index + 1].tolist()
            resolvent = 1 / (1 + problem.eigenvalues[:, None] * (end - start))
            decay *= resolvent
            parts = [resolvent * state]
            if problem.equation.has_drift:
                parts.append(resolvent * (end - start) * _drift(problem, start, state))
            state = step.state.copy()
            for group in groups:
                if index in nodes[group]:
                    levels = scheme.groups[group]
                    wiener = np.zeros((max(scheme.J, scheme.L), 1))
                    wiener[levels] = np.sqrt(problem.variances[levels, None]) * used[group]
                    parts.append(decay[group] * apply_b(*at_start[group], wiener))
                    at_start[group], decay[group] = (end, state), 1
            require_finite(state)
            size = sum(abs(part).max() for part in parts) + 1e-290
            largest = max(largest, float(abs(state - sum(parts)).max() / size))
    return largest


def _drift(problem: Problem, time: float, state: Array) -> Array:
    nodes = problem.quadrature
    values = problem.equation.drift(nodes.points, time, nodes.solution.synthesise(state))
    return nodes.solution.analyse(values)


def _literal_operator(problem: Problem) -> Callable[[float, Array, Array], Array]:
    """(t, X, w) ↦ P_J B(t, X) w, with X and w given by their coefficients."""
    g, J = problem.equation.noise, problem.scheme.J
    if problem.equation.is_diagonal:
        return lambda time, state, wiener: g.at_times(time) * wiener[:J]
    nodes = problem.quadrature
    all_levels = nodes.basis(np.arange(max(J, problem.scheme.L)))

    def apply(time: float, state: Array, wiener: Array) -> Array:
        values = g(nodes.points, time, nodes.solution.synthesise(state))
        return nodes.solution.analyse(values * all_levels.synthesise(wiener))

    return apply
