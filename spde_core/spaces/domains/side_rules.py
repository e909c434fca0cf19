"""How many nodes the sides of a box get."""

import math

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.spaces.quadrature.rules import (
    NODES_PER_HALF_WAVE,
    Midpoints,
    Rule,
    enough_nodes,
    gauss,
    power_of_two,
    round_up,
)

_MIDPOINTS_FROM_HALF_WAVES = 16
_SPARE_MIDPOINTS = 32
_TWO_PER_SINE_FROM = 64


def gauss_counts(half_waves: Indices, wanted: Array, requested: int | None) -> list[int]:
    """`wanted` is what the products of the modes need. A request is for the side with the most."""
    if requested is None:
        return [round_up(count, 4) for count in wanted]
    most = enough_nodes(requested, math.ceil(NODES_PER_HALF_WAVE * 2 * max(half_waves.max(), 1)))
    return [math.ceil(most * share) for share in wanted / wanted.max()]


def nodes_per_side(
    boundary: str, half_waves: Indices, wanted: Array, requested: int | None
) -> list[tuple[int, bool]]:
    """For sizes per side: how many, and whether they are midpoints. Two of those per half wave
    integrate a cubic drift exactly."""
    are_even = (half_waves >= _MIDPOINTS_FROM_HALF_WAVES) | (boundary == "periodic")
    if requested and boundary != "periodic" and not (are_even.all() and requested.bit_count() == 1):
        return [(count, False) for count in gauss_counts(half_waves, wanted, requested)]
    even = np.maximum(2.0 * half_waves, half_waves + _SPARE_MIDPOINTS)
    if boundary == "dirichlet":  # the error falls like nodes⁻⁴ and modes⁻³ᐟ²
        even = np.maximum(even, 2 * half_waves**0.625 * _TWO_PER_SINE_FROM**0.375)
    if requested:
        most = enough_nodes(requested, int(half_waves.max()) + 2)
        counts = np.maximum(np.ceil(most * even / even.max()), half_waves + 2)
        return [(int(count), True) for count in counts]
    return [
        (_for_an_fft(own, len(even)), True) if is_even else (round_up(count, 4), False)
        for own, count, is_even in zip(even, wanted, are_even, strict=True)
    ]


def finer(rule: Rule, length: float, growth: float) -> Rule:
    """Of the same kind. Gauss's nodes would need over three per half wave to do as well as two
    midpoints do on a cubic."""
    count = len(rule.nodes)
    if isinstance(rule, Midpoints):
        return Midpoints.of(round_up(count * max(1.5, growth * (count < 128)), 8), length)
    return gauss(round_up(count * growth, 2), length)


def _for_an_fft(count: float, dimension: int) -> int:
    """A power of two takes about half the time per node."""
    whole = power_of_two(math.ceil(count))
    return whole if (whole / count) ** dimension <= 2 else round_up(count, 8)
