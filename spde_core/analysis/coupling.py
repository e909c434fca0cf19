"""Errors of several schemes against a finer one, all driven by the same Brownian paths."""

from collections.abc import Sequence

import numpy as np

from spde_core.analysis.functionals import Functional
from spde_core.arrays import Array
from spde_core.scheme.brownian import SharedMotion
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import initial_state, require_finite, steps
from spde_core.scheme.timeline import Timeline

SAMPLES = ("final_squared", "integrated_squared", "weak")


class Coupling:
    """The reference has at least the modes and the levels of every member."""

    def __init__(self, reference: Problem, members: Sequence[Problem], functional: Functional):
        self._problems = [reference, *members]
        self._functional = functional
        all_times = [problem.timeline.times for problem in self._problems]
        self._timeline = Timeline(all_times, reference.equation.end_time)

    def measure(self, seed: np.random.SeedSequence, paths: int) -> Array:
        """`SAMPLES` as (path, sample, member). Every scheme is held between its nodes."""
        motion = SharedMotion(seed, self._problems[0].scheme.L, paths)
        steppers = [
            steps(problem, motion.increments_for(problem.scheme), paths)
            for problem in self._problems
        ]
        states = [initial_state(problem, paths) for problem in self._problems]
        with np.errstate(all="ignore"):
            distances = np.array([_squared_distance(states[0], state) for state in states[1:]])
            integrals = np.zeros_like(distances)
            for tick in self._timeline:
                integrals += tick.length * distances
                motion.advance(tick.length)
                moved = [span.group for span in tick.ending]
                for index in moved:
                    states[index] = next(steppers[index]).state
                for index in range(1, len(states)) if moved[0] == 0 else moved:
                    distances[index - 1] = _squared_distance(states[0], states[index])
            values = np.array([self._functional(state) for state in states])
            samples = np.array([distances, integrals, values[0] - values[1:]]).transpose(2, 0, 1)
        require_finite(samples)
        return samples


def _squared_distance(fine: Array, coarse: Array) -> Array:
    difference, beyond = fine[: len(coarse)] - coarse, fine[len(coarse) :]
    total: Array = np.einsum("jp,jp->p", difference, difference)
    return total + np.einsum("jp,jp->p", beyond, beyond) if len(beyond) else total
