"""Several schemes that advance together on the same Brownian paths."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from spde_core.arrays import Array, union
from spde_core.scheme.brownian import SharedMotion
from spde_core.scheme.problem import Problem, initial_states
from spde_core.scheme.stepper import Step, steps
from spde_core.scheme.timeline import Repeatable, Timeline
from spde_core.spaces.sizes import Size

_MOST_KEPT_STEPS = 2**15


class SharedNode(NamedTuple):
    """A time node of any of the schemes. Every scheme is held between its own nodes."""

    length: float
    """The time since the last one."""
    moved: dict[int, Step]
    states: list[Array]


class Observer(Protocol):
    def see(self, node: SharedNode) -> None: ...


class Ensemble:
    def __init__(self, problems: Sequence[Problem], guests: Sequence[Problem] = ()) -> None:
        """Guests bring no levels of their own, since the draws follow the levels."""
        # A coarse grid with L = J can reach levels beyond those of a finer one with the same L.
        self.levels = union(*(problem.scheme.levels for problem in problems))
        self.problems, equation = [*problems, *guests], problems[0].equation
        last = len(self.levels) - 1
        self.places = [
            np.minimum(np.searchsorted(self.levels, own.scheme.levels), last)
            for own in self.problems
        ]
        """Of each scheme's levels among them."""
        problems = self.problems
        motions = problems[0].scheme.motions
        self.motions = len(self.levels) * motions
        self.rates = None
        """For the convolutions of the Brownian motions, if a scheme takes them."""
        if any(problem.scheme.takes_convolutions for problem in problems):
            self.rates = equation.operator.eigenvalues(Size(int(self.levels[-1]) + 1))[self.levels]
            self.rates = np.repeat(self.rates, motions)
        # The group of a level's step is here the index of its scheme.
        timeline = Timeline([own.timeline.times for own in problems], equation.end_time)
        self._steps = Repeatable(timeline.__iter__, keep=timeline.steps <= _MOST_KEPT_STEPS)

    def run(
        self, seed: np.random.SeedSequence, paths: int, observers: Sequence[Observer]
    ) -> tuple[list[Array], Array]:
        """The final states, and the first draws."""
        motion = SharedMotion(seed, self.motions, paths, self.rates)
        states = initial_states(self.problems, seed, paths)
        steppers = [
            steps(own, motion.increments_for(own.scheme, places), paths, start=start)
            for own, places, start in zip(self.problems, self.places, states, strict=True)
        ]
        for merged in self._steps():
            motion.advance(merged.length)
            moved = {}
            for index, _, _ in merged.ending:
                moved[index] = step = next(steppers[index])
                states[index] = step.state
            node = SharedNode(merged.length, moved, states)
            for observer in observers:
                observer.see(node)
        return states, motion.first_draws
