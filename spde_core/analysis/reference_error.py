"""The reference's own error, from two more references at half and a quarter of its resolution.

The steps from one reference to the next shrink by a measured factor and have a measured
correlation. Carried on for ever, they lead from the reference to the true solution.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spde_core.analysis.coupling import Distances, Moment
from spde_core.arrays import Array
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.problem import Problem

_SLOWEST_SHRINKING = 0.8


@dataclass(frozen=True)
class ReferenceError:
    """For one of the strong errors, over the first batch."""

    own: float
    corrections: list[float]
    """For each member, its estimated distance to the true solution over that to the reference."""
    floors: list[float]
    """For each series, the distance to the reference that its unrefined sizes leave."""


def finer_sizes(reference: Discretisation, member: Discretisation) -> list[str]:
    """Among n, J and L, those in which the reference differs."""
    differs = {
        "n": _has_other_nodes(reference, member)
        or reference.integrator.label != member.integrator.label,
        "J": reference.J != member.J,
        "L": reference.L != member.L,
    }
    return [name for name, is_different in differs.items() if is_different]


def _has_other_nodes(reference: Discretisation, member: Discretisation) -> bool:
    return reference.grid != member.grid or bool(
        (reference.steps[: member.L] != member.steps[: reference.L]).any()
    )


def unrefined_sizes(reference: Discretisation, members: Sequence[Discretisation]) -> list[str]:
    """Those in which the reference is finer, and the members are all alike."""
    return [
        name
        for name in finer_sizes(reference, members[-1])
        if name not in finer_sizes(members[-1], members[0])
    ]


class ReferenceProbes:
    """The guests of a coupled run, and their distances."""

    def __init__(
        self, problems: Sequence[Problem], series: Sequence[Sequence[int]], paths: int
    ) -> None:
        reference, members = problems[0], problems[1:]
        finest = max(
            (members[own[-1]] for own in series), key=lambda problem: problem.scheme.steps.sum()
        )
        self.guests = [_coarsened(reference, finest, halvings) for halvings in (1, 2)]
        half, quarter, self._members = len(problems), len(problems) + 1, len(members)
        floors = []
        for own in series:
            if fixed := unrefined_sizes(reference.scheme, [members[index].scheme for index in own]):
                self.guests.append(_mixed(reference, members[own[-1]], fixed))
            floors.append(len(problems) + len(self.guests) - 1 if fixed else 0)
        everyone = [*problems, *self.guests]
        self._from_half = Distances(everyone, half, [*range(1, half), 0, quarter], paths)
        self._from_reference = Distances(everyone, 0, [quarter, *floors], paths)

    def see(self, moment: Moment) -> None:
        self._from_half.see(moment)
        self._from_reference.see(moment)

    def errors(self, samples: Array) -> list[ReferenceError]:
        found = []
        for index, name in enumerate(("final", "integrated")):
            distances = (getattr(own, name) for own in (self._from_half, self._from_reference))
            squares = np.vstack([samples[:, index].T, *distances])
            sound = np.isfinite(samples[:, index]).any(axis=1)
            means = squares[:, sound].sum(axis=1) / max(1, sound.sum())
            found.append(_extrapolated(*np.split(means, [self._members, 2 * self._members])))
        return found


def _extrapolated(to_reference: Array, to_half: Array, between: Array) -> ReferenceError:
    """From mean squared distances. The last step, from half to the reference, is D."""
    (last, before, both), floors = between[:3].tolist(), np.sqrt(between[3:]).tolist()
    if last == 0:
        return ReferenceError(0.0, [1.0] * len(to_half), floors)
    if not math.isfinite(last):
        return ReferenceError(math.inf, [math.inf] * len(to_half), floors)
    shrinking, correlation = _SLOWEST_SHRINKING, 0.0
    if 0 < before < math.inf:
        shrinking = min(last / before, shrinking)
        correlation = min(max((both - last - before) / (2 * math.sqrt(last * before)), 0), 1)
    # All further steps, against D: their sum if they are aligned, and the sum of their squares.
    aligned, squared = 1 / (shrinking**-0.5 - 1), shrinking / (1 - shrinking)
    own = last * (correlation * aligned**2 + (1 - correlation) * squared)
    # Cov(member − half, D), and Cov(D, D) as far as it carries on.
    shared = np.maximum((to_reference - to_half - last) / 2, -last) + correlation * last
    corrected = np.maximum(to_reference + 2 * aligned * shared, to_reference) + own
    ratios = np.sqrt(corrected / np.where(to_reference > 0, to_reference, corrected))
    return ReferenceError(math.sqrt(own), ratios.tolist(), floors)


def _level_nodes(problem: Problem, stride: int = 1) -> list[Array]:
    timeline, nodes = problem.timeline, dict[int, Array]()
    for levels, positions in zip(problem.scheme.groups, timeline.positions, strict=True):
        thinned = timeline.times[np.append(positions[:-1:stride], positions[-1])]
        nodes |= dict.fromkeys(levels.tolist(), thinned)
    return [nodes[level] for level in range(problem.scheme.L)]


def _coarsened(reference: Problem, finest: Problem, halvings: int) -> Problem:
    """Back along the way from the finest member to the reference, in the sizes that differ."""
    fine, coarse = reference.scheme, finest.scheme
    in_time = _has_other_nodes(fine, coarse)
    gain = fine.steps.max() / coarse.steps.max() if in_time else 1
    if gain < 2:
        gain = max(2, fine.J / coarse.J, fine.L / coarse.L)
    share = halvings / math.log2(gain)
    J, L = (
        max(1, min(round(ours * (theirs / ours) ** share), ours - (ours > theirs)))
        for ours, theirs in ((fine.unknowns, coarse.unknowns), (fine.L, coarse.L))
    )
    return reference.with_nodes(J, _level_nodes(reference, 2**halvings if in_time else 1)[:L])


def _mixed(reference: Problem, finest: Problem, fixed: list[str]) -> Problem:
    """The reference, with the member's value of each size in `fixed`."""
    J = (finest if "J" in fixed else reference).scheme.unknowns
    L = (finest if "L" in fixed else reference).scheme.L
    nodes = _level_nodes(reference)
    if "n" in fixed:
        own = _level_nodes(finest)
        nodes = own + own[-1:] * (L - len(own))
    integrator = (finest if "n" in fixed else reference).scheme.integrator
    return reference.with_nodes(J, nodes[:L], integrator)
