"""The two sides of the estimate and the energy budget, path by path."""

from collections.abc import Iterable

import numpy as np

from spde_core import kernels
from spde_core.arrays import Array
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import Step, advance
from spde_core.scheme.timeline import Waiting

TERMS = ("lhs", "rhs", "terminal", "dissipation", "waiting", "solution_lhs")
"""In the mean, rhs = 2·lhs + terminal + dissipation + waiting. The last is lhs with X for Y."""


def spent(terms: Array) -> Array:
    """The budget's sum for terms (path, term), whose mean is that of RHS."""
    lhs, _, terminal, dissipation, waiting, _ = terms.T
    return np.asarray(2 * lhs + terminal + dissipation + waiting)


class Regularity:
    def __init__(self, problem: Problem, iotas: Array) -> None:
        self._eigenvalues, self.iotas = problem.eigenvalues, iotas
        self.mode_weights = problem.mode_weights(iotas)
        self.energies = problem.noise.energies(self.mode_weights)

    def measure(self, steps: Iterable[Step], paths: int) -> Array:
        """The terms as (path, term, ι). Sums are kept by mode, so they serve every ι.

        A path that has failed has terms that are not finite.
        """
        loops, eigenvalues = kernels.active(), self._eigenvalues
        convolution = np.zeros((len(eigenvalues), paths))
        sums = np.zeros((3, *convolution.shape))
        lost = np.zeros_like(convolution)
        rhs = np.zeros((len(self.mode_weights), paths))
        # Not the stepper's factors: if it applies wrong ones, the budget must not balance.
        waiting = Waiting(eigenvalues)
        with np.errstate(all="ignore"):
            for tick, frozen, kicks, resolvent, state in steps:
                energies = self.energies(frozen, [span.group for span in tick.starting])
                for span, energy in zip(tick.starting, energies, strict=True):
                    rhs += span.length * energy
                for (rows, values, _), wait in zip(kicks, waiting.advance(tick), strict=True):
                    if wait is not None:
                        part = lost[rows]
                        loops.add_squares(part, values, -np.expm1(-2 * wait[rows]))
                        if not isinstance(rows, slice):
                            lost[rows] = part
                advance(convolution, kicks, resolvent)
                loops.add_time_sums(sums, convolution, state, tick.length)
            by_iota = [
                [
                    (weights * eigenvalues) @ sums[0],
                    own_rhs,
                    weights @ convolution**2,
                    (weights * eigenvalues**2) @ sums[1],
                    weights @ lost,
                    (weights * eigenvalues) @ sums[2],
                ]
                for weights, own_rhs in zip(self.mode_weights, rhs, strict=True)
            ]
        return np.array(by_iota).T
