"""Some paths of a real batch, checked step by step against the scheme as it is defined.

A stepper that takes B at the wrong time still makes a martingale, so the energy budget balances,
and nonlinear noise has no exact value. Only a second reading of the scheme can tell. It watches
the very run whose numbers are stored, and takes its own draws from NumPy's generator.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array, Indices
from spde_core.conventions import normal_generator, rhs_stream
from spde_core.equation.fields.values import Values
from spde_core.equation.linear.base import Kick
from spde_core.limits import kept_lengths
from spde_core.observers.literal_terms import LiteralTerms
from spde_core.observers.regularity import TERMS, Regularity
from spde_core.scheme.own_stepper import OwnStepper
from spde_core.scheme.problem import Problem, initial_states
from spde_core.scheme.stepper import Step

TOLERANCE = 1e-8
_NUDGE = 1e-13
_CANCELLATION = 1e-4
_NEAR_OVERFLOW = 1e100
"""Past this, the order of the operations may decide whether a power of a number overflows."""

Increments = Callable[[int, float], Array]
"""For a group whose step of that length ends now: Δβ as (draw of the group, watched path)."""


def watched_paths(paths: int) -> Indices:
    """From all over the batch, and from every place in a vector register."""
    if paths == 1:
        return np.zeros(1, dtype=np.intp)
    return np.arange(8) + 8 * np.linspace(0, paths // 8 - 1, 8).astype(np.intp)


def relative_misfit(ours: Array, literal: Array, size: Array | float) -> float:
    """Return the largest difference as a share of `size`. The last axis is that of the paths.

    A value that is not finite gives an infinite misfit, unless its path has failed on both sides.
    """
    with np.errstate(all="ignore"):
        misfits = abs(ours - literal) / (size + 1e-290)
    is_finite = np.isfinite(misfits)
    if not is_finite.all():
        ours, literal, size = np.broadcast_arrays(ours, literal, size)
        has_failed = _failed_paths(ours) & (_failed_paths(literal) | _failed_paths(size))
        if not (is_finite | has_failed).all():
            return math.inf
    return float(misfits[is_finite].max(initial=0))


def largest_misfit(*misfits: float) -> float:
    """Count NaN as an infinite misfit, which Python's `max` would pass over."""
    return max(math.inf if math.isnan(misfit) else misfit for misfit in misfits)


def _failed_paths(values: Array) -> NDArray[np.bool_]:
    is_sound = abs(values) < _NEAR_OVERFLOW
    return np.asarray(~is_sound.reshape(-1, values.shape[-1]).all(axis=0))


def _nudged_difference(function: Callable[[float], Array], unnudged: Array) -> Array:
    """Take a one-sided difference where a nudge leaves the domain of a formula, as of sqrt(u)."""
    above, below = (function(nudge) for nudge in (_NUDGE, -_NUDGE))
    return np.where(np.isnan(above), unnudged, above) - np.where(np.isnan(below), unnudged, below)


def _factors(problem: Problem, length: float) -> tuple[Array, Array, Array]:
    """R, D and S."""
    own, factor = problem.scheme.linear_integrator, partial(problem.linear.factor, length=length)
    return factor(own.propagator), factor(own.drift_factor), factor(own.noise_factor)


class Replay:
    """Each step starts from the stepper's own state, so that a sensitive equation cannot amplify
    rounding into an alarm."""

    def __init__(self, problem: Problem, start: Array, increments: Increments) -> None:
        self._problem = problem
        self._increments = increments
        self.paths = watched_paths(start.shape[1])
        self.misfit = largest_misfit(problem.linear.residual(problem.timeline.times.item(1)))
        if problem.nodes.are_used:
            self._nodes = problem.nodes.plain
            self.misfit = largest_misfit(
                self.misfit,
                self._nodes.residual(problem.equation.slopes),
                problem.space.residual(problem.nodes.quadrature),
            )
        self._stepper = None if problem.scheme.is_linear else OwnStepper(problem, self._nodes)
        self.state = start.take(self.paths, axis=1)
        groups = len(problem.scheme.groups)
        self._index = 0
        self._taken = np.zeros(groups, dtype=np.intp)
        self._due = np.array([nodes[1] for nodes in problem.timeline.positions])
        self._at_start = [(0.0, self.state)] * groups
        self.propagator = self._one = problem.linear.factor(np.ones_like, 0.0)
        self._decay = np.array([self._one] * groups)
        self.waits: list[Array] = []
        """R(s, τ_{η−1}) for the kicks of the latest step."""
        self.gains: list[Array] = []
        self._factors = lru_cache(maxsize=kept_lengths(problem.linear.factor_size))(
            partial(_factors, problem)
        )

    def see(self, step: Step) -> None:
        problem, self._index = self._problem, self._index + 1
        start, end = problem.timeline.times[self._index - 1 : self._index + 1].tolist()
        ending = np.flatnonzero(self._due == self._index).tolist()
        drawn = [self._increments(group, end - self._at_start[group][0]) for group in ending]
        state = step.state[:, self.paths]
        if self._stepper:
            # An implicit stage may have several solutions, and the run's is as good as any.
            guesses = [own.state.take(self.paths, axis=1) for own in step.solved]
            literal = partial(self._own_step, self._stepper.branch(), drawn[0], guesses, start, end)
        else:
            self._find_factors(ending, start, end)
            wieners = list(map(self._wiener, ending, drawn))
            literal = partial(self._linear_step, ending, wieners, state, start, end)
        expected, size = literal(0.0)
        if (misfit := relative_misfit(state, expected, size)) > TOLERANCE / 100:
            # Where g jumps or has a root, as sqrt(|u|) does at 0, rounding in u is magnified.
            blur = _nudged_difference(lambda nudge: literal(nudge)[0], expected)
            size = size + abs(blur).max(axis=0) * 10 / TOLERANCE
            misfit = relative_misfit(state, expected, size)
        self.misfit, self.state = max(self.misfit, misfit), state

        self._decay = problem.linear.times(self._decay, self.propagator)
        for group in ending:
            self._taken[group] += 1
            nodes = problem.timeline.positions[group]
            self._due[group] = nodes[min(self._taken[group] + 1, len(nodes) - 1)]
            self._at_start[group], self._decay[group] = (end, state), self._one

    def _find_factors(self, ending: list[int], start: float, end: float) -> None:
        linear, whole = self._problem.linear, self._problem.scheme.linear_integrator.whole_step_gain
        self.propagator, _, on_entry = self._factors(end - start)
        self.waits = [self._decay[group].copy() for group in ending]
        self.gains = [
            linear.factor(whole, end - self._at_start[group][0])
            if whole
            else linear.times(on_entry, wait)
            for group, wait in zip(ending, self.waits, strict=True)
        ]

    def _linear_step(
        self,
        ending: list[int],
        wieners: list[Array],
        after: Array,
        start: float,
        end: float,
        nudge: float,
    ) -> tuple[Array, Array]:
        """The state after the step, and the size of its parts. An implicit drift is taken at the
        run's state `after` it, which so has to solve its equation."""
        problem, noise, parts, length = self._problem, self._problem.noise, [], end - start
        if not problem.drift.is_zero:
            is_implicit = problem.scheme.integrator.has_implicit_drift
            time, state = (end, after) if is_implicit else (start, self.state)
            at_nodes = Values(self._nodes, time, problem.spaces, state).nudged(nudge)
            drift, summed = problem.drift.with_size(at_nodes)
            is_tamed = problem.scheme.integrator.tamed
            weight = length / (1 + length * problem.spaces.norms(drift)) if is_tamed else length
            parts.append((self._factors(length)[1], weight * drift, weight * summed))
        for group, gain, wiener in zip(ending, self.gains, wieners, strict=True):
            frozen = noise.literal.freeze(*self._at_start[group], nudge)
            parts.append((gain, *noise.literal.kick(frozen, wiener)))
        total = problem.linear.apply(self.propagator, self.state)
        size = abs(total).max(axis=0)
        for factor, values, summed in parts:
            total += (part := problem.linear.apply(factor, values))
            size += abs(part).max(axis=0) + _CANCELLATION * abs(factor).max() * summed
        return total, size

    def _own_step(
        self,
        before: OwnStepper,
        increments: Array,
        guesses: list[Array],
        start: float,
        end: float,
        nudge: float,
    ) -> tuple[Array, Array]:
        """Only the step without a nudge enters the history."""
        assert self._stepper
        stepper, state = before.branch() if nudge else self._stepper, self.state * (1 + nudge)
        state = stepper.step(
            start, end - start, np.ascontiguousarray(state), increments, guesses
        ).state
        return state, (abs(state) + _CANCELLATION * abs(self.state)).max(axis=0)

    def _wiener(self, group: int, increments: Array) -> Array:
        draws, variances = self._problem.scheme.draws[group], self._problem.noise.draw_variances
        wiener = np.zeros((len(variances), len(self.paths)))
        wiener[draws] = np.sqrt(variances[draws, None]) * increments
        return wiener


def seeded_replay(problem: Problem, seed: np.random.SeedSequence, paths: int) -> Replay:
    generator, watched = normal_generator(seed), watched_paths(paths)

    def increments(group: int, length: float) -> Array:
        draws = generator.standard_normal((len(problem.scheme.draws[group]), paths))
        return math.sqrt(length) * draws[:, watched]

    return Replay(problem, initial_states([problem], seed, paths)[0], increments)


class TermsReplay:
    """The regularity terms of the same paths. The integrand of RHS is the run's own, and is
    checked at a few of the steps."""

    def __init__(
        self, problem: Problem, regularity: Regularity, seed: np.random.SeedSequence, paths: int
    ) -> None:
        replay = seeded_replay(problem, seed, paths)
        self._probes, self._paths = normal_generator(rhs_stream(seed)), paths
        self._problem, self._regularity, self._replay = problem, regularity, replay
        self._higher = regularity.higher_terms(len(replay.paths))
        self._terms = LiteralTerms(problem, regularity.norms, len(replay.paths), self._higher)
        self._energy_steps = {0, problem.timeline.steps // 2, problem.timeline.steps - 1}
        self._misfit, timeline = 0.0, problem.timeline
        self._rhs = np.zeros((len(regularity.iotas), len(replay.paths)))
        self._lengths = [iter(np.diff(timeline.times[own])) for own in timeline.positions]
        self._checked_start: tuple[float, Array] | None = None

    def watch(self, steps: Iterable[Step]) -> Iterator[Step]:
        replay = self._replay
        for index, step in enumerate(steps):
            before = replay.state
            replay.see(step)
            kicks = (
                (Kick(own.rows, own.values[:, replay.paths], gain), wait)
                for own, wait, gain in zip(step.kicks, replay.waits, replay.gains, strict=False)
            )
            seen = step.merged.length, replay.propagator, list(kicks), replay.state
            is_checked = index in self._energy_steps
            self._checked_start = (step.merged.start, before[:, -1:]) if is_checked else None
            yield step
            self._terms.see(*seen)  # once the step's energies are known

    def see_energy(self, group: int, probes: Sequence[Array]) -> None:
        watched, *others = (own.take(self._replay.paths, axis=1, mode="clip") for own in probes)
        if self._higher:
            self._higher.see_energies(group, [watched, *others])
        self._rhs += next(self._lengths[group]) * watched
        problem, levels = self._problem, self._problem.scheme.draws[group]
        energy_of = partial(self._exact_energy, levels)
        if problem.conventions.samples_rhs:
            draws = self._probes.standard_normal((len(levels), self._paths))
            energy_of = partial(self._probed_energy, levels, draws[:, self._replay.paths[-1]])
        if self._checked_start:
            self._check_energy(energy_of, watched[:, -1], *self._checked_start)

    def _exact_energy(self, levels: Indices, frozen: Array) -> tuple[Array, float]:
        by_mode, size = self._problem.noise.literal.energy(frozen, levels)
        return self._regularity.mode_weights @ by_mode, size

    def _probed_energy(self, levels: Indices, draws: Array, frozen: Array) -> tuple[Array, float]:
        wiener = np.zeros((len(variances := self._problem.noise.draw_variances), 1))
        wiener[levels, 0] = np.sqrt(variances[levels]) * draws
        image, size = self._problem.noise.literal.kick(frozen, wiener)
        return self._regularity.norms.squares(image)[:, 0], size.item() ** 2

    def misfit(self, terms: Array) -> float:
        """Against the run's terms (path, term, ι)."""
        literal, ours = (
            np.delete(own, 1, axis=1)
            for own in (self._terms.terms(self._rhs), terms[self._replay.paths])
        )
        sizes, shares = abs(literal), slice(len(TERMS) - 1)
        sizes[:, shares] += 1e-4 * sizes[:, shares].sum(axis=1, keepdims=True)
        of_rhs = relative_misfit(terms[self._replay.paths, 1].T, self._rhs, abs(self._rhs))
        of_others = relative_misfit(ours.T, literal.T, sizes.T)
        return max(self._replay.misfit, self._misfit, of_rhs, of_others)

    def _check_energy(
        self,
        energy_of: Callable[[Array], tuple[Array, float]],
        ours: Array,
        time: float,
        state: Array,
    ) -> None:
        """For the last watched path, from its state at the step's start."""
        g = partial(self._problem.noise.literal.freeze, time, state)
        expected, summed = energy_of(g(0.0))
        size = expected + _CANCELLATION * summed * self._regularity.norms.largest
        misfit_at = partial(relative_misfit, ours[:, None], expected[:, None])
        if misfit_at(size[:, None]) > TOLERANCE / 100:
            blur = energy_of(_nudged_difference(g, g(0.0)))[0]
            size = size + (np.sqrt(expected * blur) + blur) * 10 / TOLERANCE
        self._misfit = max(self._misfit, misfit_at(size[:, None]))
