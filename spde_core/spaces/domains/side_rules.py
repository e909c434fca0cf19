"""The standard rule of each side of a box, from the frozen counts in `conventions`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from spde_core import conventions
from spde_core.conventions import round_up
from spde_core.spaces.quadrature.rules import Midpoints, Rule, enough_nodes, gauss


@dataclass(frozen=True)
class SideNodes:
    count: int
    are_midpoints: bool
    """False for Gauss's nodes."""

    def rule(self, length: float) -> Rule:
        if self.are_midpoints:
            return Midpoints.of(self.count, length)
        return gauss(self.count, length)


def gauss_nodes(
    half_waves: Sequence[int], needed: list[float], requested: int | None
) -> list[SideNodes]:
    """Give every side Gauss's nodes: as many as are `needed`, or its share of a request."""
    if requested is None:
        counts = [conventions.default_gauss_nodes(count) for count in needed]
    else:
        least = math.ceil(conventions.NODES_PER_HALF_WAVE * 2 * max(*half_waves, 1))
        counts = conventions.shares_of_a_request(enough_nodes(requested, least), needed)
    return [SideNodes(count, are_midpoints=False) for count in counts]


def midpoints_where_they_suit(
    boundaries: Sequence[str],
    half_waves: Sequence[int],
    gauss_needed: list[float],
    requested: int | None,
) -> list[SideNodes]:
    """Give midpoints to the sides that are periodic or have many modes, and else Gauss's nodes."""
    by_side = list(zip(half_waves, boundaries, strict=True))
    suits = [conventions.side_suits_midpoints(waves, boundary) for waves, boundary in by_side]
    needed = [conventions.midpoints_needed(waves, boundary) for waves, boundary in by_side]
    if requested is None:
        sides = gauss_nodes(half_waves, gauss_needed, None)
        for axis, count in enumerate(needed):
            if suits[axis]:
                sides[axis] = SideNodes(conventions.default_midpoints(count, len(sides)), True)
        return sides
    # Between walls, a user asks for midpoints by giving a power of two.
    if set(boundaries) != {"periodic"} and not (all(suits) and requested.bit_count() == 1):
        return gauss_nodes(half_waves, gauss_needed, requested)
    enough_nodes(requested, max(half_waves) + 2)
    return [
        SideNodes(max(math.ceil(requested * count / max(needed)), waves + 2), True)
        for count, waves in zip(needed, half_waves, strict=True)
    ]


def finer(rule: Rule, length: float, growth: float) -> Rule:
    """Return a finer rule of the same kind.

    Midpoints stay midpoints, since Gauss's nodes would need over three per half wave to do as well
    as two of them do on a cubic.
    """
    count = len(rule.nodes)
    if not isinstance(rule, Midpoints):
        return gauss(round_up(count * growth, 2), length)
    growth = max(1.5, growth) if count < 128 else 1.5
    return Midpoints.of(round_up(count * growth, 8), length)
