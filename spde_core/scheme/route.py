"""The route that a problem's steps take through the code, in words.

All routes give the same numbers to rounding. They differ in speed, and in where a fault may lie.
"""

from copy import copy

import numpy as np

from spde_core.equation.noise.energies import name_of_the_form
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import drift_joins_the_kick, kicks_wait


def route_in_words(problem: Problem, with_terms: bool) -> str:
    """Describe how a batch gets its kicks and its drift, and perhaps the integrand of RHS."""
    problem = copy(problem)  # so that the transforms that are built here are not kept
    scheme, noise, drift = problem.scheme, problem.noise, problem.drift
    values = problem.values(0.0, np.empty((0, problem.conventions.batch_paths)))
    grids = len(scheme.groups)
    parts = ["one time grid" if grids == 1 else f"{grids:,} time grids"]
    if not scheme.is_linear:
        parts.append("the integrator's own step")
    elif kicks_wait(problem, with_terms):
        parts.append("frozen B")

    if scheme.is_linear and drift_joins_the_kick(problem, with_terms):
        parts.append(f"f joins the kick, {_way(noise.is_fused(values, drift))}")
        return ", ".join(parts)

    if noise.is_diagonal:
        parts.append("diagonal noise")
    elif not noise.uses_nodes:
        parts.append("noise from a matrix")
    else:
        parts.append(f"g {_way(noise.is_fused(values))}")
    if not drift.is_zero:
        name = "implicit f" if scheme.integrator.has_implicit_drift else "f"
        parts.append(f"{name} {_way(drift.fused(values) is not None)}")
    if with_terms:
        parts.append(f"RHS by {name_of_the_form(noise, problem.conventions.samples_rhs)}")
    return ", ".join(parts)


def _way(is_fused: bool) -> str:
    return "fused with the transforms" if is_fused else "at the nodes"
