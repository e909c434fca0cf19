"""Several schemes that advance together on the same Brownian paths."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from spde_core.arrays import Array, Indices, as_rows, union
from spde_core.errors import InputError
from spde_core.scheme.brownian import SharedMotion
from spde_core.scheme.extra_draws import Batch, ExtraDraws, Member, SchemeDraws, SharedGrid
from spde_core.scheme.problem import Problem, initial_states
from spde_core.scheme.stepper import Step, steps
from spde_core.scheme.timeline import Repeatable, Timeline
from spde_core.spaces.sizes import Size

_MOST_KEPT_STEPS = 2**15
_NO_LEVELS = np.empty(0, dtype=np.intp)


class SharedNode(NamedTuple):
    """A time node of any of the schemes. Every scheme is held between its own nodes."""

    length: float
    """The time since the node before."""
    moved: dict[int, Step]
    states: list[Array]
    """The latest `output` of each scheme."""
    motions: Array
    """The Brownian motions of all shared levels, as (motion, path). The next node overwrites it."""


class Observer(Protocol):
    def see(self, node: SharedNode) -> None: ...


class Ensemble:
    """Problems on shared Brownian motions, and perhaps *guests*, which run along with them.

    Guests bring no levels of their own, since the draws follow the levels. The motions of any
    `further_levels` are drawn for the observers.
    """

    def __init__(
        self,
        problems: Sequence[Problem],
        guests: Sequence[Problem] = (),
        further_levels: Indices = _NO_LEVELS,
    ) -> None:
        # A coarse grid with L = J can reach levels beyond those of a finer one with the same L.
        self.levels = union(*(problem.scheme.levels for problem in problems), further_levels)
        self.problems, equation = [*problems, *guests], problems[0].equation
        schemes = [problem.scheme for problem in self.problems]
        self.places = [
            np.searchsorted(self.levels, scheme.levels).clip(max=len(self.levels) - 1)
            for scheme in schemes
        ]
        """The places of each scheme's levels among the shared ones."""
        require_the_same_modes(problems)
        self.motions = len(self.levels) * schemes[0].motions
        self.rates = None
        """The λ_ℓ of the convolutions of the Brownian motions, if a scheme takes those."""
        if any(scheme.takes_convolutions for scheme in schemes):
            eigenvalues = equation.operator.eigenvalues(Size(int(self.levels[-1]) + 1))
            self.rates = np.repeat(eigenvalues[self.levels], schemes[0].motions)
        # The group of a level's step is here the index of its scheme.
        timeline = Timeline(
            [problem.timeline.times for problem in self.problems], equation.end_time
        )
        self._steps = Repeatable(timeline.__iter__, keep=timeline.steps <= _MOST_KEPT_STEPS)
        members = []
        for index, scheme in enumerate(schemes):
            rows, is_guest = as_rows(scheme.draws_of(self.places[index])), index >= len(problems)
            members.append(Member(scheme.integrator, timeline.positions[index], rows, is_guest))
        self.grid = SharedGrid(timeline.times, self.motions, members, self.rates)

    def run(
        self, seed: np.random.SeedSequence, paths: int, observers: Sequence[Observer]
    ) -> tuple[list[Array], Array]:
        """Run a batch, and return the final outputs and the first draws."""
        motion = SharedMotion(seed, self.motions, paths, self.rates)
        states = initial_states(self.problems, seed, paths)
        extra, steppers = ExtraDraws(self.grid, Batch(seed, paths)), []
        for index, problem in enumerate(self.problems):
            increments = motion.increments_for(problem.scheme, self.places[index])
            draws = SchemeDraws(extra, index)
            steppers.append(steps(problem, increments, paths, start=states[index], draws=draws))
        for merged in self._steps():
            motion.advance(merged.length)
            moved = {}
            for index, _, _ in merged.ending:
                moved[index] = step = next(steppers[index])
                states[index] = step.output
            node = SharedNode(merged.length, moved, states, motion.values)
            for observer in observers:
                observer.see(node)
        return states, motion.first_draws


def require_the_same_modes(problems: Sequence[Problem]) -> None:
    """Refuse schemes in which a level has different modes, as it can with unlike fields."""
    if not problems[0].equation.noise.has_unlike_modes:
        return
    levels = union(*(problem.scheme.levels for problem in problems))
    shared = np.full((problems[0].scheme.motions, len(levels)), -1)
    for problem in problems:
        places = np.searchsorted(levels, problem.scheme.levels)
        numbers = np.array([modes.numbers for modes in problem.noise.modes_by_motion])
        known = shared[:, places]
        if ((known >= 0) & (known != numbers)).any():
            raise InputError(
                "L",
                "the fields have different modes, so levels per side cannot share their paths with "
                "levels that are only counted, and all modes of a grid are per side. Give every L "
                "per side, as in 8x8.",
                code="unlike-levels",
            )
        shared[:, places] = numbers
