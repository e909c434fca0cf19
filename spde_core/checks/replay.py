"""Some paths of a real batch, checked step by step against the scheme as it is defined.

A stepper that takes B at the wrong time still makes a martingale, so the energy budget balances,
and nonlinear noise has no exact value. Only a second reading of the scheme can tell. It watches
the very run whose numbers are stored, and takes its own draws from NumPy's generator.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache, partial
from typing import cast

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array, Indices
from spde_core.conventions import normal_generator, rhs_stream
from spde_core.equation.fields.values import Motions, Values, of_paths
from spde_core.equation.linear.base import Kick
from spde_core.limits import kept_lengths
from spde_core.observers.literal_terms import LiteralTerms
from spde_core.observers.regularity import TERMS, Regularity
from spde_core.scheme.extra_draws import Batch, SchemeDraws
from spde_core.scheme.integrators.step_input import StepMotions
from spde_core.scheme.own_stepper import OwnStepper
from spde_core.scheme.problem import Problem, initial_states
from spde_core.scheme.stepper import Step
from spde_core.spaces.nodes import PlainQuadrature
from spde_core.usercode.repeats import unrepeatable_code

TOLERANCE = 1e-8
"""The largest relative misfit that counts as rounding."""
_NUDGE = 1e-13
"""A relative change of the state that stands for its rounding error."""
_CANCELLATION = 1e-4
"""Where a sum's terms cancel, this share of their size counts as the size of the sum."""
_NEAR_OVERFLOW = 1e100
"""Past this, the order of the operations may decide whether a power of a number overflows."""

Increments = Callable[[int, float], Array]
"""Gives Δβ as (draw, watched path), for a group whose step of the given length ends now."""


def watched_paths(paths: int) -> Indices:
    """Choose eight paths from all over a batch, one at each place in a vector register."""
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


def _is_repeatable(problem: Problem) -> bool:
    """Tell whether the effect of a nudge can be measured, which random numbers would drown."""
    return not unrepeatable_code(problem.scheme.integrator.label)


def _nudged_difference(function: Callable[[float], Array], unnudged: Array) -> Array:
    """Take a one-sided difference where a nudge leaves the domain of a formula, as of sqrt(u)."""
    above, below = (function(nudge) for nudge in (_NUDGE, -_NUDGE))
    return np.where(np.isnan(above), unnudged, above) - np.where(np.isnan(below), unnudged, below)


def _factors(problem: Problem, length: float) -> tuple[Array, Array, Array]:
    """Return the integrator's factors R, D and S for a step of this length."""
    integrator, factor = (
        problem.scheme.linear_integrator,
        partial(problem.linear.factor, length=length),
    )
    return (
        factor(integrator.propagator),
        factor(integrator.drift_factor),
        factor(integrator.noise_factor),
    )


class Replay:
    """Takes each step of a run again by the scheme's definition, and keeps the largest misfit.

    Each step starts from the stepper's own state, so that a sensitive equation cannot amplify
    rounding into an alarm.
    """

    def __init__(
        self, problem: Problem, start: Array, increments: Increments, draws: SchemeDraws
    ) -> None:
        self._problem = problem
        self._increments = increments
        self.paths = watched_paths(start.shape[1])
        self.misfit = 0.0
        if problem.nodes.are_used:
            self._nodes, slopes = problem.nodes.plain, problem.equation.slopes
            self.misfit = largest_misfit(
                *(
                    cast(PlainQuadrature, problem.spaces.on(space, self._nodes)).residual(slopes)
                    for space in problem.spaces.distinct
                ),
                *(
                    space.residual(problem.spaces.on(space, problem.nodes.quadrature))
                    for space in problem.spaces.distinct
                ),
            )
        self._stepper = (
            None if problem.scheme.is_linear else OwnStepper(problem, self._nodes, draws)
        )
        self.state = start.take(self.paths, axis=1)
        self.output = self.state
        """What errors and observables see of the `state`."""
        groups = len(problem.scheme.groups)
        self._index = 0
        """The merged node that the replay has reached."""
        self._taken = np.zeros(groups, dtype=np.intp)
        """The steps that each group has finished."""
        self._due = np.array([nodes[1] for nodes in problem.timeline.positions])
        """The merged node at which each group's open step ends."""
        self._brownian = np.zeros((problem.scheme.L, problem.scheme.motions, len(self.paths)))
        """Each Brownian motion at the end of its latest step."""
        self.motions = self._named_motions()
        self._at_start = [(0.0, self.state, self.motions)] * groups
        """The time, the state and the named motions with which each group's open step began."""
        self.propagator = self._one = problem.linear.factor(np.ones_like, 0.0)
        self._decay = np.array([self._one] * groups)
        """The product of the propagators since each group's open step began."""
        self.waits: list[Array] = []
        """That product, R(s, τ_{η−1}), for each kick of the latest step."""
        self.gains: list[Array] = []
        """The whole factor of each kick of the latest step."""
        self._factors = lru_cache(maxsize=kept_lengths(problem.linear.factor_size))(
            partial(_factors, problem)
        )

    def see(self, step: Step) -> None:
        """Compare the run's next step with the definition, and move on to the run's new state."""
        problem, self._index = self._problem, self._index + 1
        start, end = problem.timeline.times[self._index - 1 : self._index + 1].tolist()
        if self._index == 1:  # only now has the linear part taken the integrator's functions
            self.misfit = largest_misfit(self.misfit, problem.linear.residual(end))
        ending = np.flatnonzero(self._due == self._index).tolist()
        drawn = [self._increments(group, end - self._at_start[group][0]) for group in ending]
        for group, increments in zip(ending, drawn, strict=True):
            by_level = increments.reshape(-1, *self._brownian.shape[1:])
            self._brownian[problem.scheme.groups[group]] += by_level
        state, motions = step.state[:, self.paths], StepMotions(self.motions, self._named_motions())
        if self._stepper:
            # An implicit stage may have several solutions, and the run's is as good as any.
            guesses = [stage.state.take(self.paths, axis=1) for stage in step.solved]
            literal = partial(
                self._own_step, self._stepper.branch(), drawn[0], guesses, motions, start, end
            )
        else:
            self._find_factors(ending, start, end)
            wieners = list(map(self._wiener, ending, drawn))
            literal = partial(self._linear_step, ending, wieners, state, motions, start, end)
        self.output = step.output[:, self.paths]
        ours = state if step.processed is None else np.vstack([state, self.output])
        expected, size = literal(0.0)
        misfit = relative_misfit(ours, expected, size)
        if misfit > TOLERANCE / 100 and _is_repeatable(problem):
            # Where g jumps or has a root, as sqrt(|u|) does at 0, rounding in u is magnified.
            blur = _nudged_difference(lambda nudge: literal(nudge)[0], expected)
            size = size + abs(blur).max(axis=0) * 10 / TOLERANCE
            misfit = relative_misfit(ours, expected, size)
        self.misfit, self.state, self.motions = max(self.misfit, misfit), state, motions.end

        self._decay = problem.linear.times(self._decay, self.propagator)
        for group in ending:
            self._taken[group] += 1
            nodes = problem.timeline.positions[group]
            self._due[group] = nodes[min(self._taken[group] + 1, len(nodes) - 1)]
            self._at_start[group], self._decay[group] = (end, state, motions.end), self._one

    def _named_motions(self) -> Motions:
        """Return the present values of the Brownian motions that f and g name."""
        levels = self._problem.scheme.levels
        return {
            name: self._brownian[levels == name.level, name.motion]
            for name in self._problem.equation.motions
        }

    def _find_factors(self, ending: list[int], start: float, end: float) -> None:
        """Set the propagator of this step, and the factors of the kicks of the `ending` groups."""
        linear = self._problem.linear
        self.propagator, _, noise_factor = self._factors(end - start)
        self.waits = [self._decay[group].copy() for group in ending]
        if gain := self._problem.scheme.linear_integrator.whole_step_gain:
            self.gains = [linear.factor(gain, end - self._at_start[group][0]) for group in ending]
        else:
            self.gains = [linear.times(noise_factor, wait) for wait in self.waits]

    def _linear_step(
        self,
        ending: list[int],
        wieners: list[Array],
        after: Array,
        motions: StepMotions,
        start: float,
        end: float,
        nudge: float,
    ) -> tuple[Array, Array]:
        """Return the state after a linear integrator's step, and the size of its parts.

        An implicit drift is taken at the run's state `after` the step, which so has to solve its
        equation. The values of u at the nodes are changed by the share `nudge`.
        """
        problem, noise, length = self._problem, self._problem.noise, end - start
        parts = []  # each with its factor, and with the size of the terms that were summed to it
        if not problem.drift.is_zero:
            is_implicit = problem.scheme.integrator.has_implicit_drift
            time, state = (end, after) if is_implicit else (start, self.state)
            betas = motions.end if is_implicit else motions.start
            at_nodes = Values(self._nodes, time, problem.spaces, state, motions=betas).nudged(nudge)
            drift, summed = problem.drift.with_size(at_nodes)
            is_tamed = problem.scheme.integrator.tamed
            weight = length / (1 + length * problem.spaces.norms(drift)) if is_tamed else length
            parts.append((self._factors(length)[1], weight * drift, weight * summed))
        if problem.boundary_data:
            parts += self._parts_of_the_data(start, end)
        for group, gain, wiener in zip(ending, self.gains, wieners, strict=True):
            time, state, betas = self._at_start[group]
            frozen = noise.literal.freeze(time, state, nudge, betas)
            parts.append((gain, *noise.literal.kick(frozen, wiener)))
        total = problem.linear.apply(self.propagator, self.state)
        size = abs(total).max(axis=0)
        for factor, values, summed in parts:
            part = problem.linear.apply(factor, values)
            total += part
            size += abs(part).max(axis=0) + _CANCELLATION * abs(factor).max() * summed
        return total, size

    def _parts_of_the_data(self, start: float, end: float) -> list[tuple[Array, Array, Array]]:
        """Return what values and fluxes in t add, with its factors and the size of its summands."""
        problem, length, paths = self._problem, end - start, len(self.paths)
        spaces, integrator = problem.spaces, problem.scheme.linear_integrator
        before, after = (
            spaces.with_boundary_values(np.zeros((spaces.rows, 1)), time) for time in (start, end)
        )

        def source(state: Array) -> Array:
            data = np.zeros(state.shape)
            for space, block in zip(spaces.by_component, spaces.blocks, strict=True):
                data[block][space.liftings.moving_rows] = state[block][space.liftings.moving_rows]
            return length * problem.source_of_moving_data(data)

        between = before + integrator.share_of_the_end * (after - before)
        parts = [(self._factors(length)[1], after - before + source(between))]
        if integrator.slope_factor:
            factor = problem.linear.factor(integrator.slope_factor, length)
            parts.append((factor, source(after - before)))
        summed = abs(before).max(axis=0)
        return [(factor, np.repeat(change, paths, axis=1), summed) for factor, change in parts]

    def _own_step(
        self,
        before: OwnStepper,
        increments: Array,
        guesses: list[Array],
        motions: StepMotions,
        start: float,
        end: float,
        nudge: float,
    ) -> tuple[Array, Array]:
        """Return the state after a step of an integrator that is not linear, and its size.

        Any output follows the state's rows. Only the step without a nudge enters the
        integrator's history.
        """
        assert self._stepper
        stepper = before.branch() if nudge else self._stepper
        nudged = np.ascontiguousarray(self.state * (1 + nudge))
        taken = stepper.step(start, end - start, nudged, increments, motions, guesses)
        size = abs(taken.state) + _CANCELLATION * abs(self.state)
        if taken.processed is None:
            return taken.state, size.max(axis=0)
        size = np.fmax(size, abs(taken.processed))
        return np.vstack([taken.state, taken.processed]), size.max(axis=0)

    def _wiener(self, group: int, increments: Array) -> Array:
        """Return √q·Δβ for every draw, which is 0 outside this group."""
        draws, variances = (
            self._problem.scheme.draws_of_groups[group],
            self._problem.noise.draw_variances,
        )
        wiener = np.zeros((len(variances), len(self.paths)))
        wiener[draws] = np.sqrt(variances[draws, None]) * increments
        return wiener


def seeded_replay(problem: Problem, seed: np.random.SeedSequence, paths: int) -> Replay:
    """Return a replay of the batch that this seed gives, with draws from NumPy's generator."""
    generator, watched = normal_generator(seed), watched_paths(paths)

    def increments(group: int, length: float) -> Array:
        draws = generator.standard_normal((len(problem.scheme.draws_of_groups[group]), paths))
        return math.sqrt(length) * draws[:, watched]

    draws = SchemeDraws.alone(problem, Batch(seed, paths, watched, is_plain=True))
    return Replay(problem, initial_states([problem], seed, paths)[0], increments, draws)


class TermsReplay:
    """Replays a run, and sums the regularity terms of the watched paths afresh.

    The integrand of RHS is the run's own, and is checked at a few of the steps.
    """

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
        self._lengths = [iter(np.diff(timeline.times[nodes])) for nodes in timeline.positions]
        self._checked_start: tuple[float, Array, Motions] | None = None

    def watch(self, steps: Iterable[Step]) -> Iterator[Step]:
        """Pass the run's steps on, and replay each of them."""
        replay = self._replay
        for index, step in enumerate(steps):
            start = (
                step.merged.start,
                replay.state[:, -1:],
                of_paths(replay.motions, slice(-1, None)),
            )
            replay.see(step)
            kicks = (
                (Kick(kick.rows, kick.values[:, replay.paths], gain), wait)
                for kick, wait, gain in zip(step.kicks, replay.waits, replay.gains, strict=False)
            )
            seen = step.merged.length, replay.propagator, list(kicks), replay.state
            is_checked = index in self._energy_steps
            self._checked_start = start if is_checked else None
            yield step
            self._terms.see(*seen)  # once the step's energies are known

    def see_energy(self, group: int, probes: Sequence[Array]) -> None:
        """Add the run's integrand of RHS for a group's step. `probes` has one or more samples."""
        watched, *others = (probe.take(self._replay.paths, axis=1, mode="clip") for probe in probes)
        if self._higher:
            self._higher.see_energies(group, [watched, *others])
        self._rhs += next(self._lengths[group]) * watched
        problem, levels = self._problem, self._problem.scheme.draws_of_groups[group]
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
        variances = self._problem.noise.draw_variances
        wiener = np.zeros((len(variances), 1))
        wiener[levels, 0] = np.sqrt(variances[levels]) * draws
        image, size = self._problem.noise.literal.kick(frozen, wiener)
        return self._regularity.norms.squares(image)[:, 0], size.item() ** 2

    def misfit(self, terms: Array) -> float:
        """Return the largest misfit of the steps, and of the run's terms (path, term, ι)."""
        watched, rhs = terms[self._replay.paths], TERMS.index("rhs")
        of_rhs = relative_misfit(watched[:, rhs].T, self._rhs, abs(self._rhs))
        ours = np.delete(watched, rhs, axis=1)
        literal = np.delete(self._terms.terms(self._rhs), rhs, axis=1)
        # A small share of the budget carries the rounding of the larger ones.
        sizes, shares = abs(literal), slice(len(TERMS) - 1)
        sizes[:, shares] += 1e-4 * sizes[:, shares].sum(axis=1, keepdims=True)
        of_others = relative_misfit(ours.T, literal.T, sizes.T)
        return max(self._replay.misfit, self._misfit, of_rhs, of_others)

    def _check_energy(
        self,
        energy_of: Callable[[Array], tuple[Array, float]],
        ours: Array,
        time: float,
        state: Array,
        motions: Motions,
    ) -> None:
        """Check the last watched path's integrand of RHS, from its state at the step's start."""
        g = partial(self._problem.noise.literal.freeze, time, state, motions=motions)
        expected, summed = energy_of(g(0.0))
        size = expected + _CANCELLATION * summed * self._regularity.norms.largest
        misfit_at = partial(relative_misfit, ours[:, None], expected[:, None])
        if misfit_at(size[:, None]) > TOLERANCE / 100 and _is_repeatable(self._problem):
            blur = energy_of(_nudged_difference(g, g(0.0)))[0]
            size = size + (np.sqrt(expected * blur) + blur) * 10 / TOLERANCE
        self._misfit = max(self._misfit, misfit_at(size[:, None]))
