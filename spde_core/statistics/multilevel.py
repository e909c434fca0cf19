"""Giles's multilevel algorithm: how many levels, and how many paths on each.

It always starts from the beginning and looks only at the paths that it has asked for. So its
outcome does not depend on what else is stored, nor on where an earlier run was stopped.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from spde_core.arrays import Array
from spde_core.statistics.corrections import Sample, Telescope, with_inherited_tails
from spde_core.statistics.reliability import LEAST_PATHS

FIRST_LEVELS = 3
# Shares of the tolerance. Their squares add up to 0.86, since the estimates have errors too.
_FOR_SAMPLING, _FOR_THE_BIAS = math.sqrt(0.5), 0.6
_PATHS_TO_EARN_TRUST = 8192
_LARGEST_GROWTH = 256
_PATHS_OF_A_TRIAL = 40
_PATHS_FOR_A_SPECULATIVE_JUMP = 2**20
# Early estimates are rough, so an error must look this far out of reach before we say so.
_CLEARLY_SHORT = {"paths": 1.5, "cost": 1.5, "levels": 10}


class Hierarchy(Protocol):
    """The levels that the algorithm may use."""

    def has_level(self, level: int) -> bool:
        """Tell whether the level exists, or can be made."""

    def cost(self, level: int) -> int:
        """Return the cost of one path's correction."""

    def refinement(self, level: int) -> float:
        """Return the factor by which the level lowers an error of the weak order 1."""

    def whole_batches(self, level: int, paths: float) -> int:
        """Round a number of paths up to whole batches."""


class Source(Protocol):
    """The paths that have been computed so far."""

    def __call__(self, level: int, paths: int) -> Sequence[Sample] | None:
        """Return each functional's corrections on the first `paths`, or None if some lack."""


@dataclass(frozen=True)
class Limits:
    """The most that one estimate may use."""

    paths: int
    """The most paths of a level."""
    cost: float
    levels: int


@dataclass(frozen=True)
class Allocation:
    """A state of the algorithm: what it knows, and which paths it wants next."""

    wanted: list[int]
    """The paths of each level. They equal `paths` once the algorithm has ended."""
    estimates: list[Telescope] = field(default_factory=list)
    """The estimate of each functional, from the latest paths that were all there."""
    limit: str | None = None
    """What kept it from its tolerance: `paths`, `cost`, `levels` or `divergence`."""

    @property
    def paths(self) -> list[int]:
        """The paths of each level that the estimates rest on."""
        return [level.paths for level in self.estimates[0].levels] if self.estimates else []

    @property
    def is_complete(self) -> bool:
        return self.wanted == self.paths


@dataclass(frozen=True)
class Multilevel:
    """The algorithm, on one hierarchy and within some limits."""

    hierarchy: Hierarchy
    limits: Limits
    is_random: bool

    def allocate(self, tolerance: float, source: Source) -> Allocation:
        """Run the algorithm from its start, as far as the source's paths go."""
        first = (level for level in range(FIRST_LEVELS) if self.hierarchy.has_level(level))
        state = Allocation([self._whole(level, LEAST_PATHS) for level in first])
        while not state.is_complete:
            by_level = [
                samples
                for level, paths in enumerate(state.wanted)
                if (samples := source(level, paths))
            ]
            if len(by_level) < len(state.wanted):
                break
            refinement = self.hierarchy.refinement(len(by_level) - 1)
            estimates = [
                Telescope(with_inherited_tails(levels), refinement)
                for levels in zip(*by_level, strict=True)
            ]
            state = self._next(state.wanted, estimates, tolerance)
        return state

    def outlook(self, estimates: list[Telescope], tolerance: float) -> tuple[str, float] | None:
        """Return the limit that seems to forbid the tolerance, if any, and the error it allows."""
        costs = self._costs(len(estimates[0].levels))
        excesses = self._excesses(self._needed(estimates, costs, tolerance), costs)
        errors = {limit: tolerance * math.sqrt(excess) for limit, excess in excesses.items()}
        if len(costs) > 1 and (refinement := estimates[0].refinement) > 1:
            # As if the corrections fell with the order 1 from here on.
            bias = max(estimate.levels[-1].least for estimate in estimates) / (refinement - 1)
            trial = costs[-1] * self._whole(len(costs) - 1, _PATHS_OF_A_TRIAL)
            affordable = math.log(self.limits.cost / trial, max(costs[-1] / costs[-2], 1.01))
            allowed = self.limits.levels - len(costs)
            further = max(0, min(allowed, math.floor(affordable)))
            errors["levels"] = bias * refinement ** -float(further)
        short = [name for name in errors if errors[name] > _CLEARLY_SHORT[name] * tolerance]
        if (limit := max(short, key=errors.__getitem__, default=None)) is None:
            return None
        if limit == "levels" and affordable < allowed:
            return "cost", errors[limit]  # the levels are allowed, but cannot be paid for
        return limit, errors[limit]

    def _next(self, paths: list[int], estimates: list[Telescope], tolerance: float) -> Allocation:
        """Take one step: reach the tolerance first, and then earn trust in the variances."""
        if any(estimate.diverges for estimate in estimates):
            return Allocation(paths, estimates, "divergence")
        state = self._for_the_error(paths, estimates, tolerance)
        if not state.is_complete or not self.is_random:
            return state
        wanted, limit = self._for_trust(paths, estimates, tolerance)
        return Allocation(wanted, estimates, state.limit or limit)

    def _costs(self, levels: int) -> Array:
        return np.array([self.hierarchy.cost(level) for level in range(levels)], dtype=float)

    def _needed(self, estimates: list[Telescope], costs: Array, tolerance: float) -> Array:
        """Return the paths of each level that reach the sampling's share of the tolerance.

        The least cost for a given variance has paths in proportion to √(variance / cost).
        """
        roots = [np.sqrt(estimate.variances / costs) for estimate in estimates]
        needed: Array = np.max([root * (root @ costs) for root in roots], axis=0)
        return needed / (_FOR_SAMPLING * max(tolerance, 1e-100)) ** 2

    def _excesses(self, needed: Array, costs: Array) -> dict[str, float]:
        """Return what these paths would need of each limit, as a multiple of that limit."""
        return {
            "cost": float(needed @ costs / self.limits.cost),
            "paths": float(needed.max() / self.limits.paths),
        }

    def _for_the_error(
        self, paths: list[int], estimates: list[Telescope], tolerance: float
    ) -> Allocation:
        """Ask for a further level if the bias needs one, and otherwise for more paths."""
        costs = self._costs(len(paths))
        needed = self._needed(estimates, costs, tolerance)
        excesses = self._excesses(needed, costs)
        limit: str | None = max(excesses, key=excesses.__getitem__)
        if (excess := max(1.0, *excesses.values())) == 1:
            limit = None
        # Where the limits forbid the tolerance, aim at the best one that they allow.
        needed, allowed = needed / excess, _FOR_THE_BIAS * tolerance * math.sqrt(excess)

        obstacle = self._obstacle_to_a_level(len(paths), float(costs @ paths))
        deeper = [] if obstacle else [*paths, self._whole(len(paths), _PATHS_OF_A_TRIAL)]
        if (least_bias := max(estimate.least_bias for estimate in estimates)) > allowed:
            if deeper:
                return Allocation(deeper, estimates)
            needed *= (allowed / least_bias) ** 2  # more would be lost beside the bias
        wanted = [
            self._raised(level, needed[level], _on_level(estimates, level), tolerance)
            for level in range(len(paths))
        ]
        if wanted == paths and max(estimate.bias for estimate in estimates) > allowed:
            if obstacle:
                return Allocation(paths, estimates, obstacle)
            sharper = self._sharper(paths, estimates, costs)
            return Allocation(deeper if sharper == paths else sharper, estimates)
        return Allocation(wanted, estimates, limit)

    def _for_trust(
        self, paths: list[int], estimates: list[Telescope], tolerance: float
    ) -> tuple[list[int], str | None]:
        """Ask for more paths where a variance rests on rare ones, or a jump may have been missed.

        The second result is the limit that stands in the way, if one does.
        """
        for_jumps = _paths_for_jumps(estimates, tolerance, speculative=True)
        if not for_jumps.max() <= _PATHS_FOR_A_SPECULATIVE_JUMP:
            for_jumps = _paths_for_jumps(estimates, tolerance, speculative=False)
        costs, wanted, limit = self._costs(len(paths)), list(paths), None
        for level, present in enumerate(paths):
            trusts = [sample.trust for sample in _on_level(estimates, level)]
            growth = min((trust.growth for trust in trusts if trust.note), default=0)
            ceilings = {
                "paths": self.limits.paths,
                "cost": present + int((self.limits.cost - costs @ wanted) // costs[level]),
            }
            most = min(ceilings.values())
            # A tail that no allowed sample would tame is not worth the rest of the budget.
            for_tails = 4 * present if 0 < growth <= most / present else 0
            goal = max(for_jumps[level], for_tails)
            if max(goal, growth * present) > most:
                limit = min(ceilings, key=ceilings.__getitem__)
            wanted[level] = max(present, self._whole(level, min(goal, most)))
        return wanted, limit

    def _sharper(self, paths: list[int], estimates: list[Telescope], costs: Array) -> list[int]:
        """Ask for more paths where corrections are lost in noise, if that beats a new level."""
        budget, wanted = self._trial_cost(len(paths)) / 2, list(paths)
        for level in range(1, len(paths))[-3:]:
            is_unclear = any(sample.is_unclear for sample in _on_level(estimates, level))
            if is_unclear and 3 * paths[level] * costs[level] <= budget:
                wanted[level] = self._whole(level, 3 * paths[level])
        return wanted

    def _trial_cost(self, level: int) -> int:
        return self.hierarchy.cost(level) * self._whole(level, _PATHS_OF_A_TRIAL)

    def _raised(self, level: int, needed: float, samples: list[Sample], tolerance: float) -> int:
        """Return a level's next number of paths, given those that its variance needs."""
        paths, affordable = samples[0].paths, self.limits.cost / 8 / self.hierarchy.cost(level)
        if needed > paths:
            # A little more than is needed saves a round. A rough estimate is taken in two steps.
            needed = 1.02 * needed if needed < _LARGEST_GROWTH * paths else needed / 4
        if any(sample.trust.note for sample in samples):
            needed = max(needed, min(4 * paths, _PATHS_TO_EARN_TRUST, affordable))
        if level == 0 and self.is_random and any(sample.is_constant for sample in samples):
            # An event that P paths have missed can still have the probability 3/P.
            needed = max(needed, min(3 / tolerance, affordable))
        return max(paths, self._whole(level, needed))

    def _obstacle_to_a_level(self, level: int, spent: float) -> str | None:
        """Return the limit that forbids a trial of this level, if one does."""
        if not self.hierarchy.has_level(level):
            return "levels"
        return "cost" if spent + self._trial_cost(level) > self.limits.cost else None

    def _whole(self, level: int, paths: float) -> int:
        return min(self.limits.paths, self.hierarchy.whole_batches(level, paths))


def _on_level(estimates: list[Telescope], level: int) -> list[Sample]:
    return [estimate.levels[level] for estimate in estimates]


def _paths_for_jumps(estimates: list[Telescope], tolerance: float, speculative: bool) -> Array:
    """Return the paths of each level that keep its unseen jumps within the tolerance.

    One level alone would need 3·jump/tolerance. This is twice as many, since several may miss one.
    """
    jumps = np.max([estimate.unseen_jumps(speculative) for estimate in estimates], axis=0)
    return np.asarray(6 / tolerance * jumps)
