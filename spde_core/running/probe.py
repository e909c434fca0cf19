"""One path of a case, by which a job or a worker shows that it has the code that began the run.

Neither sources nor a pickle can hold all that code depends on, such as a library's settings.
"""

import time
from collections.abc import Iterable, Iterator
from copy import copy

import numpy as np
from numpy.random import SeedSequence

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.running.case import Case
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import seeded_steps

Probe = list[list[list[float]]]
"""For each integrator of a case and each step, a few numbers that stand for the state."""

_SECONDS, _LEAST_STEPS, _MOST_STEPS = 0.25, 2, 1024
_ROUNDING, _MOST_GROWTH = 1e-9, 1e3


def repeatable_probe(case: Case) -> Probe | None:
    """Return the probe of a case, or None if its code fails or varies, which a run will tell."""
    try:
        probe = [_begun(_summaries(case, problem)) for problem in _one_per_integrator(case)]
        return probe if _repeats(case, probe) else None
    except Exception:
        return None


def probes_by_case(cases: Iterable[Case]) -> dict[str, Probe]:
    """Probe the first case of each kind and each set of integrators that has a user's code."""
    chosen: dict[object, Case] = {}
    for case in (case for case in cases if case.has_users_code):
        labels = frozenset(scheme.integrator.label for scheme in case.schemes)
        chosen.setdefault((case.kind, labels), case)
    return {case.name: probe for case in chosen.values() if (probe := repeatable_probe(case))}


def require_probe(case: Case, probe: Probe) -> None:
    """Refuse to go on with code that gives other numbers than the original."""
    if not _repeats(case, probe):
        raise InputError(
            "study",
            "in a job or a worker, your code gives other numbers than where the run began. A file "
            "that it reads may have changed or be missing there, or a library may have other "
            "settings. Make such settings at the top of a study file, and run it again.",
            code="unfaithful-copy",
        )


def _one_per_integrator(case: Case) -> list[Problem]:
    """Return the problem with the fewest steps under each of a case's integrators."""
    # Of a copy, so that the transforms do not stay with the caller's case.
    problems = sorted(copy(case).problems, key=lambda problem: -problem.timeline.steps)
    return list({problem.scheme.integrator.label: problem for problem in problems}.values())


def _summaries(case: Case, problem: Problem) -> Iterator[list[float]]:
    """Yield the norm and a signed sum of one path's state, and its functionals, at each step."""
    functionals = case.users_functionals(problem)
    for step in seeded_steps(problem, SeedSequence(case.seed), 1)[0]:
        state = step.output[:, 0]
        norm = float(np.linalg.norm(state))
        signed = float(state @ np.cos(np.arange(len(state))) / np.sqrt(len(state)))
        values = [float(functional(step.output)[0]) for functional in functionals]
        yield [norm, 2 * norm + signed, *values]  # the sum alone could cancel to its rounding


def _begun(summaries: Iterator[list[float]]) -> list[list[float]]:
    """Take as many steps as a moment allows. The first ones, which may compile, do not count."""
    taken, start = [], time.monotonic()
    with np.errstate(all="ignore"):
        for summary in summaries:
            if not np.isfinite(summary).all():
                break
            taken.append(summary)
            if len(taken) <= _LEAST_STEPS:
                start = time.monotonic()
            if len(taken) == _MOST_STEPS or time.monotonic() - start > _SECONDS:
                break
    return taken


def _repeats(case: Case, probe: Probe) -> bool:
    with np.errstate(all="ignore"):
        return all(
            _stays_close(np.array(expected), _summaries(case, problem))
            for expected, problem in zip(probe, _one_per_integrator(case), strict=True)
        )


def _stays_close(expected: Array, summaries: Iterator[list[float]]) -> bool:
    """Tell whether a path follows another, or leaves it as slowly as rounding does in chaos."""
    sizes, before = np.maximum.accumulate(abs(expected)), 0.0
    for wanted, size, summary in zip(expected, sizes, summaries, strict=False):
        # A functional may be 0 but for rounding, as the mean of a field may.
        scale = np.maximum(size, 1e-3 * size[0] + np.finfo(float).tiny)
        distance = float(np.max(abs(summary - wanted) / scale))
        if not distance <= _ROUNDING:
            return distance <= _MOST_GROWTH * before
        before = distance
    return True
