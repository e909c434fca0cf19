"""The two sides of the estimate in the p-th moment, and the maximum in time, path by path.

With ρ(t) the integrand of RHS, a path gives Σ Δτ·‖Y‖^p in the norm of ι + 1/2, and ∫ρ^{p/2} dt.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array

MAXIMAL = "maximal"


class Higher(NamedTuple):
    """What a study asks for beside the paper's terms. Each moment is above 2."""

    moments: tuple[float, ...] = ()
    maximal: bool = False

    @property
    def terms(self) -> list[str]:
        sides = [side_of_moment(side, p) for p in self.moments for side in ("lhs", "rhs")]
        return [*sides, MAXIMAL] if self.maximal else sides

    def probes(self, samples_rhs: bool) -> int:
        """Return how many values of ρ a step needs.

        A power of one sample of ρ would be biased, but a product of independent ones is not.
        """
        return round(max(self.moments, default=2) / 2) if samples_rhs else 1


def side_of_moment(side: str, p: float) -> str:
    return f"{side}_{p!r}".removesuffix(".0")


class HigherTerms:
    """The sums of the higher terms over the steps. All arrays end in the axes (ι, path)."""

    def __init__(self, higher: Higher, samples: int, iotas: int, paths: int) -> None:
        self._higher, self._energies = higher, dict[int, Array]()
        self._rho = np.zeros((samples, iotas, paths))
        self._sums = np.zeros((len(higher.moments), 2, iotas, paths))
        self._largest = np.zeros((iotas, paths))

    def see_energies(self, group: int, samples: Sequence[Array]) -> None:
        """Take the energies of a group that starts a step, in place of those of its last step."""
        self._rho -= self._energies.get(group, 0.0)
        self._energies[group] = np.array(samples)
        self._rho += self._energies[group]

    def see(self, length: float, weak: Array, strong: Array) -> None:
        """Add a merged step, given the squared norms of Y at its end for ι and for ι + 1/2."""
        rho, self._largest = np.maximum(self._rho, 0), np.maximum(self._largest, weak)
        for (lhs, rhs), p in zip(self._sums, self._higher.moments, strict=True):
            lhs += length * np.maximum(strong, 0) ** (p / 2)
            power = rho[: round(p / 2)].prod(axis=0) if len(rho) > 1 else rho[0] ** (p / 2)
            rhs += length * power

    def terms(self) -> Array:
        """Return `Higher.terms` as (path, term, ι)."""
        terms = self._sums.reshape(-1, *self._largest.shape)
        if self._higher.maximal:
            terms = np.concatenate([terms, self._largest[None]])
        return terms.transpose(2, 0, 1)
