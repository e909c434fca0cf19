"""The implicit Euler–Maruyama scheme with non-uniform time steps for stochastic PDEs.

The names below are public, as docs/api.md describes them. The subpackages are not.
"""

from spde_core.api import exact_error, exact_regularity, field, simulate
from spde_core.errors import (
    AccuracyWarning,
    InputError,
    NoExactValueError,
    PathOverflowError,
    StabilityWarning,
)
from spde_core.model.equation import Equation
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.integrators.base import Integrator
from spde_core.version import __version__

__all__ = [
    "AccuracyWarning",
    "Discretisation",
    "Equation",
    "InputError",
    "Integrator",
    "NoExactValueError",
    "PathOverflowError",
    "StabilityWarning",
    "__version__",
    "exact_error",
    "exact_regularity",
    "field",
    "simulate",
]
