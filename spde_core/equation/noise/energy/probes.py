"""The energies at any size, as samples: ‖P B Σ √q_ℓ ζ_ℓ φ_ℓ‖²_ι has them as its mean.

The ζ_ℓ are fresh normal draws at each step. Neither they nor the √q_ℓ come from the kicks.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from spde_core.arrays import Array, aligned_array
from spde_core.equation.linear.base import Norms
from spde_core.equation.noise.base import NoiseOperator, Setting
from spde_core.equation.noise.energy import Energies
from spde_core.kernels import fastest
from spde_core.kernels.normal_draws import normal_source
from spde_core.kernels.row_updates import scale_rows


def probed(
    noise: NoiseOperator,
    setting: Setting,
    norms: Norms,
    seed: np.random.SeedSequence,
    paths: int,
) -> Energies:
    """For one batch."""
    fill, draws = fastest(normal_source)(seed), aligned_array(len(setting.draw_variances), paths)
    deviations = [np.sqrt(setting.draw_variances[own]) for own in setting.draws]

    def energies(frozen: Any, groups: Sequence[int]) -> Iterator[Array]:
        for group in groups:
            fill(probe := draws[: len(deviations[group])], 1.0)
            fastest(scale_rows)(probe, deviations[group])
            yield norms.squares(noise.image(frozen, group, probe))

    return energies
