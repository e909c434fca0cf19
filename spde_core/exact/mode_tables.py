"""For additive noise: the factors of some modes at all merged steps, as tables (step, mode)."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array, Indices, Rows, places_in
from spde_core.equation.linear.per_mode import Decay
from spde_core.exact.time_integrals import InTime
from spde_core.scheme.problem import Problem

_ENTRIES = 2**16


class Channel(NamedTuple):
    """Noise that reaches every mode on one group's grid. The group −1 is the initial value."""

    group: int
    variances: Array


class TrueModes(NamedTuple):
    """The equation's own eigenvalue, variance and initial value for each row of a state."""

    eigenvalues: Array
    variances: Array
    initial: Array

    @classmethod
    def of(cls, problem: Problem) -> "TrueModes":
        equation, size = problem.equation, problem.space.size
        return cls(
            equation.operator.eigenvalues(size),
            equation.noise.variances(size) if equation.noise.is_diagonal else np.ones(size.count),
            equation.initial.coefficients(size),
        )


def mode_tables(problem: Problem, channel: Channel | None = None) -> Iterator["ModeTables"]:
    """Yield the tables of all modes, so few at a time that they stay in the cache."""
    size, true = problem.space.rows, TrueModes.of(problem)
    chunks = min(size, 1 + size * problem.timeline.steps // _ENTRIES)
    return (
        ModeTables(problem, true, some, channel) for some in np.array_split(np.arange(size), chunks)
    )


class ModeTables:
    """What a scheme does to some modes, beside the equation's own values for them."""

    def __init__(self, problem: Problem, true: TrueModes, modes: Indices, channel: Channel | None):
        self._integrator, self.modes = problem.scheme.linear_integrator, modes
        self.takes_convolutions = self._integrator.takes_convolutions
        self.times, self.initial = problem.timeline.times, problem.initial.mean[modes]
        self.eigenvalues, self.variances, self.true_initial = (column[modes] for column in true)
        self._discrete_eigenvalues = problem.linear.decay_rates[modes]
        self.z = np.outer(np.diff(self.times), self._discrete_eigenvalues)
        """λ·Δτ with the scheme's eigenvalues, which need not be the true ones."""
        self.levels = levels = places_in(problem.scheme.levels, problem.space.modes[modes])
        """The level of each mode, or −1."""
        discrete_variances = np.where(levels < 0, 0, problem.noise.variances[levels])
        groups = np.where(discrete_variances, problem.scheme.group_of_level[levels], -1)
        kept = discrete_variances / np.where(groups < 0, 1, self.variances)
        self._amplitudes = np.ones(len(modes))
        """The amplitude of the scheme's noise, as a share of the true one."""
        if not channel:
            self._amplitudes = np.sqrt(kept)
        else:
            groups, self.variances = np.full(len(modes), channel.group), channel.variances[modes]
            if channel.group >= 0:
                self.initial = self.true_initial = np.zeros(len(modes))
        self.grids = [
            (np.flatnonzero(groups == group), problem.timeline.positions[group])
            for group in np.unique(groups[groups >= 0])
        ]
        """The columns of the modes that share each grid, and the indices η of its nodes."""

    @cached_property
    def propagator(self) -> Array:
        return self._integrator.propagator(self.z)

    def kicks(self, g: InTime) -> tuple[Array, Array]:
        """Return g(s) times the gain, and t − s, where a mode's level ends a step. Else 0."""
        gains, lengths = np.zeros((2, *self.z.shape))
        for columns, positions in self.grids:
            places = np.ix_(positions[1:] - 1, columns)
            gains[places] = self.gains(g, columns, positions)
            lengths[places] = np.diff(self.times[positions])[:, None]
        return gains, lengths

    def gains(self, g: InTime, columns: Indices, positions: Indices) -> Array:
        """Return g(s)·S·R_j(s, τ_{η−1}) for each step of one grid."""
        nodes, last = self.times[positions], positions[1:] - 1
        if whole_step_gain := self._integrator.whole_step_gain:
            gains = whole_step_gain(np.outer(np.diff(nodes), self._discrete_eigenvalues[columns]))
        else:
            wait = self._left_at(positions[:-1], columns).since(self._left_at(last, columns))
            gains = self._integrator.noise_factor(self.z[np.ix_(last, columns)]) * wait.value()
        return gains * self._amplitudes[columns] * np.reshape(g.at_times(nodes[:-1]), (-1, 1))

    def to_end(self, indices: Indices | Sequence[int], columns: Rows) -> Array:
        """Return R_j(τ_η, T) for these η."""
        return self._left_at(indices, columns).value()

    def _left_at(self, indices: Indices | Sequence[int], columns: Rows) -> Decay:
        log, sign = self._to_end
        rows = np.asarray(indices)
        return Decay(log[rows][:, columns], None if sign is None else sign[rows][:, columns])

    @cached_property
    def _to_end(self) -> Decay:
        """R_j(τ_η, T), multiplied up from the end so that the last steps keep their digits."""
        log, sign = Decay.of(self._integrator, np.vstack([0 * self.z[:1], self.z[::-1]]))
        return Decay(
            np.cumsum(log, axis=0)[::-1],
            None if sign is None else np.asarray(np.cumprod(sign, axis=0)[::-1]),
        )
