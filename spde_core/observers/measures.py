"""What a convergence study measures of each of its resolutions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from spde_core.observers.error_norm import Sobolev
from spde_core.observers.functionals import SQUARED_NORM, Source

Reference = Literal["exact", "finer", "next", "solution"]
"""What the resolutions are compared with: the true solution in closed form, one finer scheme, each
the next finer scheme, or the equation's `solution`."""
SAMPLES = ("final_squared", "integrated_squared", "weak", "value")
"""What every path gives for every resolution, before the further errors."""


@dataclass(frozen=True)
class Measures:
    """The keys of a `convergence:` section that define its errors."""

    functional: Source = SQUARED_NORM
    errors: Sequence[str] = ()
    """The errors that the study asks for beside the usual three."""
    sobolev: Sobolev = None
    lebesgue: float = 2.0
    """The exponent q of the norm in space."""
    average_from: float | None = None
    """The time from which the functional is averaged, or None if it is taken at the end."""
