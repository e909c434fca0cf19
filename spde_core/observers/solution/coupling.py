"""Schemes on the same paths as the known solution, and their errors as the run goes on."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.random import SeedSequence

from spde_core.arrays import Array, Indices
from spde_core.conventions import Substream, normal_generator, substream
from spde_core.observers.ensemble import Ensemble, Observer, SharedNode
from spde_core.observers.functional_values import FunctionalValues
from spde_core.observers.measures import Measures
from spde_core.observers.peaks import Peaks
from spde_core.observers.solution.functional import SolutionFunctional
from spde_core.observers.solution.instants import Instant, rule_in_a_step, within_steps
from spde_core.observers.solution.norm import SolutionNorm
from spde_core.scheme.problem import Problem, initial_states

_NODES_IN_A_RUN, _LEAST_NODES_IN_A_STEP, _MOST_NODES_IN_A_STEP = 128, 3, 32
_ENTRIES_AT_ONCE = 2**15
"""Steps are measured together until what is kept of them has so many numbers."""


class SolutionCoupling:
    """Schemes that are each compared with the solution. The samples list them as `members`."""

    def __init__(
        self, problems: Sequence[Problem], members: Sequence[int], measures: Measures
    ) -> None:
        solution = problems[0].equation.solution
        assert solution is not None
        self.problems, self.members, self.measures = problems, members, measures
        self.motions = solution.motions
        levels = np.array([motion.level for motion in self.motions], dtype=np.intp)
        self.ensemble = Ensemble(problems, further_levels=levels)
        within_level = np.array([motion.motion for motion in self.motions], dtype=np.intp)
        places = np.searchsorted(self.ensemble.levels, levels)
        self.rows_of_motions = places * problems[0].scheme.motions + within_level
        """Where the solution's motions stand among all that the ensemble draws."""
        self.norms = [SolutionNorm(problems[index], measures) for index in members]
        self.functionals = [
            SolutionFunctional(problems[index], index, measures.functional) for index in members
        ]

    def run(
        self, seed: SeedSequence, paths: int, observers: Sequence[Observer] = ()
    ) -> tuple[Array, Array]:
        """Run a batch, and return the samples (path, sample, member) and the first draws."""
        errors = SolutionErrors(self, initial_states(self.problems, seed, paths), seed, paths)
        _, first_draws = self.ensemble.run(seed, paths, [errors, *observers])
        return errors.samples().transpose(2, 0, 1), first_draws


class SolutionErrors:
    """The errors of all members along one batch of so many `paths`.

    The replay gives the states of its `watched` paths alone, and gets the errors at the nodes in
    time by their definition.
    """

    def __init__(
        self,
        coupling: SolutionCoupling,
        starts: Sequence[Array],
        seed: SeedSequence,
        paths: int,
        watched: Indices | None = None,
    ) -> None:
        self._coupling, measures = coupling, coupling.measures
        self._members = [
            _Member(coupling, place, starts[index], seed, paths, watched)
            for place, index in enumerate(coupling.members)
        ]
        self._by_index = dict(zip(coupling.members, self._members, strict=True))
        self._peaks = Peaks(
            measures.errors, coupling.problems, coupling.members, starts, self._squared_error
        )
        readings = [functional.reading for functional in coupling.functionals]
        self._weak = FunctionalValues(
            readings, coupling.problems, starts, measures.average_from, watched is not None
        )

    def see(self, node: SharedNode) -> None:
        self.measure(node.states, node.moved, node.motions)

    def measure(self, states: Sequence[Array], moved: Iterable[int], motions: Array) -> None:
        """Measure the schemes with these indices. `motions` has all that the ensemble draws."""
        moved, of_solution = list(moved), motions[self._coupling.rows_of_motions]
        for index in moved:
            self._by_index[index].end_step(states[index], of_solution)
        self._peaks.measure(states, moved)
        self._weak.measure(states, moved)

    def samples(self) -> Array:
        """Return the samples (sample, member, path) after the run, as a `Coupling` has them."""
        of_schemes, members = self._weak.values, self._members
        samples = [
            np.array([member.squared_error() for member in members]),
            np.array([member.integrated for member in members]),
            np.array([member.functional_of_solution() for member in members]) - of_schemes,
            of_schemes,
            *self._peaks.samples(),
        ]
        if self._coupling.functionals[0].reading.functional.switches:
            samples.append(self._weak.outcomes)
        return np.array(samples)

    def accuracies(self) -> list[float]:
        """Return the relative error of each member's norm, after the run."""
        return [member.accuracy() for member in self._members]

    def _squared_error(self, place: int, _: Sequence[Array], is_maximum: bool) -> Array:
        return self._members[place].squared_error(is_maximum)


class _Member:
    """One scheme, which is held between its merged nodes while the solution moves on.

    Integrals over time take a Gauss rule in each step, with the motions from Brownian bridges.
    """

    def __init__(
        self,
        coupling: SolutionCoupling,
        place: int,
        start: Array,
        seed: SeedSequence,
        paths: int,
        watched: Indices | None,
    ) -> None:
        self._problem = coupling.problems[coupling.members[place]]
        self._norm, self._functional = coupling.norms[place], coupling.functionals[place]
        self._error = self._norm.quick
        self._names, self._average_from = coupling.motions, coupling.measures.average_from
        self._batch_paths, self._watched, self._paths = paths, watched, start.shape[1]
        self._for_errors, self._for_average = (
            normal_generator(substream(seed, Substream.BRIDGES, place, use)) for use in range(2)
        )
        self._times, self._node = self._problem.timeline.times, 0
        count = math.ceil(_NODES_IN_A_RUN / self._problem.timeline.steps)
        self._nodes_in_a_step = min(max(count, _LEAST_NODES_IN_A_STEP), _MOST_NODES_IN_A_STEP)

        self._shown = self._problem.spaces.interpolated(start)
        """The latest state as one of the `interpolants`, until the next step overwrites it."""
        # These two lists begin at the first node whose step is not yet in `integrated`.
        self._held = [self._error.held(self._shown)]
        self._motions = [np.zeros((len(self._names), self._paths))]
        entries = sum(part.size for part in self._held[0]) * self._nodes_in_a_step
        self._steps_at_once = 1 + _ENTRIES_AT_ONCE // entries
        self.integrated, self._average = np.zeros((2, self._paths))

    def end_step(self, state: Array, motions: Array) -> None:
        """Take note of the state and the solution's motions at the scheme's next merged node."""
        self._node += 1
        self._shown = self._problem.spaces.interpolated(state)
        self._held.append(self._error.held(self._shown))
        self._motions.append(motions)
        if self._average_from is not None and self._times[self._node] > self._average_from:
            self._add_to_the_average(self._average_from)
        if len(self._held) > self._steps_at_once or self._node == len(self._times) - 1:
            self._integrate()

    def squared_error(self, is_maximum: bool = False) -> Array:
        """Return the squared error at the latest node, in the study's norm or the maximum norm."""
        is_replay = self._watched is not None
        if is_maximum:
            return self._norm.squared_maximum(self._shown, self._now, plain=is_replay)
        if is_replay:
            return self._norm.literal.squared(self._norm.literal.held(self._shown), self._now)
        return self._error.squared(self._held[-1], self._now)

    def accuracy(self) -> float:
        """Return the relative error of the norm, judged at the latest node."""
        return self._norm.accuracy(self._shown, self._now)

    def functional_of_solution(self) -> Array:
        """Return the solution's functional at the end, or its average."""
        if self._average_from is None:
            return self._functional(self._now, self._paths)
        return np.asarray(self._average / (self._times[-1] - self._average_from))

    @property
    def _now(self) -> Instant:
        motions = zip(self._names, self._motions[-1], strict=True)
        return {"t": float(self._times[self._node]), **dict(motions)}

    def _integrate(self) -> None:
        """Add the steps that have ended to the integral of the squared error."""
        rule, steps = rule_in_a_step(self._nodes_in_a_step), len(self._held) - 1
        ends = self._times[self._node - steps : self._node + 1]
        normals = self._normals(self._for_errors, steps)
        times, motions = within_steps(rule, ends, np.array(self._motions), normals)
        by_name = zip(self._names, motions.swapaxes(0, 1), strict=True)
        instants: Instant = {"t": times[:, :, None], **dict(by_name)}
        squares = self._error.squared_in_steps(self._held[:-1], instants)
        self.integrated += np.diff(ends) @ (rule.weights @ squares)
        del self._held[:-1], self._motions[:-1]

    def _add_to_the_average(self, start: float) -> None:
        """Integrate the solution's functional over the latest step, from `start` on."""
        ends = self._times[self._node - 1 : self._node + 1]
        length = float(ends[1] - ends[0])
        skipped_share = max(0.0, float(start - ends[0]) / length)
        if skipped_share > 1 - 1e-9:  # the step ends at the start, but for rounding
            return
        rule = rule_in_a_step(self._nodes_in_a_step, skipped_share)
        normals = self._normals(self._for_average, 1)
        (times,), (motions,) = within_steps(rule, ends, np.array(self._motions[-2:]), normals)
        for node, weight in enumerate(rule.weights):
            by_name = zip(self._names, motions[:, node], strict=True)
            value = self._functional({"t": times[node], **dict(by_name)}, self._paths)
            self._average += length * weight * value

    def _normals(self, generator: np.random.Generator, steps: int) -> Array:
        shape = steps, len(self._names), self._nodes_in_a_step, self._batch_paths
        normals = generator.standard_normal(shape)
        return normals if self._watched is None else normals[..., self._watched]
