"""Several schemes driven by the same Brownian paths, and the distances between them."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from spde_core import kernels
from spde_core.analysis.functionals import Functional
from spde_core.analysis.peaks import Peaks
from spde_core.arrays import Array, aligned_array
from spde_core.scheme.brownian import SharedMotion, takes_convolutions
from spde_core.scheme.problem import Problem
from spde_core.scheme.repeatable import Repeatable
from spde_core.scheme.stepper import Step, initial_state, steps
from spde_core.scheme.timeline import Tick, Timeline

SAMPLES = ("final_squared", "integrated_squared", "weak", "value")
_MOST_KEPT_TICKS = 2**15


class Moment(NamedTuple):
    """A node of any of the schemes. Every scheme is held between its own nodes."""

    length: float
    """The time since the last moment."""
    moved: dict[int, Step]
    states: list[Array]


class Observer(Protocol):
    def see(self, moment: Moment) -> None: ...


class Distances:
    """Squared distances (other, path) from one scheme to others, now and integrated over time."""

    def __init__(self, problems: Sequence[Problem], origin: int, others: Sequence[int], paths: int):
        self._origin, self._track = origin, kernels.active().track_distances
        self.final, self.integrated = np.zeros((2, len(others), paths))
        # Copies in one array, since the others seldom move and one call then serves them all.
        modes = max(problems[index].scheme.J for index in (origin, *others))
        self._others = aligned_array(len(others), modes, paths)
        self._copies: dict[int, list[Array]] = {}
        for index, copy in zip(others, self._others, strict=True):
            self._copies.setdefault(index, []).append(copy[: problems[index].scheme.J])
            self._copies[index][-1][:] = problems[index].initial[:, None]
        start = initial_state(problems[origin], paths)
        self._track(start, self._others, 0.0, self.final, self.integrated)

    def see(self, moment: Moment) -> None:
        length, moved, states = moment
        for index in moved:
            for copy in self._copies.get(index, ()):
                copy[:] = states[index]
        self._track(states[self._origin], self._others, length, self.final, self.integrated)


class Coupling:
    """The reference has at least the modes and the levels of every member."""

    def __init__(
        self,
        reference: Problem,
        members: Sequence[Problem],
        functional: Functional,
        errors: Sequence[str] = (),
    ) -> None:
        self.problems = [reference, *members]
        self.functional, self.errors = functional, errors
        self._ticks = shared_ticks(self.problems)

    def run(
        self,
        seed: np.random.SeedSequence,
        paths: int,
        observers: Sequence[Observer] = (),
        guests: Sequence[Problem] = (),
    ) -> tuple[Array, Array]:
        """`SAMPLES` and then those of `errors`, as (path, sample, member), and the first draws.

        Guests run along for the observers. They must bring no nodes of their own, since the
        draws follow the nodes.
        """
        count = len(self.problems)
        motion = SharedMotion(
            seed, self.problems[0].scheme.L, paths, convolution_rates(self.problems)
        )
        with np.errstate(all="ignore"):
            distances = Distances(self.problems, 0, range(1, count), paths)
            peaks = Peaks(self.problems, self.errors, paths)
            peaks.measure([initial_state(own, paths) for own in self.problems], range(count))
            everyone, watching = [*self.problems, *guests], (distances, *observers)
            ticks = shared_ticks(everyone) if guests else self._ticks
            for moment in moments(everyone, ticks(), motion, paths):
                peaks.measure(moment.states, moment.moved)
                for observer in watching:
                    observer.see(moment)
            values = np.array([self.functional(state) for state in moment.states[:count]])
            samples = np.array(
                [
                    distances.final,
                    distances.integrated,
                    values[0] - values[1:],
                    values[1:],
                    *peaks.samples(),
                ]
            )
        return samples.transpose(2, 0, 1), motion.first_draws


def convolution_rates(problems: Sequence[Problem]) -> Array | None:
    """For the shared motion, if a scheme needs its convolutions. The first has the most levels."""
    if any(takes_convolutions(problem.scheme) for problem in problems):
        return problems[0].equation.eigenvalues(problems[0].scheme.L)
    return None


def shared_ticks(problems: Sequence[Problem]) -> Repeatable[Tick]:
    """On the union of the schemes' nodes. The group of a span is the index of its scheme."""
    timeline = Timeline([own.timeline.times for own in problems], problems[0].equation.end_time)
    return Repeatable(timeline.__iter__, keep=timeline.steps <= _MOST_KEPT_TICKS)


def moments(
    problems: Sequence[Problem], ticks: Iterable[Tick], motion: SharedMotion, paths: int
) -> Iterator[Moment]:
    steppers = [steps(p, motion.increments_for(p.scheme), paths) for p in problems]
    states = [initial_state(problem, paths) for problem in problems]
    for tick in ticks:
        motion.advance(tick.length)
        moved = {}
        for index, _, _ in tick.ending:
            moved[index] = step = next(steppers[index])
            states[index] = step.state
        yield Moment(tick.length, moved, states)
