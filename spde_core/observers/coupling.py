"""The distances from some schemes to finer ones on the same Brownian paths."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array, aligned_array
from spde_core.equation.equation import Equation
from spde_core.observers.ensemble import Ensemble, Observer, SharedNode
from spde_core.observers.error_norm import ErrorNorm
from spde_core.observers.functional_values import FunctionalValues, Reading
from spde_core.observers.functionals import Functional, make_functional
from spde_core.observers.measures import Measures
from spde_core.observers.peaks import Peaks
from spde_core.scheme.problem import Problem, initial_states
from spde_core.spaces.sizes import Size


class Distances:
    """Squared distances (other, path) from one scheme to others, now and integrated over time.

    `starts` has the first state of each problem.
    """

    def __init__(
        self,
        norm: ErrorNorm,
        problems: Sequence[Problem],
        starts: Sequence[Array],
        origin: int,
        others: Sequence[int],
    ) -> None:
        self._origin, self._norm, self._problems = origin, norm, problems
        start = self._coordinates(origin, starts[origin])
        self.final, self.integrated = np.zeros((2, len(others), start.shape[1]))
        # Copies in one array, since the others seldom move and one call then serves them all.
        self._others = aligned_array(len(others), *start.shape)
        self._copies: dict[int, list[Array]] = {}
        for index, copy in zip(others, self._others, strict=True):
            self._copies.setdefault(index, []).append(copy)
            copy[:] = self._coordinates(index, starts[index])
        self._watched, self._time_at_rest = {origin, *others}, 0.0
        norm.track(start, self._others, 0.0, self.final, self.integrated)

    def see(self, node: SharedNode) -> None:
        self._time_at_rest += node.length
        if self._watched.isdisjoint(node.moved):
            return
        for index in node.moved:
            for copy in self._copies.get(index, ()):
                copy[:] = self._coordinates(index, node.states[index])
        origin = self._coordinates(self._origin, node.states[self._origin])
        self._norm.track(origin, self._others, self._time_at_rest, self.final, self.integrated)
        self._time_at_rest = 0.0

    def _coordinates(self, index: int, state: Array) -> Array:
        return self._norm.coordinates(self._norm.embedded(self._problems[index], state))


class Pair(NamedTuple):
    """A resolution, which is called a *member*, and its reference, by their indices."""

    member: int
    reference: int


class Coupling:
    """Schemes on the same paths, and the pairs of them that are compared.

    The first scheme has the finest space, and each reference's space holds that of its member.
    The functional of both is taken there, so that the errors of its quadrature cancel. With
    `is_read_on_each_mesh` it is taken in each scheme's own space.
    """

    def __init__(
        self,
        problems: Sequence[Problem],
        pairs: Sequence[Pair],
        measures: Measures,
        is_read_on_each_mesh: bool = False,
    ) -> None:
        self.problems, self.pairs, self.measures = problems, pairs, measures
        self.ensemble, self.members = Ensemble(problems), [pair.member for pair in pairs]
        self._norms_by_size: dict[Size, ErrorNorm] = {}
        self.norms = [self._norm_in_the_space_of(pair.reference) for pair in pairs]
        """The norm of each pair."""
        self._functionals: dict[tuple[Equation, ErrorNorm], Functional] = {}

        # A scheme in two pairs is read once, unless that is in two different spaces.
        places: dict[tuple[int, ErrorNorm], int] = {}
        self.readings_of_pairs = np.empty((2, len(pairs)), dtype=np.intp)
        """The places in `readings` of the members, and those of their references."""
        for column, pair in enumerate(pairs):
            for row, scheme in enumerate(pair):
                norm = self._norm_in_the_space_of(
                    scheme if is_read_on_each_mesh else pair.reference
                )
                self.readings_of_pairs[row, column] = places.setdefault((scheme, norm), len(places))
        self.readings = [self.reading(problems, scheme, norm) for scheme, norm in places]

    def _norm_in_the_space_of(self, scheme: int) -> ErrorNorm:
        problem, measures = self.problems[scheme], self.measures
        if (size := problem.scheme.solution_size) not in self._norms_by_size:
            norm = ErrorNorm(problem.equation, problem.spaces, measures.sobolev, measures.lebesgue)
            self._norms_by_size[size] = norm
        return self._norms_by_size[size]

    def reading(self, problems: Sequence[Problem], scheme: int, norm: ErrorNorm) -> Reading:
        """Return how the functional is taken of one of these problems, in the space of a norm."""
        problem = problems[scheme]
        key = problem.equation, norm  # a parameter of the functional may follow the sizes
        if key not in self._functionals:
            source = self.measures.functional
            self._functionals[key] = make_functional(problem.equation, source, norm.spaces)
        return Reading(scheme, self._functionals[key], partial(norm.embedded, problem))

    def run(
        self,
        seed: np.random.SeedSequence,
        paths: int,
        observers: Sequence[Observer] = (),
        guests: Sequence[Problem] = (),
    ) -> tuple[Array, Array]:
        """Run a batch, and return the samples (path, sample, pair) and the first draws.

        They are `SAMPLES`, those of the further errors, and the outcomes of the functional's
        switches if it has any. Guests run along for the observers. They must bring no nodes of
        their own, since the draws follow the nodes.
        """
        ensemble = Ensemble(self.problems, guests) if guests else self.ensemble
        starts = initial_states(self.problems, seed, paths)
        distances = PairDistances(self.pairs, self.norms, self.problems, starts)
        peaks = Peaks(
            self.measures.errors, self.problems, self.members, starts, self.squared_distance
        )
        weak = FunctionalValues(self.readings, self.problems, starts, self.measures.average_from)
        _, first_draws = ensemble.run(seed, paths, [distances, peaks, weak, *observers])
        of_members, of_references = weak.values[self.readings_of_pairs]
        samples = [*distances.squares(), of_references - of_members, of_members, *peaks.samples()]
        if self.readings[0].functional.switches:
            samples.append(weak.outcomes[self.readings_of_pairs[0]])
        return np.array(samples).transpose(2, 0, 1), first_draws

    def squared_distance(
        self, place: int, states: Sequence[Array], is_maximum: bool = False, plain: bool = False
    ) -> Array:
        """Return the squared distance of one pair, in the study's norm or the maximum norm."""
        norm, difference = self.norms[place], self.difference(place, states)
        if is_maximum:
            return norm.squared_maximum(difference, plain)
        return norm.squared(norm.coordinates(difference))

    def difference(self, place: int, states: Sequence[Array]) -> Array:
        """Return the state of one pair's reference less that of its member, in the finer space."""
        norm = self.norms[place]
        member, reference = (norm.embedded(self.problems[i], states[i]) for i in self.pairs[place])
        return reference - member


class PairDistances:
    """The distances within some pairs of schemes, each in its own norm."""

    def __init__(
        self,
        pairs: Sequence[Pair],
        norms: Sequence[ErrorNorm],
        problems: Sequence[Problem],
        starts: Sequence[Array],
    ) -> None:
        self._shape = len(pairs), starts[0].shape[1]
        self._places: dict[int, list[int]] = {}
        for place, pair in enumerate(pairs):
            self._places.setdefault(pair.reference, []).append(place)
        self._by_reference = [
            Distances(
                norms[places[0]], problems, starts, reference, [pairs[i].member for i in places]
            )
            for reference, places in self._places.items()
        ]

    def see(self, node: SharedNode) -> None:
        for distances in self._by_reference:
            distances.see(node)

    def squares(self) -> Array:
        """Return the squared distances at the end and integrated, as (2, pair, path)."""
        squares = np.empty((2, *self._shape))
        for places, distances in zip(self._places.values(), self._by_reference, strict=True):
            squares[:, places] = distances.final, distances.integrated
        return squares
