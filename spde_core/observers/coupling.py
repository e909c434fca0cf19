"""The errors of some schemes against a reference on the same Brownian paths."""

from collections.abc import Sequence

import numpy as np

from spde_core.arrays import Array, aligned_array
from spde_core.kernels import fastest
from spde_core.kernels.row_updates import track_distances
from spde_core.observers.ensemble import Ensemble, Observer, SharedNode
from spde_core.observers.error_norm import ErrorNorm, Sobolev
from spde_core.observers.functionals import Functional
from spde_core.observers.peaks import Peaks
from spde_core.scheme.problem import Problem, initial_states

SAMPLES = ("final_squared", "integrated_squared", "weak", "value")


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
        self._origin, self._track = origin, fastest(track_distances)
        self._norm, self._problems = norm, problems
        start = self._coordinates(origin, starts[origin])
        self.final, self.integrated = np.zeros((2, len(others), start.shape[1]))
        # Copies in one array, since the others seldom move and one call then serves them all.
        self._others = aligned_array(len(others), *start.shape)
        self._copies: dict[int, list[Array]] = {}
        for index, copy in zip(others, self._others, strict=True):
            self._copies.setdefault(index, []).append(copy)
            copy[:] = self._coordinates(index, starts[index])
        self._track(start, self._others, 0.0, self.final, self.integrated)

    def see(self, node: SharedNode) -> None:
        length, moved, states = node
        for index in moved:
            for copy in self._copies.get(index, ()):
                copy[:] = self._coordinates(index, states[index])
        origin = self._coordinates(self._origin, states[self._origin])
        self._track(origin, self._others, length, self.final, self.integrated)

    def _coordinates(self, index: int, state: Array) -> Array:
        return self._norm.coordinates(self._norm.embedded(self._problems[index], state))


class Coupling:
    """Schemes on the same paths. The first is the reference, and the others are its *members*.

    The reference's space holds those of the members.
    """

    def __init__(
        self,
        problems: Sequence[Problem],
        functional: Functional,
        errors: Sequence[str] = (),
        sobolev: Sobolev = None,
    ) -> None:
        self.problems, self.functional, self.errors = problems, functional, errors
        self.ensemble, self.norm = Ensemble(problems), ErrorNorm(problems[0], sobolev)

    def run(
        self,
        seed: np.random.SeedSequence,
        paths: int,
        observers: Sequence[Observer] = (),
        guests: Sequence[Problem] = (),
    ) -> tuple[Array, Array]:
        """Run a batch, and return the samples (path, sample, member) and the first draws.

        They are `SAMPLES`, those of `errors`, and the outcomes of the functional's switches if it
        has any. Guests run along for the observers. They must bring no nodes of their own, since
        the draws follow the nodes.
        """
        ensemble = Ensemble(self.problems, guests) if guests else self.ensemble
        starts = initial_states(self.problems, seed, paths)
        distances = Distances(self.norm, self.problems, starts, 0, range(1, len(starts)))
        peaks = Peaks(self.norm, self.problems, starts, self.errors)
        states, first_draws = ensemble.run(seed, paths, [distances, peaks, *observers])
        finals = self.embedded(states)
        values = np.array(list(map(self.functional, finals)))
        samples = [distances.final, distances.integrated, values[0] - values[1:], values[1:]]
        samples += peaks.samples()
        if self.functional.switches:
            samples.append(np.array(list(map(self.functional.outcomes, finals[1:]))))
        return np.array(samples).transpose(2, 0, 1), first_draws

    def embedded(self, states: Sequence[Array]) -> list[Array]:
        """Return the states of the problems in the space of the reference."""
        pairs = zip(self.problems, states, strict=False)
        return [self.norm.embedded(problem, state) for problem, state in pairs]
