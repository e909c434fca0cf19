"""The warnings that the public functions give."""

import warnings
from collections.abc import Sequence

import numpy as np

from spde_core.checks.accuracy import Visit, accuracy_notes, quadrature_errors
from spde_core.checks.cautions import cautions
from spde_core.equation.equation import Equation
from spde_core.errors import AccuracyWarning, StabilityWarning
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.problem import Problem
from spde_core.spaces.base import Need


def checked_problem(
    equation: Equation, scheme: Discretisation, need: Need | None = None
) -> Problem:
    """Make the problem for a public function, and warn its caller of each caution."""
    problem = Problem(equation, scheme, need=need)
    for note in cautions([problem]):
        category = StabilityWarning if note.code == "unstable-integrator" else AccuracyWarning
        warnings.warn(category(note), stacklevel=3)
    return problem


def warned_quadrature_error(
    problem: Problem, visits: list[Visit], iota: float, ignored: Sequence[str] = ()
) -> float:
    """Return the largest quadrature error, and warn of each that misses our accuracy."""
    errors = quadrature_errors(problem, visits, np.array([iota]))
    for key, error in errors.items():
        if key in ignored:
            continue
        for note in accuracy_notes(problem, {key: error}):
            quantified = note.followed_by(f"Its relative error is about {error:.1e}.")
            warnings.warn(AccuracyWarning(quantified), stacklevel=3)
    return max(errors.values(), default=0.0)
