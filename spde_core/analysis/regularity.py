"""The two sides of the estimate and the energy budget, path by path."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from spde_core import kernels
from spde_core.arrays import Array, Rows, aligned_array
from spde_core.model.energy import Energies
from spde_core.model.noise import Noise
from spde_core.scheme.brownian import Increments
from spde_core.scheme.moves import Move
from spde_core.scheme.problem import Problem
from spde_core.scheme.repeatable import Repeatable
from spde_core.scheme.stepper import Step, advance, steps

TERMS = ("lhs", "rhs", "terminal", "dissipation", "waiting", "solution_lhs")
"""In the mean, rhs = 2·lhs + terminal + dissipation + waiting. The last is lhs with X for Y."""


def spent(terms: Array) -> Array:
    """The budget's sum for terms (path, term), whose mean is that of RHS."""
    lhs, _, terminal, dissipation, waiting, _ = terms.T
    return np.asarray(2 * lhs + terminal + dissipation + waiting)


class Losses(NamedTuple):
    """What one step adds to the dissipation, as factors per mode."""

    of_state: Array
    """Of Y_j(τ_η)²."""
    on_entry: list[Array] | None
    """Of v_j², for each kick. None where `of_state` covers it."""


def losses(problem: Problem) -> Iterator[Losses]:
    """In the mean, the next step takes (1 − R²)·Y² from Y, and a kick loses on entry what its gain
    leaves of it after the wait. Dissipation is what remains of these beside 2·LHS."""
    integrator, moves = problem.linear_integrator, problem.moves()
    move: Move | None = next(moves)
    while move:
        following, z = next(moves, None), move.factors.z
        if (closed_form := integrator.dissipation(z)) is not None:
            yield Losses(closed_form, None)
        else:
            taken = -np.expm1(2 * following.factors.decay.log) if following else 0
            kept = [1 if entry.lost is None else 1 - entry.lost for entry in move.entries]
            gains = (entry.gain for entry in move.entries)
            yield Losses(
                taken - 2 * z, [left - gain**2 for left, gain in zip(kept, gains, strict=True)]
            )
        move = following


class Regularity:
    def __init__(self, problem: Problem, iotas: Array) -> None:
        self._eigenvalues, self.iotas = problem.eigenvalues, iotas
        self._losses = Repeatable(lambda: losses(problem), problem.keeps_moves)
        self.mode_weights = problem.mode_weights(iotas)
        self._problem, self._energies = problem, dict[Noise, Energies]()

    def steps(self, increments: Increments, paths: int) -> Iterator[Step]:
        """Those that `measure` takes."""
        return steps(self._problem, increments, paths, with_energies=True)

    def _energies_for(self, paths: int) -> Energies:
        noise = self._problem.operators(paths, with_energies=True).noise
        if noise not in self._energies:
            self._energies[noise] = noise.energies(self.mode_weights)
        return self._energies[noise]

    def measure(
        self,
        stepping: Iterable[Step],
        paths: int,
        see_energy: Callable[[int, Array], None] | None = None,
    ) -> Array:
        """The terms as (path, term, ι). Sums are kept by mode, so they serve every ι.

        A path that has failed has terms that are not finite. `see_energy` is shown each group
        and its integrand of RHS, as the group starts a step.
        """
        loops, eigenvalues = kernels.active(), self._eigenvalues
        energies_of = self._energies_for(paths)
        convolution = aligned_array(len(eigenvalues), paths)
        sums = aligned_array(3, *convolution.shape)
        lost = aligned_array(*convolution.shape)
        rhs = np.zeros((len(self.mode_weights), paths))
        with np.errstate(all="ignore"):
            for (tick, state, move, frozen, kicks), loss in zip(
                stepping, self._losses(), strict=True
            ):
                assert move is not None
                energies = energies_of(frozen, move.starting)
                for span, energy in zip(tick.starting, energies, strict=True):
                    loops.add_multiple(rhs, energy, span.length)
                    if see_energy:
                        see_energy(span.group, energy)
                # Not from the kicks' gains: wrong ones must make the budget fail.
                for index, ((rows, values, _), entry) in enumerate(
                    zip(kicks, move.entries, strict=True)
                ):
                    if entry.lost is not None:
                        _add_squares(lost, rows, values, entry.lost)
                    if loss.on_entry:
                        _add_squares(sums[1], rows, values, loss.on_entry[index])
                advance(convolution, move.factors.propagator, kicks)
                loops.add_time_sums(sums, convolution, state, tick.length, loss.of_state)
            by_iota = [
                [
                    (weights * eigenvalues) @ sums[0],
                    own_rhs,
                    weights @ convolution**2,
                    weights @ sums[1],
                    weights @ lost,
                    (weights * eigenvalues) @ sums[2],
                ]
                for weights, own_rhs in zip(self.mode_weights, rhs, strict=True)
            ]
        return np.array(by_iota).T


def _add_squares(total: Array, rows: Rows, values: Array, factors: Array) -> None:
    if len(values) == len(total):
        kernels.active().add_squares(total, values, factors)
        return
    part = total[rows]
    kernels.active().add_squares(part, values, factors[rows])
    if not isinstance(rows, slice):
        total[rows] = part
