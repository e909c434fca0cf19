"""Several schemes driven by the same Brownian paths, and the distances between them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from spde_core.analysis.functionals import Functional
from spde_core.analysis.peaks import Peaks
from spde_core.arrays import Array
from spde_core.scheme.brownian import SharedMotion, takes_convolutions
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import Step, initial_state, steps
from spde_core.scheme.timeline import Timeline

SAMPLES = ("final_squared", "integrated_squared", "weak", "value")


class Moment(NamedTuple):
    """A node of any of the schemes. Every scheme is held between its own nodes."""

    length: float
    """The time since the last moment."""
    moved: dict[int, Step]
    states: list[Array]


class Observer(Protocol):
    def see(self, moment: Moment) -> None: ...


class Distances:
    """Squared distances (pair, path) between pairs of schemes, now and integrated over time."""

    def __init__(self, problems: Sequence[Problem], pairs: Sequence[tuple[int, int]], paths: int):
        self._pairs = pairs
        states = [initial_state(problem, paths) for problem in problems]
        self.final = np.array([_squared_distance(states[a], states[b]) for a, b in pairs])
        self.integrated = np.zeros_like(self.final)

    def see(self, moment: Moment) -> None:
        self.integrated += moment.length * self.final
        for index, (a, b) in enumerate(self._pairs):
            if a in moment.moved or b in moment.moved:
                self.final[index] = _squared_distance(moment.states[a], moment.states[b])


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

    def measure(self, seed: np.random.SeedSequence, paths: int) -> Array:
        return self.run(seed, paths)[0]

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
            distances = Distances(self.problems, [(0, index) for index in range(1, count)], paths)
            peaks = Peaks(self.problems, self.errors, paths)
            peaks.measure([initial_state(own, paths) for own in self.problems], range(count))
            for moment in moments([*self.problems, *guests], motion, paths):
                peaks.measure(moment.states, list(moment.moved))
                for observer in (distances, *observers):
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


def moments(problems: Sequence[Problem], motion: SharedMotion, paths: int) -> Iterator[Moment]:
    steppers = [steps(p, motion.increments_for(p.scheme), paths) for p in problems]
    states = [initial_state(problem, paths) for problem in problems]
    for tick in Timeline([p.timeline.times for p in problems], problems[0].equation.end_time):
        motion.advance(tick.length)
        moved = {span.group: next(steppers[span.group]) for span in tick.ending}
        for index, step in moved.items():
            states[index] = step.state
        yield Moment(tick.length, moved, states)


def _squared_distance(first: Array, second: Array) -> Array:
    fine, coarse = (first, second) if len(first) >= len(second) else (second, first)
    difference, beyond = fine[: len(coarse)] - coarse, fine[len(coarse) :]
    total: Array = np.einsum("jp,jp->p", difference, difference)
    return total + np.einsum("jp,jp->p", beyond, beyond) if len(beyond) else total
