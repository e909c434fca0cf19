"""Some modes' exact final errors against Itô's isometry, written out as one integral each."""

from collections.abc import Iterator

import numpy as np

from spde_core.arrays import Array
from spde_core.checks.replay import relative_misfit
from spde_core.exact.errors import ErrorParts
from spde_core.exact.mode_tables import TrueModes
from spde_core.exact.time_integrals import NoiseInTime
from spde_core.scheme.problem import Problem

_MODES_TRIED = 6


def literal_misfit(problem: Problem, parts: ErrorParts) -> float:
    equation, timeline, spread = problem.equation, problem.timeline, parts.spread
    noise, end, largest = NoiseInTime(equation), equation.end_time, 0.0
    exact = TrueModes.of(problem)
    for mode, group in _modes_and_groups(problem, parts):
        rate = float(exact.eigenvalues[mode])
        nodes = timeline.times[timeline.positions[group]]
        gains, start_left = _gains_to_the_end(problem, mode, group)
        ages, weights = noise.ages(nodes, rate)
        step = len(gains) - (end - nodes[::-1]).searchsorted(ages, "right").clip(1, len(gains))
        decay = np.exp(-rate * ages)[:, None]
        left = decay if problem.scheme.linear_integrator.takes_convolutions else gains[step, None]
        start = exact.initial[mode] * np.exp(-rate * end), problem.initial.mean[mode] * start_left
        if spread:
            levels = problem.scheme.levels[problem.scheme.groups[group]]
            start = (0.0, 0.0)
            own = problem.space.modes[mode]
            g, frozen = (spread.entries(own, levels, times) for times in (end - ages, nodes[:-1]))
        else:
            g = np.sqrt(exact.variances[mode]) * noise.values(end - ages, 0, end)[:, None]
            frozen = np.broadcast_to(equation.noise.g.at_times(nodes[:-1]), len(gains))[:, None]
            frozen = np.sqrt(problem.noise.variances[problem.noise.row_of_level == mode]) * frozen
        true, ours = g * decay, frozen[step] * left
        literal = weights @ ((true - ours) ** 2).sum(axis=1) + (start[0] - start[1]) ** 2
        size = weights @ (true**2 + ours**2).sum(axis=1) + start[0] ** 2 + start[1] ** 2
        if spread:  # a mode that the noise misses by symmetry has only rounding
            size = max(size, spread.variances[0].sum())
        allowed = literal + (1e-4 + (spread or noise).error / 1e-9) * size
        misfit = relative_misfit(parts.by_mode[[mode]], np.array([literal]), allowed)
        largest = max(largest, misfit)
    return largest


def _modes_and_groups(problem: Problem, parts: ErrorParts) -> Iterator[tuple[int, int]]:
    if parts.spread:
        yield from ((mode, 0) for mode in {0, problem.space.rows // 2})
        return
    levels = np.flatnonzero(problem.noise.row_of_level >= 0)
    for level in np.unique(levels[np.geomspace(1, len(levels), _MODES_TRIED).astype(int) - 1]):
        yield problem.noise.row_of_level.item(level), problem.scheme.group_of_level.item(level)


def _gains_to_the_end(problem: Problem, mode: int, group: int) -> tuple[Array, float]:
    """What is left at the end of each of the group's kicks, and of the initial value."""
    integrator, timeline = problem.scheme.linear_integrator, problem.timeline
    rate, positions = float(problem.linear.decay_rates[mode]), timeline.positions[group]
    z = rate * np.diff(timeline.times)
    factors = integrator.propagator(z)
    to_end = np.append(np.cumprod(factors[::-1])[::-1], 1)
    if integrator.whole_step_gain:
        gains = integrator.whole_step_gain(rate * np.diff(timeline.times[positions]))
    else:
        factors[positions[1:] - 1] = integrator.noise_factor(z[positions[1:] - 1])
        gains = np.multiply.reduceat(factors, positions[:-1])
    return gains * to_end[positions[1:]], float(to_end[0])
