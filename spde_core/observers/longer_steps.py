"""How the errors of a study in space depend on the time step that all its schemes share.

The error of that step seems to cancel, but a long step damps the very modes that are refined. So
the two ends of each series and their references also run with half the steps.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spde_core.arrays import Array
from spde_core.observers.coupling import Coupling, Pair, PairDistances
from spde_core.observers.ensemble import SharedNode
from spde_core.observers.reference_error import has_other_nodes
from spde_core.scheme.coarsening import with_longer_steps
from spde_core.scheme.problem import Problem, initial_states
from spde_core.scheme.stability import instability
from spde_core.statistics.means import Mean

_RESOLVED_Z = 3.0


@dataclass(frozen=True)
class StepEffect:
    """The factors by which half the steps change an error. They are 1 within sampling error."""

    on_coarsest: float = 1.0
    on_finest: float = 1.0
    is_unknown: bool = False
    """True if there is a single step, which cannot be halved."""


class LongerSteps:
    """Guests of a coupled run, which come after its problems and the `earlier_guests`."""

    def __init__(
        self,
        coupling: Coupling,
        series: Sequence[Sequence[int]],
        earlier_guests: Sequence[Problem],
        seed: np.random.SeedSequence,
        paths: int,
    ) -> None:
        problems, pairs = coupling.problems, coupling.pairs
        self._series, self.guests = series, list[Problem]()
        self._ends = [
            place
            for places in series
            if all(_share_their_steps(*(problems[i] for i in pairs[place])) for place in places)
            for place in (places[0], places[-1])
        ]
        self._distances: PairDistances | None = None
        self._has_one_step = any(
            problems[pairs[place].member].timeline.steps == 1 for place in self._ends
        )
        if not self._ends or self._has_one_step:
            return
        schemes = sorted({scheme for place in self._ends for scheme in pairs[place]})
        halved = [with_longer_steps(problems[scheme], stride=2) for scheme in schemes]
        if any(map(instability, halved)):
            return
        self.guests, first = halved, len(problems) + len(earlier_guests)
        everyone = [*problems, *earlier_guests, *halved]
        halved_pairs = [
            Pair(*(first + schemes.index(scheme) for scheme in pairs[place]))
            for place in self._ends
        ]
        norms = [coupling.norms[place] for place in self._ends]
        starts = initial_states(everyone, seed, paths)
        self._distances = PairDistances(halved_pairs, norms, everyone, starts)

    def see(self, node: SharedNode) -> None:
        if self._distances:
            self._distances.see(node)

    def effects(self, samples: Array) -> list[list[StepEffect]]:
        """Return the effects by series, for the final and the integrated error."""
        if not self._distances:
            return [
                [StepEffect(is_unknown=self._has_one_step and indices[0] in self._ends)] * 2
                for indices in self._series
            ]
        factors = [
            {
                member: _factor(samples[:, error, member], squares)
                for member, squares in zip(self._ends, halved, strict=True)
            }
            for error, halved in enumerate(self._distances.squares())
        ]
        return [
            [
                StepEffect(by_member.get(indices[0], 1), by_member.get(indices[-1], 1))
                for by_member in factors
            ]
            for indices in self._series
        ]


def _share_their_steps(member: Problem, reference: Problem) -> bool:
    is_alike = reference.scheme.integrator.label == member.scheme.integrator.label
    return is_alike and not has_other_nodes(reference.scheme, member.scheme)


def _factor(squares: Array, with_half_the_steps: Array) -> float:
    """Compare the root mean squares, unless half the steps are too few to follow the paths."""
    with np.errstate(all="ignore"):
        ratios = np.array([squares, with_half_the_steps]) / squares.mean()
    if not (ratios < 1e100).all() or ratios[1].mean() > 100:
        return 1.0
    change = Mean.of(ratios[1] - ratios[0]) if len(squares) > 1 else None
    if change and abs(change.value) <= _RESOLVED_Z * change.standard_error:
        return 1.0
    return math.sqrt(ratios[1].mean())
