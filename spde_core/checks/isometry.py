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
    """Return the largest relative difference of some modes' errors from their integrals.

    A mode's squared error is ∫ (g(s) e^(−λ(T − s)) − g(t_i) G_i)² ds, where t_i starts the step of
    s, and G_i is what the scheme leaves of that step's kick. The initial value's error is added.
    """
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
        if spread:
            levels = problem.scheme.levels[problem.scheme.groups[group]]
            true_start = our_start = 0.0
            g = spread.entries(problem.space.modes[mode], levels, end - ages)
            frozen = spread.entries(problem.space.modes[mode], levels, nodes[:-1])
        else:
            true_start = exact.initial[mode] * np.exp(-rate * end)
            our_start = problem.initial.mean[mode] * start_left
            g = np.sqrt(exact.variances[mode]) * noise.values(end - ages, 0, end)[:, None]
            frozen = np.broadcast_to(equation.noise.g.at_times(nodes[:-1]), len(gains))[:, None]
            frozen = np.sqrt(problem.noise.variances[problem.noise.row_of_level == mode]) * frozen
        true, ours = g * decay, frozen[step] * left
        literal = weights @ ((true - ours) ** 2).sum(axis=1) + (true_start - our_start) ** 2
        size = weights @ (true**2 + ours**2).sum(axis=1) + true_start**2 + our_start**2
        if spread:  # a mode that the noise misses by symmetry has only rounding
            size = max(size, spread.variances[0].sum())
        allowed = literal + (1e-4 + (spread or noise).error / 1e-9) * size
        misfit = relative_misfit(parts.by_mode[[mode]], np.array([literal]), allowed)
        largest = max(largest, misfit)
    return largest


def _modes_and_groups(problem: Problem, parts: ErrorParts) -> Iterator[tuple[int, int]]:
    """Yield the modes to try, each with the group of levels that drives it."""
    if parts.spread:
        yield from ((mode, 0) for mode in {0, problem.space.rows // 2})
        return
    levels = np.flatnonzero(problem.noise.row_of_level >= 0)
    for level in np.unique(levels[np.geomspace(1, len(levels), _MODES_TRIED).astype(int) - 1]):
        yield problem.noise.row_of_level.item(level), problem.scheme.group_of_level.item(level)


def _gains_to_the_end(problem: Problem, mode: int, group: int) -> tuple[Array, float]:
    """Return the share of each of a group's kicks that is left at the end, and that of ξ."""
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
