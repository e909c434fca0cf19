"""The CPU time of one path, measured well enough to rank schemes."""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import seeded_steps

_ROUNDS, _SECONDS_PER_ROUND = 9, 0.012


class Timing(NamedTuple):
    seconds: float
    standard_error: float


def timings(problems: Sequence[Problem]) -> list[Timing]:
    """Time the steps of each problem, draws included.

    The schemes take turns, so that a slow moment of the machine hits all alike, and each gets the
    median of its rounds.
    """
    with np.errstate(all="ignore"):
        runs = [_kicks_for_ever(problem) for problem in problems]
        # The first round builds the transforms, which a run of many batches does once.
        rounds = np.array([list(map(_seconds_per_kick, runs)) for _ in range(_ROUNDS + 1)])[1:]
    rounds *= [problem.scheme.grid_steps / problem.conventions.batch_paths for problem in problems]
    medians = np.median(rounds, axis=0)
    # The median's standard error, from the median absolute deviation.
    errors = 1.86 * np.median(abs(rounds - medians), axis=0) / np.sqrt(_ROUNDS)
    return [Timing(*pair) for pair in zip(medians.tolist(), errors.tolist(), strict=True)]


def _kicks_for_ever(problem: Problem) -> Iterator[int]:
    paths = problem.conventions.batch_paths
    while True:
        stepping, _ = seeded_steps(problem, np.random.SeedSequence(0), paths)
        yield from (len(step.merged.ending) for step in stepping)


def _seconds_per_kick(run: Iterator[int]) -> float:
    next(run)  # brings its arrays back into the cache
    start, kicks = time.thread_time(), 0
    while (elapsed := time.thread_time() - start) < _SECONDS_PER_ROUND:
        kicks += next(run)
    return elapsed / kicks
