"""B for any fields and any form of the noise, frozen as the state itself."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from spde_core.arrays import Array, Indices, Rows, as_rows
from spde_core.equation.fields.projection import Projection
from spde_core.equation.fields.terms import Term, analysed
from spde_core.equation.fields.values import Input, Values
from spde_core.equation.functions import LENGTH
from spde_core.equation.noise.base import KickWithDrift, Noise, NoiseOperator, Setting
from spde_core.equation.noise.energy import Energies
from spde_core.equation.noise.forcing import NoiseTerm
from spde_core.formulas.trees import evaluate, names_in, times
from spde_core.kernels import fastest
from spde_core.kernels.row_updates import scale_rows
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.nodes import PerQuadrature, Quadrature
from spde_core.spaces.rule_choice import OnTrial

_MOST_IMAGES, _MOST_ENTRIES = 1024, 2**23


class _Process(Input):
    """One part of one motion's Wiener increment at the nodes."""

    @classmethod
    def of(cls, own: NoiseTerm) -> "_Process":
        return cls(f"the increment {own.motion}, part {own.part}")


class _Frozen(NamedTuple):
    time: float
    values: Values | None


class SystemOperator(NoiseOperator):
    """A term in t alone drives the rows of A's modes directly. The rest go through the nodes."""

    def __init__(self, noise: Noise, setting: Setting) -> None:
        super().__init__(noise, setting)
        forcing, self._space = noise.forcing, setting.space
        self._motions = forcing.motions
        is_direct = partial(noise.drives_a_mode, self._space)
        self._direct = [own for own in forcing.terms if is_direct(own)]
        self._spread = [own for own in forcing.terms if not is_direct(own)]
        self._processes = {_Process.of(own): own for own in self._spread}
        self._kicks = [
            own.term._replace(tree=times(own.term.tree, _Process.of(own))) for own in self._spread
        ]
        self._projection = self._projected(self._kicks)
        self._fused: dict[tuple[Term, ...], Projection] = {}
        self._levels = [setting.levels[own] for own in setting.groups]
        self._bases = [PerQuadrature(partial(noise.bases, levels=own)) for own in self._levels]
        self._all_bases = PerQuadrature(partial(noise.bases, levels=setting.levels))
        self._reached = [self._rows_of(own) for own in setting.groups]

    def freeze(
        self, time: float, state: Array, field: Array | None, groups: Sequence[int]
    ) -> _Frozen:
        return _Frozen(time, self._values(time, state.copy()) if self._spread else None)

    def kick(self, frozen: _Frozen, group: int, increments: Array) -> Array:
        fastest(scale_rows)(increments, self._deviations[group])
        return self.image(frozen, group, increments)

    def image(self, frozen: _Frozen, group: int, wiener: Array) -> Array:
        if frozen.values is None:
            kick = np.zeros((self._size, wiener.shape[1]))
        elif self._keeps_images and frozen.values.nodes is self._setting.quadrature:
            kick = self._images[group] @ wiener
        else:
            kick = self._through_nodes(frozen.values, group, wiener)
        self._add_direct(kick, self._direct_factors(frozen.time), self._reached[group], wiener)
        return kick

    def with_drift(self, drift: Projection, paths: int) -> KickWithDrift:
        if (key := tuple(drift.terms)) not in self._fused:
            terms = [term._replace(tree=times(LENGTH, term.tree)) for term in drift.terms]
            self._fused[key] = self._projected(self._kicks + terms)
        projection, bases = self._fused[key], self._bases[0](self._setting.quadrature)

        def together(time: float, length: float, state: Array, increments: Array) -> Array:
            fastest(scale_rows)(increments, self._deviations[0])
            values = self._values(time, state)
            values.update(self._at_nodes(bases, increments) | {LENGTH: float(length)})
            change = projection(values)
            self._add_direct(change, self._direct_factors(time), self._reached[0], increments)
            return change

        return together

    def energies(self, mode_weights: Array) -> Energies:
        def by_row(frozen: _Frozen, group: int) -> Array:
            deviations = self._deviations[group]
            squares = np.zeros((self._size, 1 if frozen.values is None else frozen.values.paths))
            # Levels that have a row each do not meet, so all of a motion's go at once.
            period = len(deviations) if self._spread else self._motions
            for first in range(period):
                wiener = np.zeros((len(deviations), squares.shape[1]))
                wiener[first::period] = deviations[first::period, None]
                squares += self.image(frozen, group, wiener) ** 2
            return squares

        def of_groups(frozen: _Frozen, groups: Sequence[int]) -> Iterator[Array]:
            for squares in (by_row(frozen, group) for group in groups):
                yield np.array([weights @ squares for weights in mode_weights])

        return of_groups

    def trial(self, time: float, state: Array, wiener: Array) -> OnTrial:
        def values(nodes: Quadrature) -> Values:
            own = Values(nodes, time, self._space, state)
            return own.plus(self._at_nodes(self._all_bases(nodes), wiener))

        return partial(self._projection.on_trial, values)

    def literal(self, time: float, state: Array, nudge: float) -> Array:
        """The factors of the direct terms, and then the values of the others."""
        rows = [np.outer(self._direct_factors(time), np.ones(state.shape[1]))]
        if self._spread:
            values = Values(self._plain_nodes, time, self._space, state).nudged(nudge)
            shape = (values.nodes.count, values.paths)
            rows += [np.broadcast_to(values.formula(own.term.tree), shape) for own in self._spread]
        return np.concatenate(rows)

    def literal_kick(self, frozen: Array, wiener: Array) -> tuple[Array, Array]:
        kick, sizes = np.zeros((self._size, wiener.shape[1])), np.zeros(wiener.shape[1])
        by_component, count = kick.reshape(-1, self._space.rows, kick.shape[1]), len(self._direct)
        by_motion = wiener.reshape(-1, self._motions, wiener.shape[1])
        rows = self._setting.row_of_level
        for (term, motion, _), factor in zip(self._direct, frozen, strict=False):
            by_component[term.component, rows[rows >= 0]] += factor * by_motion[rows >= 0, motion]
        if self._spread:
            nodes = self._plain_nodes
            processes = self._at_nodes(self._all_bases(nodes), wiener)
            for own, g in zip(
                self._spread, np.split(frozen[count:], len(self._spread)), strict=True
            ):
                values = g * processes[_Process.of(own)]
                by_component[own.term.component] += analysed(own.term, self._space, nodes, values)
                sizes += self._projection.size_of(own.term, nodes, values)
        return kick, sizes

    def _through_nodes(self, values: Values, group: int, wiener: Array) -> Array:
        bases = self._bases[group](values.nodes)
        return self._projection(values.plus(self._at_nodes(bases, wiener)))

    @cached_property
    def _keeps_images(self) -> bool:
        """Whether P B is one matrix for all times and states, and cheaper than the transforms."""
        names = {name for own in self._spread for name in names_in(own.term.tree)}
        entries = self._size * len(self._q)
        cost = self._space.transform_cost(self._setting.quadrature.count)
        is_steady = self._noise.is_additive and "t" not in names
        return is_steady and len(self._q) <= _MOST_IMAGES and entries <= min(cost, _MOST_ENTRIES)

    @cached_property
    def _images(self) -> list[Array]:
        """For each group, as (row, draw)."""

        def of_draws(group: int, units: Array) -> Array:
            values = self._values(0.0, np.zeros((self._size, len(units))))
            return self._through_nodes(values, group, np.ascontiguousarray(units.T))

        return [
            np.hstack([of_draws(group, own) for own in np.split(np.eye(count), range(8, count, 8))])
            for group, count in enumerate(map(len, self._groups))
        ]

    def _projected(self, terms: Sequence[Term]) -> Projection:
        return Projection(terms, self._space, self._size // self._space.rows)

    def _values(self, time: float, state: Array) -> Values:
        return Values(self._setting.quadrature, time, self._space, state)

    def _at_nodes(self, bases: Sequence[Basis], wiener: Array) -> dict[str, Any]:
        return {
            name: bases[own.part].synthesise(wiener[own.motion :: self._motions])
            for name, own in self._processes.items()
        }

    def _direct_factors(self, time: float) -> list[float]:
        with np.errstate(all="ignore"):
            return [float(evaluate(own.term.tree, {"t": time})) for own in self._direct]

    def _rows_of(self, levels: Indices) -> tuple[Rows, Rows]:
        """Those of the levels that have a row, and their rows."""
        rows = self._setting.row_of_level[levels]
        return as_rows(np.flatnonzero(rows >= 0)), as_rows(rows[rows >= 0])

    def _add_direct(
        self, kick: Array, factors: list[float], reached: tuple[Rows, Rows], wiener: Array
    ) -> None:
        by_component = kick.reshape(-1, self._space.rows, kick.shape[1])
        for (term, motion, _), factor in zip(self._direct, factors, strict=True):
            by_component[term.component, reached[1]] += (
                factor * wiener[motion :: self._motions][reached[0]]
            )
