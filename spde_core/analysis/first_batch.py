"""Batches of a sweep's case. The first is also replayed, and measured for accuracy."""

from dataclasses import dataclass
from itertools import islice
from typing import NoReturn

import numpy as np

from spde_core.analysis.accuracy import (
    Visit,
    Visits,
    drift_overshoot,
    quadrature_errors,
    visits_without_paths,
)
from spde_core.analysis.failures import FailureWatch, overflow
from spde_core.analysis.regularity import Regularity
from spde_core.analysis.replay import TermsReplay, seeded_replay
from spde_core.arrays import Array
from spde_core.scheme import brownian
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import steps

_PATHS_OF_A_TRIAL, _STEPS_OF_A_TRIAL = 8, 2048


@dataclass(frozen=True)
class Inspection:
    """What is learnt of a scheme by watching it run."""

    replay_misfit: float
    quadrature_errors: dict[str, float]
    drift_overshoot: float

    @classmethod
    def of(cls, problem: Problem, misfit: float, visits: list[Visit], iotas: Array) -> "Inspection":
        return cls(
            misfit, quadrature_errors(problem, visits, iotas), drift_overshoot(problem, visits)
        )


def inspected_batch(
    problem: Problem, regularity: Regularity, seed: np.random.SeedSequence
) -> tuple[Array, Array, Inspection]:
    """The terms (path, term, ι), the first draws, and what the checks found on the way."""
    paths = problem.batch_paths
    increments, visits = brownian.drawn(seed, problem.scheme, paths), Visits(problem)
    replay = TermsReplay(problem, regularity, seeded_replay(problem, seed, paths))
    stepping = replay.watch(visits.watch(regularity.steps(increments, paths)))
    terms = regularity.measure(stepping, paths, replay.see_energy)
    found = Inspection.of(problem, replay.misfit(terms), visits.kept, regularity.iotas)
    return terms, increments.first_draws, found


def inspected_trial(problem: Problem, seed: np.random.SeedSequence, iotas: Array) -> Inspection:
    """For a case with exact values alone, which has no batch to watch."""
    paths = _PATHS_OF_A_TRIAL
    replay = seeded_replay(problem, seed, paths)
    stepping = steps(problem, brownian.drawn(seed, problem.scheme, paths), paths)
    with np.errstate(all="ignore"):
        for step in islice(stepping, _STEPS_OF_A_TRIAL):
            replay.see(step)
    return Inspection.of(problem, replay.misfit, visits_without_paths(problem), iotas)


def explain_failure(
    problem: Problem, increments: brownian.Increments, paths: int, path: int
) -> NoReturn:
    watch = FailureWatch(problem, path)
    with np.errstate(all="ignore"):
        for step in steps(problem, increments, paths):
            watch.see(step)
    raise overflow()
