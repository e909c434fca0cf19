"""The first batch of a study against a known solution: its replay, and the floors of its errors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import SeedSequence

from spde_core.arrays import Array
from spde_core.checks.coupled_replay import (
    CoupledInspection,
    SharedReplay,
    sample_misfits,
    sizes_by_series,
)
from spde_core.conventions import Substream, substream
from spde_core.observers.ensemble import SharedNode
from spde_core.observers.functionals import SQUARED_NORM
from spde_core.observers.measures import SAMPLES, Measures
from spde_core.observers.solution.coupling import SolutionCoupling, SolutionErrors
from spde_core.observers.solution.instants import trial_instant
from spde_core.scheme.problem import Problem

_PATHS_OF_A_PROBE, _RESOLVED_Z = 128, 2.0
_LEFT_OF_THE_START = 1e-5
"""A functional that decays below this share of its first value keeps the rounding of that."""


class _SolutionReplay(SharedReplay):
    """Replays the schemes, and takes their errors by the definition on motions of its own."""

    def __init__(self, coupling: SolutionCoupling, seed: SeedSequence, paths: int) -> None:
        super().__init__(coupling.ensemble, seed, paths)
        self.errors = SolutionErrors(coupling, self.states, seed, paths, self._watched)

    def see(self, node: SharedNode) -> None:
        super().see(node)
        self.errors.measure(self.states, node.moved, self.motions)


def inspected_solution(
    coupling: SolutionCoupling, series: Sequence[Sequence[int]], seed: SeedSequence, paths: int
) -> tuple[Array, Array, CoupledInspection]:
    """Run a batch as `SolutionCoupling.run` does, and also return what the checks found.

    `series` has the places of the members of each series, from the coarsest to the finest.
    """
    replay = _SolutionReplay(coupling, seed, paths)
    samples, first_draws = coupling.run(seed, paths, [replay])
    literal = replay.errors.samples()
    if coupling.functionals[0].reading.functional.switches:
        literal = literal[:-1]
    sizes = _sizes_of_the_solution(coupling, literal)
    misfits = sample_misfits(samples, literal, sizes, is_cancelled_alike=False)
    by_index = dict(zip(coupling.members, misfits, strict=True))
    schemes = [
        replay.inspection(index, by_index[index], [], state)
        for index, state in enumerate(replay.states)
    ]
    norm_errors = replay.errors.accuracies()
    return (
        samples,
        first_draws,
        CoupledInspection(schemes, sizes_by_series(sizes, series), norm_errors),
    )


def _sizes_of_the_solution(coupling: SolutionCoupling, samples: Array) -> Array:
    """Return its typical squared norm, that times T, and its functional, as (3, member, path).

    The norm is the largest at some trial instants, since a solution may decay to nothing.
    """
    sizes = np.empty(samples[:3].shape)
    sizes[2] = abs(samples[SAMPLES.index("weak")] + samples[SAMPLES.index("value")])
    start = dict.fromkeys(["t", *coupling.motions], 0.0)
    for place, (index, norm) in enumerate(zip(coupling.members, coupling.norms, strict=True)):
        problem = coupling.problems[index]
        trial = trial_instant(problem.equation)
        zero = problem.spaces.interpolated(np.zeros((problem.spaces.rows, len(trial["t"]))))
        square = norm.quick.squared(norm.quick.held(zero), trial).max()
        sizes[0, place], sizes[1, place] = square, square * problem.equation.end_time
        at_start = np.nan_to_num(abs(coupling.functionals[place](start, 1)), posinf=0)
        sizes[2, place] = np.maximum(sizes[2, place], _LEFT_OF_THE_START * at_start)
    return sizes


def changes_by_a_probe(
    finest: Problem, probe: Problem, measures: Measures, seed: SeedSequence, paths: int
) -> list[float]:
    """Return by which share a finer scheme lowers a resolution's final and integrated error.

    They are shares of the mean squares, from paths of their own, and 0 within sampling error.
    """
    plain = replace(measures, functional=SQUARED_NORM, errors=(), average_from=None)
    coupling = SolutionCoupling([probe, finest], [1, 0], plain)
    samples, _ = coupling.run(substream(seed, Substream.PROBES), min(paths, _PATHS_OF_A_PROBE))
    shares = []
    for of_finest, of_probe in samples[:, :2].transpose(1, 2, 0):
        changes = (of_finest - of_probe) / of_finest.mean()
        scatter = _RESOLVED_Z * changes.std() / np.sqrt(len(changes))
        shares.append(float(changes.mean()) if abs(changes.mean()) > scatter else 0.0)
    return shares
