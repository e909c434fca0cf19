"""The initial value of an equation as a state of its spaces."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.random import SeedSequence

from spde_core.arrays import Array, aligned_array
from spde_core.conventions import Substream, normal_generator, substream
from spde_core.equation.equation import Equation
from spde_core.equation.fields.spaces import FieldSpaces


class InitialState:
    """P ξ, where ξ is a given function plus an independent Gaussian for each mode."""

    def __init__(self, equation: Equation, spaces: FieldSpaces) -> None:
        self._equation, self.spaces = equation, spaces
        self.is_random = bool(equation.initial_deviations)

    @cached_property
    def mean(self) -> Array:
        """The coefficients of the given function, by row."""
        pairs = zip(self.spaces.by_component, self._equation.initials, strict=True)
        projected = np.concatenate([space.project(initial) for space, initial in pairs])
        return self.spaces.with_boundary_values(projected[:, None])[:, 0]

    @cached_property
    def deviations(self) -> Array:
        """The standard deviation of each row."""
        deviations = np.zeros(self.spaces.rows)
        for component, by_mode in self._equation.initial_deviations.items():
            space = self.spaces.by_component[component]
            shares = space.levels.variance_shares(space.size)
            deviations[self.spaces.blocks[component]] = space.project(by_mode) * np.sqrt(shares)
        return deviations

    def repeated_mean(self, paths: int) -> Array:
        """Return a new state (row, path) that has the mean in every column."""
        state = aligned_array(self.spaces.rows, paths)
        state[:] = self.mean[:, None]
        return state

    def drawn_path_by_path(self, seed: int, paths: range) -> Array:
        """Draw a state in which a path's mode starts alike in every scheme and every batch.

        That serves runs on increments that the user gives, which have no stream of a batch.
        """
        state, spaces = self.repeated_mean(len(paths)), self.spaces.by_component
        if self.is_random:
            count = max(space.modes[-1] for space in spaces) + 1
            for column, path in enumerate(paths):
                generator = normal_generator(SeedSequence(seed, spawn_key=(path,)))
                by_component = generator.standard_normal((count, len(spaces))).T
                pairs = zip(by_component, spaces, strict=True)
                by_row = np.concatenate([draws[space.modes] for draws, space in pairs])
                state[:, column] += self.deviations * by_row
        return state


def drawn_together(initials: Sequence[InitialState], seed: SeedSequence, paths: int) -> list[Array]:
    """Draw a batch of each initial state, such that a mode has the same random part in all.

    The modes of the first must include those of the others.
    """
    states = [initial.repeated_mean(paths) for initial in initials]
    if not initials[0].is_random:
        return states
    generator = normal_generator(substream(seed, Substream.INITIAL_VALUE))
    for component, finest in enumerate(initials[0].spaces.by_component):
        draws = generator.standard_normal((finest.rows, paths))
        for initial, state in zip(initials, states, strict=True):
            space, rows = initial.spaces.by_component[component], initial.spaces.blocks[component]
            places = np.searchsorted(finest.modes, space.modes).clip(max=finest.rows - 1)
            state[rows] += initial.deviations[rows, None] * draws[places]
    return states
