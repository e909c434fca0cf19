"""The implicit Euler–Maruyama scheme with non-uniform time steps for stochastic PDEs.

These names are public, and keep working in later releases. The subpackages are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from spde_core.api.exact import exact_error, exact_regularity
from spde_core.api.fields import field
from spde_core.api.paraview import save_vtk
from spde_core.api.simulation import simulate
from spde_core.equation.equation import Equation
from spde_core.errors import (
    AccuracyWarning,
    InputError,
    NoExactValueError,
    PathOverflowError,
    StabilityWarning,
)
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.integrators.base import Integrator
from spde_core.version import __version__

if TYPE_CHECKING:
    from spde_core.api.results import StudyResults, open_results
    from spde_core.api.studies import run_study

_LOADED_ON_USE = {"StudyResults": "results", "open_results": "results", "run_study": "studies"}
"""They bring pandas and pydantic, which the rest does not need."""

__all__ = [
    "AccuracyWarning",
    "Discretisation",
    "Equation",
    "InputError",
    "Integrator",
    "NoExactValueError",
    "PathOverflowError",
    "StabilityWarning",
    "StudyResults",
    "__version__",
    "exact_error",
    "exact_regularity",
    "field",
    "open_results",
    "run_study",
    "save_vtk",
    "simulate",
]


def __getattr__(name: str) -> object:
    if name not in _LOADED_ON_USE:
        raise AttributeError(f"module 'spde_core' has no attribute '{name}'")
    return getattr(import_module(f"spde_core.api.{_LOADED_ON_USE[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
