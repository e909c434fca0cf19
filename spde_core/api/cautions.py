"""The warnings that the public functions give."""

import warnings
from collections.abc import Sequence

import numpy as np

from spde_core.checks.accuracy import Visit, accuracy_notes, quadrature_errors
from spde_core.checks.conversion import conversion_caution, projection_caution
from spde_core.checks.truncation import aliasing_caution, truncation_caution
from spde_core.equation.equation import Equation
from spde_core.errors import AccuracyWarning, StabilityWarning
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.problem import Problem
from spde_core.scheme.stability import instability
from spde_core.spaces.base import Need
from spde_core.spaces.meshes.domain import mesh_notes


def checked_problem(
    equation: Equation, scheme: Discretisation, need: Need | None = None
) -> Problem:
    problem = Problem(equation, scheme, need=need)
    if text := instability(problem):
        warnings.warn(text, StabilityWarning, stacklevel=3)
    checks = conversion_caution, projection_caution, truncation_caution, aliasing_caution
    for note in (*filter(None, (check(problem) for check in checks)), *mesh_notes(equation.domain)):
        warnings.warn(note, AccuracyWarning, stacklevel=3)
    return problem


def warned_quadrature_error(
    problem: Problem, visits: list[Visit], iota: float, ignored: Sequence[str] = ()
) -> float:
    """The largest, with a warning for each function that misses the documented accuracy."""
    errors = quadrature_errors(problem, visits, np.array([iota]))
    for key, error in errors.items():
        for note in () if key in ignored else accuracy_notes(problem, {key: error}):
            message = f"{note} Its relative error is about {error:.1e}."
            warnings.warn(message, AccuracyWarning, stacklevel=3)
    return max(errors.values(), default=0.0)
