"""Σ_ℓ q_ℓ ‖P_J B h_ℓ‖²_ι over a group of levels: the integrand of RHS.

It comes from B and never from the kicks, so a mis-scaled noise cannot cancel. Each ι has its own
products, so that its digits do not depend on the other values of ι.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from spde_core.arrays import Array

Sum = Callable[[Array], Array]
"""For one group, from g to (ι, path)."""

Energies = Callable[[Any, Sequence[int]], Iterable[Array]]
"""From frozen B and some groups, to (ι, path) for each of those groups."""

FORM_BYTES = 256 * 2**20
"""What the quadratic forms of one ι may take on a grid; past it, groups go level by level."""
FEW_LEVELS = 4
"""So many cost little even one by one, at any size."""
