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
from spde_core.observers.solution.instants import Instant
from spde_core.observers.solution.norm import SolutionNorm
from spde_core.observers.solution.pieces import WEIGHTS, pieces_in_time, within_pieces
from spde_core.scheme.problem import Problem, initial_states
from spde_core.scheme.timeline import TIME_ROUNDING

_LEAST_PIECES_WITH_NOISE = 64
"""With fewer, the scatter of the rule would show in the higher moments of the integrated error."""
_ENTRIES_AT_ONCE = 2**15
"""Pieces of time are measured together until what is kept of them has so many numbers."""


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
        self.pieces = pieces_in_time(problems[0].equation, self.norms[members.index(0)].nodes)
        self.cuts = [self._cuts_by_step(problems[index].timeline.times) for index in members]
        """For each member, the times that cut some of its steps into pieces, by the step's end."""

    def _cuts_by_step(self, nodes: Array) -> dict[int, list[float]]:
        times = self.pieces.edges
        if self.motions and len(nodes) <= _LEAST_PIECES_WITH_NOISE:
            times = np.union1d(times, np.linspace(0, nodes[-1], _LEAST_PIECES_WITH_NOISE + 1))
        if self.measures.average_from is not None:
            times = np.union1d(times, [self.measures.average_from])
        ends = np.searchsorted(nodes, times).clip(1, len(nodes) - 1)
        is_within = np.minimum(times - nodes[ends - 1], nodes[ends] - times) > TIME_ROUNDING * times
        cuts: dict[int, list[float]] = {}
        for end, time in zip(ends[is_within].tolist(), times[is_within].tolist(), strict=True):
            cuts.setdefault(end, []).append(time)
        return cuts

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
        return [max(member.accuracy(), self._coupling.pieces.error) for member in self._members]

    def _squared_error(self, place: int, _: Sequence[Array], is_maximum: bool) -> Array:
        return self._members[place].squared_error(is_maximum)


class _Member:
    """One scheme, which is held between its merged nodes while the solution moves on.

    Integrals over time take a Gauss rule in each piece of a step, with the motions from Brownian
    bridges.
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
        self._for_nodes, self._for_cuts = (
            normal_generator(substream(seed, Substream.BRIDGES, place, use)) for use in range(2)
        )
        self._times, self._node, self._cuts = self._problem.timeline.times, 0, coupling.cuts[place]

        self._shown = self._problem.spaces.interpolated(start)
        """The latest state as one of the `interpolants`, until the next step overwrites it."""
        # These three lists begin at the first edge whose piece is not yet integrated.
        self._edges, self._held = [0.0], [self._error.held(self._shown)]
        self._motions = [np.zeros((len(self._names), self._paths))]
        entries = sum(part.size for part in self._held[0]) * len(WEIGHTS)
        self._pieces_at_once = 1 + _ENTRIES_AT_ONCE // entries
        self.integrated, self._average = np.zeros((2, self._paths))

    def end_step(self, state: Array, motions: Array) -> None:
        """Take note of the state and the solution's motions at the scheme's next merged node."""
        self._node += 1
        end = self._times.item(self._node)
        for time in self._cuts.get(self._node, ()):
            start, at_start = self._edges[-1], self._motions[-1]
            share = (time - start) / (end - start)
            bridge = math.sqrt(share * (end - time)) * self._normals(self._for_cuts, len(motions))
            self._end_piece(time, self._held[-1], at_start + share * (motions - at_start) + bridge)
        self._shown = self._problem.spaces.interpolated(state)
        self._end_piece(end, self._error.held(self._shown), motions)

    def _end_piece(self, time: float, held: list[Array], motions: Array) -> None:
        self._edges.append(time)
        self._held.append(held)
        self._motions.append(motions)
        if len(self._edges) > self._pieces_at_once or time == self._times[-1]:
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
        """Add the pieces that have ended to the integrals of the error and of the functional."""
        edges, pieces = np.array(self._edges), len(self._edges) - 1
        normals = self._normals(self._for_nodes, pieces, len(self._names), len(WEIGHTS))
        times, motions = within_pieces(edges, np.array(self._motions), normals)
        by_name = zip(self._names, motions.swapaxes(0, 1), strict=True)
        instants: Instant = {"t": times[:, :, None], **dict(by_name)}
        squares, lengths = self._error.squared_in_pieces(self._held[:-1], instants), np.diff(edges)
        self.integrated += lengths @ (WEIGHTS @ squares)
        if self._average_from is not None:
            for piece, node in np.argwhere(times > self._average_from):
                instant = {name: values[piece, node] for name, values in instants.items()}
                value = self._functional(instant | {"t": times[piece, node]}, self._paths)
                self._average += lengths[piece] * WEIGHTS[node] * value
        del self._edges[:-1], self._held[:-1], self._motions[:-1]

    def _normals(self, generator: np.random.Generator, *shape: int) -> Array:
        normals = generator.standard_normal((*shape, self._batch_paths))
        return normals if self._watched is None else normals[..., self._watched]
