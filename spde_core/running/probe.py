"""Two steps of a case, by which a worker shows that its copy of a user's code acts as theirs.

A pickle holds the code and its values, but not what the user's script has set in a library.
"""

from copy import copy
from itertools import islice

import numpy as np
from numpy.random import SeedSequence

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.running.case import Case
from spde_core.scheme.stepper import seeded_steps

_STEPS, _PATHS, _ROUNDING = 2, 8, 1e-9


def repeatable_probe(case: Case) -> list[Array] | None:
    """Return the probe of a case, or None if its code fails or varies, which a run will tell."""
    try:
        probe, again = _probe(case), _probe(case)
    except Exception:
        return None
    return probe if _agree(probe, again) else None


def require_probe(case: Case, expected: list[Array]) -> None:
    """Refuse a copy of a case whose code gives other numbers than the original."""
    if not _agree(_probe(case), expected):
        raise InputError(
            "study",
            "a worker's copy of your code gives other numbers than the original. The code may rely "
            "on a setting that your script has made in a library, or on a file that differs there. "
            "Put the study in a study file, which each worker runs itself.",
            code="unfaithful-copy",
        )


def _probe(case: Case) -> list[Array]:
    """Return the first states under each of a case's integrators, and its functionals of one."""
    case = copy(case)  # so that its transforms do not stay with the caller's case
    by_integrator = {problem.scheme.integrator.label: problem for problem in case.problems[::-1]}
    values: list[Array] = []
    with np.errstate(all="ignore"):
        for problem in by_integrator.values():
            steps, _ = seeded_steps(problem, SeedSequence(case.seed), _PATHS)
            values += [step.output.copy() for step in islice(steps, _STEPS)]
            if problem is case.problem:
                state = values[-1]
                values += [functional(state) for functional in case.users_functionals()]
    return values


def _agree(probe: list[Array], other: list[Array]) -> bool:
    for ours, theirs in zip(probe, other, strict=True):
        size = abs(ours[np.isfinite(ours)]).max(initial=0)
        if not np.allclose(ours, theirs, rtol=0, atol=_ROUNDING * size, equal_nan=True):
            return False
    return True
