"""The two sides of the maximal regularity estimate LHS ≤ C·RHS, and the energy budget, by path.

Y is the stochastic convolution: the solution with the same kicks, from 0 and with no drift.
The norms are ‖x‖²_ι = Σ λ_j^{2ι} x_j². A path has these terms:

    lhs           Σ Δτ_η ‖Y(τ_η)‖² in the norm of ι + 1/2, over the merged steps
    rhs           Σ (t − s)·Σ q_ℓ ‖P B(s, X(s)) φ_ℓ‖²_ι, over the steps (s, t] of all groups
    terminal      ‖Y(T)‖²_ι
    dissipation   what the integrator takes from ‖Y‖²_ι beyond 2·lhs
    waiting       Σ (1 − R(s, τ_{η−1})²)·‖v‖²_ι, which the kicks lose while they wait
    solution_lhs  lhs with the solution X in place of Y
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from spde_core.arrays import Array, Rows, aligned_array
from spde_core.conventions import rhs_stream
from spde_core.equation.linear.base import Kick, Modes
from spde_core.equation.noise.energies import Energies, exact_energies, sampled_energies
from spde_core.equation.noise.operator import Frozen
from spde_core.kernels import fastest
from spde_core.kernels.row_updates import add_multiple, add_squares, add_time_sums
from spde_core.observers.higher_moments import Higher, HigherTerms
from spde_core.observers.literal_terms import LiteralTerms
from spde_core.scheme.problem import Problem
from spde_core.scheme.requirements import require_theorem
from spde_core.scheme.step_factors import StepFactors
from spde_core.scheme.stepper import Step
from spde_core.scheme.timeline import Repeatable

TERMS = ("lhs", "rhs", "terminal", "dissipation", "waiting", "solution_lhs")
"""In the mean, rhs = 2·lhs + terminal + dissipation + waiting."""


def spent(terms: Array) -> Array:
    """Return the budget's sum for terms (path, term). Its mean is that of RHS."""
    lhs, _, terminal, dissipation, waiting, _ = terms.T
    return np.asarray(2 * lhs + terminal + dissipation + waiting)


class Losses(NamedTuple):
    """What one step adds to the dissipation, as factors per mode."""

    of_state: Array
    """The factor of Y_j(τ_η)²."""
    on_entry: list[Array] | None
    """The factor of v_j² for each kick, or None where `of_state` covers it."""


def losses(problem: Problem) -> Iterator[Losses]:
    """Yield what each step dissipates.

    In the mean, the next step takes (1 − R²)·Y² from Y, and of a kick's v² only gain²·v² enters.
    Dissipation is what these two lose, apart from 2·lhs and from the loss while waiting.
    """
    dissipation, later_steps = problem.scheme.linear_integrator.dissipation, problem.factors()
    step: StepFactors | None = next(later_steps)
    while step:
        following, z = next(later_steps, None), problem.linear.eigenvalues * step.merged.length
        if (closed_form := dissipation(z)) is not None:
            yield Losses(closed_form, None)
        else:
            taken = cast(Array, following.decay.loss()) if following else 0
            on_entry = [
                1 - (0 if lost is None else lost) - gain**2 for _, gain, lost in step.entries
            ]
            yield Losses(taken - 2 * z, on_entry)
        step = following


class Regularity:
    """Measures the terms of the estimate for some values of ι."""

    def __init__(self, problem: Problem, iotas: Array, higher: Higher | None = None) -> None:
        require_theorem(problem)
        problem.linear.require_theorem()  # bounds may miss a narrow well of a potential
        self.higher = higher or Higher()
        self.iotas, self.norms = iotas, problem.linear.norms(iotas)
        self._losses = Repeatable(lambda: losses(problem), problem.factors.keep)
        self._problem = problem

    @cached_property
    def mode_weights(self) -> Array:
        return self._problem.linear.norm_weights(self.iotas)

    def higher_terms(self, paths: int) -> HigherTerms | None:
        """Return empty sums of the higher terms, if any were asked for."""
        if not any(self.higher):
            return None
        samples = self.higher.probes(self._problem.conventions.samples_rhs)
        return HigherTerms(self.higher, samples, len(self.iotas), paths)

    @cached_property
    def _exact_energies(self) -> Energies:
        return exact_energies(self._problem.noise, self.mode_weights)

    def _energies_for(self, paths: int, seed: np.random.SeedSequence) -> list[Energies]:
        """Return the integrand of RHS for a batch: the exact one, or independent samples of it."""
        if not self._problem.conventions.samples_rhs:
            return [self._exact_energies]
        streams = (rhs_stream(seed, sample) for sample in range(self.higher.probes(True)))
        noise = self._problem.noise
        return [sampled_energies(noise, self.norms, stream, paths) for stream in streams]

    def measure(
        self,
        stepping: Iterable[Step],
        paths: int,
        seed: np.random.SeedSequence,
        see_energy: Callable[[int, Sequence[Array]], None] | None = None,
    ) -> Array:
        """Return `TERMS`, and then any higher ones, as (path, term, ι).

        The steps must be taken `with_energies`, and `seed` is the batch's own. A path that has
        failed has terms that are not finite. `see_energy` is shown each group and its samples of
        the integrand of RHS, as the group starts a step.
        """
        integrands, rhs = self._energies_for(paths, seed), np.zeros((len(self.iotas), paths))
        higher, add = self.higher_terms(paths), fastest(add_multiple)

        def adding_to_rhs() -> Iterator[Step]:
            for step in stepping:
                frozen, groups = cast(Frozen, step.frozen), cast(StepFactors, step.factors).starting
                energies = [integrand(frozen, groups) for integrand in integrands]
                for span, *samples in zip(step.merged.starting, *energies, strict=True):
                    add(rhs, samples[0], span.length)
                    if higher:
                        higher.see_energies(span.group, samples)
                    if see_energy:
                        see_energy(span.group, samples)
                yield step

        measure = self._by_mode if self._problem.linear.modes else self._by_norms
        with np.errstate(all="ignore"):
            return measure(adding_to_rhs(), rhs, higher)

    def _by_norms(self, stepping: Iterable[Step], rhs: Array, higher: HigherTerms | None) -> Array:
        """Take the terms from their definitions, where the modes of A are not at hand."""
        linear = self._problem.linear
        terms = LiteralTerms(self._problem, self.norms, rhs.shape[1], higher)
        one, waits = linear.factor(np.ones_like, 0.0), dict[int, Array]()
        for merged, state, factors, _, kicks, *_ in stepping:
            assert factors is not None
            waits |= dict.fromkeys(factors.starting, one)
            ended = [waits.pop(span.group) for span in merged.ending]
            terms.see(merged.length, factors.propagator, zip(kicks, ended, strict=True), state)
            waits = {group: linear.times(wait, factors.propagator) for group, wait in waits.items()}
        return terms.terms(rhs)

    def _by_mode(self, stepping: Iterable[Step], rhs: Array, higher: HigherTerms | None) -> Array:
        """Sum the terms mode by mode, so that one sum serves every ι."""
        linear, in_modes, _ = cast(Modes, self._problem.linear.modes)
        eigenvalues = linear.eigenvalues
        convolution = aligned_array(len(eigenvalues), rhs.shape[1])
        sums = aligned_array(3, *convolution.shape)
        of_lhs, dissipated, of_solution = sums
        lost = aligned_array(*convolution.shape)
        for (merged, state, factors, _, kicks, *_), loss in zip(
            stepping, self._losses(), strict=True
        ):
            assert factors is not None
            if linear is not self._problem.linear:
                kicks = [
                    Kick(slice(None), in_modes(kick.on_all(len(state))), kick.gain)
                    for kick in kicks
                ]
                state = in_modes(state)
            # Not from the kicks' gains: wrong ones must make the budget fail.
            for index, ((rows, values, _), entry) in enumerate(
                zip(kicks, factors.entries, strict=True)
            ):
                if entry.lost is not None:
                    _add_squares(lost, rows, values, entry.lost)
                if loss.on_entry:
                    _add_squares(dissipated, rows, values, loss.on_entry[index])
            linear.advance(convolution, factors.propagator, kicks)
            fastest(add_time_sums)(sums, convolution, state, merged.length, loss.of_state)
            if higher:
                squares = convolution * convolution
                weak = np.array([weights @ squares for weights in self.mode_weights])
                strong = np.array(
                    [(weights * eigenvalues) @ squares for weights in self.mode_weights]
                )
                higher.see(merged.length, weak, strong)
        by_iota = [
            [
                (weights * eigenvalues) @ of_lhs,
                rhs_of_iota,
                weights @ convolution**2,
                weights @ dissipated,
                weights @ lost,
                (weights * eigenvalues) @ of_solution,
            ]
            for weights, rhs_of_iota in zip(self.mode_weights, rhs, strict=True)
        ]
        terms = np.array(by_iota).T
        return np.hstack([terms, higher.terms()]) if higher else terms


def _add_squares(total: Array, rows: Rows, values: Array, factors: Array) -> None:
    if len(values) == len(total):
        fastest(add_squares)(total, values, factors)
        return
    part = total[rows]
    fastest(add_squares)(part, values, factors[rows])
    if not isinstance(rows, slice):
        total[rows] = part
