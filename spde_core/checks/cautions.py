"""The one list of what a user is told about a scheme, in warnings and in the notes of a table."""

from collections.abc import Sequence
from itertools import zip_longest

from spde_core.checks.boundary_data import boundary_cautions
from spde_core.checks.conversion import conversion_caution, projection_caution
from spde_core.checks.truncation import aliasing_caution, truncation_caution
from spde_core.notes import Note
from spde_core.scheme.integrators.options import unused_output_caution
from spde_core.scheme.problem import Problem
from spde_core.scheme.stability import instability


def cautions(problems: Sequence[Problem], observed: Sequence[list[Note]] = ()) -> list[Note]:
    """Return the notes on a scheme, which comes first, and on any finer one that it is held to.

    `observed` has what a run has shown of each scheme. The noise and the boundary's data are tested
    on the finest, since the faults of a coarser scheme are part of its measured error.
    """
    first, finest = problems[0], problems[-1]
    on_the_noise = truncation_caution(first), projection_caution(finest), aliasing_caution(finest)
    on_the_data = boundary_cautions(finest)
    on_the_output = unused_output_caution(first.scheme.integrator)
    notes = [*filter(None, [*on_the_noise, *on_the_data, on_the_output])]
    operator = first.equation.operator
    notes += operator.notes + operator.cautions_on(first.spaces, lambda: first.linear.spectrum)
    for problem, from_the_run in zip_longest(problems, observed):
        notes += from_the_run or []
        notes += divergence_cautions(problem)
    return notes


def divergence_cautions(problem: Problem) -> list[Note]:
    """Return the cautions that make a run pointless. They are cheap enough to give before it."""
    return list(filter(None, [instability(problem), conversion_caution(problem)]))
