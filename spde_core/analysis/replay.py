"""Some paths of a real batch, checked step by step against the scheme as it is defined.

A stepper that takes B at the wrong time still makes a martingale, so the energy budget balances,
and nonlinear noise has no exact value. Only a second reading of the scheme can tell. It watches
the very run whose numbers are stored, and takes its own draws from NumPy's generator.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial

import numpy as np

from spde_core.analysis.literal import LiteralOperators
from spde_core.analysis.regularity import Regularity
from spde_core.arrays import Array, Indices
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import Step

TOLERANCE = 1e-8
_NUDGE = 1e-13
_CANCELLATION = 1e-4

Increments = Callable[[int, float], Array]
"""For a group whose step of that length ends now: Δβ as (level of the group, watched path)."""


def watched_paths(paths: int) -> Indices:
    """From all over the batch, and from every place in a vector register."""
    return np.arange(8) + 8 * np.linspace(0, paths // 8 - 1, 8).astype(np.intp)


def relative_misfit(ours: Array, literal: Array, size: Array | float) -> float:
    """The largest, but for the paths that have failed in both."""
    with np.errstate(all="ignore"):
        misfits = abs(ours - literal) / (size + 1e-290)
    return float(misfits[np.isfinite(misfits)].max(initial=0))


def _factors(problem: Problem, length: float) -> tuple[Array, Array]:
    """R and S, as (mode, 1)."""
    integrator, z = problem.linear_integrator, problem.eigenvalues[:, None] * length
    return integrator.propagator(z), integrator.noise_factor(z)


class Replay:
    """Each step starts from the stepper's own state, so that a sensitive equation cannot amplify
    rounding into an alarm."""

    def __init__(self, problem: Problem, paths: int, increments: Increments) -> None:
        self._problem, self._increments = problem, increments
        self.operators = LiteralOperators(problem)
        self.paths = watched_paths(paths)
        self.misfit = self.operators.basis_misfit()
        self.state = np.repeat(problem.initial[:, None], len(self.paths), axis=1)
        groups = len(problem.scheme.groups)
        self._index = 0
        self._taken = np.zeros(groups, dtype=np.intp)
        self._due = np.array([nodes[1] for nodes in problem.timeline.positions])
        self._at_start = [(0.0, self.state)] * groups
        self._decay = np.ones((groups, problem.scheme.J, 1))
        self.waits: list[Array] = []
        """R_j(s, τ_{η−1}) for the kicks of the latest step."""
        self.gains: list[Array] = []
        self.propagator = np.ones((problem.scheme.J, 1))
        self._factors = lru_cache(maxsize=64)(partial(_factors, problem))

    def see(self, step: Step) -> None:
        problem, self._index = self._problem, self._index + 1
        start, end = problem.timeline.times[self._index - 1 : self._index + 1].tolist()
        ending = np.flatnonzero(self._due == self._index).tolist()
        wieners = [self._wiener(group, end) for group in ending]
        if problem.is_linear:
            self._find_factors(ending, start, end)
            literal = partial(self._linear_step, ending, wieners, start, end - start)
        else:
            literal = partial(self._own_step, wieners[0], start, end - start)
        state = step.state[:, self.paths]
        expected, size = literal(0.0)
        if (misfit := relative_misfit(state, expected, size)) > TOLERANCE / 100:
            # Where g jumps or has a root, as sqrt(|u|) does at 0, rounding in u is magnified.
            size = size + abs(literal(_NUDGE)[0] - literal(-_NUDGE)[0]).max(axis=0) * 10 / TOLERANCE
            misfit = relative_misfit(state, expected, size)
        self.misfit, self.state = max(self.misfit, misfit), state
        self._decay *= self.propagator
        for group in ending:
            self._taken[group] += 1
            nodes = problem.timeline.positions[group]
            self._due[group] = nodes[min(self._taken[group] + 1, len(nodes) - 1)]
            self._at_start[group], self._decay[group] = (end, state), 1

    def _find_factors(self, ending: list[int], start: float, end: float) -> None:
        problem = self._problem
        self.propagator, on_entry = self._factors(end - start)
        self.waits, self.gains = [self._decay[group].copy() for group in ending], []
        for group, wait in zip(ending, self.waits, strict=True):
            z = problem.eigenvalues[:, None] * (end - self._at_start[group][0])
            whole = problem.linear_integrator.whole_step_gain(z)
            self.gains.append(on_entry * wait if whole is None else whole)

    def _linear_step(
        self, ending: list[int], wieners: list[Array], start: float, length: float, nudge: float
    ) -> tuple[Array, Array]:
        """The state after the step, and the size of its parts."""
        problem, integrator = self._problem, self._problem.linear_integrator
        parts = []
        if problem.equation.has_drift:
            drift, summed = self.operators.drift(start, self.state, nudge)
            factor = length * integrator.drift_factor(problem.eigenvalues[:, None] * length)
            if integrator.tamed:
                factor = factor / (1 + length * np.linalg.norm(drift, axis=0))
            parts.append((factor, drift, summed))
        for group, gain, wiener in zip(ending, self.gains, wieners, strict=True):
            parts.append((gain, *self.operators.noise(*self._at_start[group], wiener, nudge)))
        total = self.propagator * self.state
        size = abs(total).max(axis=0)
        for factor, values, summed in parts:
            total += (part := factor * values)
            size += abs(part).max(axis=0) + _CANCELLATION * abs(factor).max() * summed
        return total, size

    def _own_step(
        self, wiener: Array, start: float, length: float, nudge: float
    ) -> tuple[Array, Array]:
        state = self.operators.own_step((start, length), self.state, wiener, nudge)
        return state, (abs(state) + _CANCELLATION * abs(self.state)).max(axis=0)

    def _wiener(self, group: int, end: float) -> Array:
        levels = self._problem.scheme.groups[group]
        wiener = np.zeros((self.operators.modes, len(self.paths)))
        increments = self._increments(group, end - self._at_start[group][0])
        wiener[levels] = np.sqrt(self._problem.variances[levels, None]) * increments
        return wiener


def seeded_replay(problem: Problem, seed: np.random.SeedSequence, paths: int) -> Replay:
    generator, watched = np.random.Generator(np.random.SFC64(seed)), watched_paths(paths)

    def increments(group: int, length: float) -> Array:
        draws = generator.standard_normal((len(problem.scheme.groups[group]), paths))
        return math.sqrt(length) * draws[:, watched]

    return Replay(problem, paths, increments)


class TermsReplay:
    """The regularity terms of the same paths. The integrand of RHS is the run's own, and is
    checked at a few of the steps."""

    def __init__(self, problem: Problem, regularity: Regularity, replay: Replay) -> None:
        self._problem, self._regularity, self._replay = problem, regularity, replay
        self._convolution = np.zeros_like(replay.state)
        self._sums = np.zeros((4, *replay.state.shape))
        self._energy_steps = {0, problem.timeline.steps // 2, problem.timeline.steps - 1}
        self._misfit, timeline = 0.0, problem.timeline
        self._rhs = np.zeros((len(regularity.iotas), len(replay.paths)))
        self._lengths = [iter(np.diff(timeline.times[own])) for own in timeline.positions]
        self._checked_start: tuple[float, Array] | None = None

    def watch(self, steps: Iterable[Step]) -> Iterator[Step]:
        eigenvalues, replay = self._problem.eigenvalues[:, None], self._replay
        for index, step in enumerate(steps):
            before = replay.state
            replay.see(step)
            z, (lhs, dissipated, lost, solution) = eigenvalues * step.tick.length, self._sums
            closed_form = self._problem.linear_integrator.dissipation(z)
            taken = (1 - replay.propagator**2) * self._convolution**2
            self._convolution *= replay.propagator
            for kick, wait, gain in zip(step.kicks, replay.waits, replay.gains, strict=False):
                rows, values = kick.rows, kick.values[:, replay.paths]
                self._convolution[rows] += gain[rows] * values
                lost[rows] += (1 - wait[rows] ** 2) * values**2
                taken[rows] += (wait[rows] ** 2 - gain[rows] ** 2) * values**2
            squares = self._convolution**2
            lhs += z * squares
            dissipated += taken - 2 * z * squares if closed_form is None else closed_form * squares
            solution += z * replay.state**2
            is_checked = index in self._energy_steps
            self._checked_start = (step.tick.start, before[:, -1:]) if is_checked else None
            yield step

    def see_energy(self, group: int, energy: Array) -> None:
        watched = energy.take(self._replay.paths, axis=1, mode="clip")
        self._rhs += next(self._lengths[group]) * watched
        if self._checked_start:
            self._check_energy(group, watched[:, -1], *self._checked_start)

    def misfit(self, terms: Array) -> float:
        """Against the run's terms (path, term, ι)."""
        lhs, dissipated, lost, solution = self._sums
        by_mode = np.array([lhs, self._convolution**2, dissipated, lost, solution])
        literal = np.einsum("ij,tjp->pti", self._regularity.mode_weights, by_mode)
        ours = np.delete(terms[self._replay.paths], 1, axis=1)
        sizes = abs(literal) + 1e-4 * abs(literal).sum(axis=1, keepdims=True)
        of_rhs = relative_misfit(terms[self._replay.paths, 1], self._rhs.T, abs(self._rhs.T))
        return max(self._replay.misfit, self._misfit, of_rhs, relative_misfit(ours, literal, sizes))

    def _check_energy(self, group: int, ours: Array, time: float, state: Array) -> None:
        """For the last watched path, from its state at the step's start."""
        operators, levels = self._replay.operators, self._problem.scheme.groups[group]
        g, weights = partial(operators.g, time, state), self._regularity.mode_weights
        expected, summed = operators.energy(g(0.0), levels, weights)
        size = expected + _CANCELLATION * summed
        if relative_misfit(ours, expected, size) > TOLERANCE / 100:
            blur = operators.energy(g(_NUDGE) - g(-_NUDGE), levels, weights)[0]
            size = size + (np.sqrt(expected * blur) + blur) * 10 / TOLERANCE
        self._misfit = max(self._misfit, relative_misfit(ours, expected, size))
