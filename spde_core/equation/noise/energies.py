"""The *energy* Σ_ℓ q_ℓ ‖P B φ_ℓ‖²_ι of a group of levels, which is the integrand of RHS.

It comes from B and never from the kicks, so a mis-scaled noise cannot cancel. It is exact, unless
the frozen conventions say that a case is too large for that, and then it is sampled.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from spde_core.arrays import Array, aligned_array
from spde_core.equation.linear.base import Norms
from spde_core.equation.noise.operator import Frozen, NoiseOperator
from spde_core.equation.noise.shortcuts.base import Shortcut
from spde_core.kernels import fastest
from spde_core.kernels.normal_draws import normal_source
from spde_core.kernels.row_updates import scale_rows

Energies = Callable[[Frozen, Sequence[int]], Iterator[Array]]
"""From a frozen B and some groups, to the energy (ι, path) of each of those groups."""


def exact_energies(noise: NoiseOperator, mode_weights: Array) -> Energies:
    """Return the quickest exact form, for the weights λ_j^{2ι} as (ι, row)."""
    if noise.is_diagonal:
        return by_traces(noise, mode_weights)
    if noise.energy_shortcuts:
        return by_shortcut(noise, mode_weights, noise.energy_shortcuts[0])
    return by_definition(noise, mode_weights)


def name_of_the_form(noise: NoiseOperator, is_sampled: bool) -> str:
    """Name the form that the integrand of RHS takes."""
    if is_sampled:
        return "sampling"
    if noise.is_diagonal:
        return "traces"
    return noise.energy_shortcuts[0].name if noise.energy_shortcuts else "its definition"


def by_definition(noise: NoiseOperator, mode_weights: Array) -> Energies:
    """Apply B to each mode of the noise, and sum the squared norms of the images."""

    def energies(frozen: Frozen, groups: Sequence[int]) -> Iterator[Array]:
        for group in groups:
            squares = noise.squared_images(frozen, group)
            yield np.array([weights @ squares for weights in mode_weights])

    return energies


def by_traces(noise: NoiseOperator, mode_weights: Array) -> Energies:
    """Sum g(t)²·Σ_ℓ q_ℓ λ_ℓ^{2ι} over the terms of a diagonal noise, with those sums made once."""
    terms, groups = noise.direct_terms, noise.layout.groups
    traces = np.zeros((len(groups), len(terms), len(mode_weights), 1))
    for group, levels in enumerate(groups):
        for place, (term, motion, _) in enumerate(terms):
            modes = noise.modes_by_motion[motion]
            reached = levels[modes.row_of_level[levels] >= 0]
            rows, variances = modes.row_of_level[reached], modes.variances[reached]
            of_component = mode_weights[:, noise.spaces.blocks[term.component]]
            traces[group, place, :, 0] = [weights[rows] @ variances for weights in of_component]
    nothing = np.zeros((len(mode_weights), 1))

    def energies(frozen: Frozen, groups: Sequence[int]) -> Iterator[Array]:
        for group in groups:
            energy = nothing
            for place, g in enumerate(frozen.direct_g):
                energy = energy + g * g * traces[group, place]
            yield energy

    return energies


def by_shortcut(noise: NoiseOperator, mode_weights: Array, shortcut: Shortcut) -> Energies:
    """Transform g once, and take each group's energy from that."""
    basis, sums = shortcut.basis, shortcut.sums(mode_weights)
    definition = by_definition(noise, mode_weights)

    def energies(frozen: Frozen, groups: Sequence[int]) -> Iterator[Array]:
        if frozen.fused is not None:
            g = frozen.fused.for_energies
        else:
            g = np.require(frozen.g[0], requirements=["C_CONTIGUOUS", "WRITEABLE"])
            g = basis.analyse(g) if basis else g
        for group in groups:
            if energy_of := sums[group]:
                yield energy_of(g)
            else:
                yield from definition(frozen, [group])

    return energies


def sampled_energies(
    noise: NoiseOperator, norms: Norms, seed: np.random.SeedSequence, paths: int
) -> Energies:
    """Return Hutchinson's estimator ‖P B Σ √q_ℓ ζ_ℓ φ_ℓ‖²_ι for one batch, at any size.

    The ζ_ℓ are fresh normal draws at each step. Neither they nor the √q_ℓ come from the kicks.
    """
    fill, buffer = fastest(normal_source)(seed), aligned_array(len(noise.draw_variances), paths)
    deviations = [np.sqrt(noise.draw_variances[draws]) for draws in noise.layout.draws_of_groups]

    def energies(frozen: Frozen, groups: Sequence[int]) -> Iterator[Array]:
        for group in groups:
            wiener = buffer[: len(deviations[group])]
            fill(wiener, 1.0)
            fastest(scale_rows)(wiener, deviations[group])
            yield norms.squares(noise.image(frozen, group, wiener))

    return energies
