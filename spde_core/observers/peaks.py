"""The errors that a study can ask for: largest over time, or in the maximum norm in space."""

from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np

from spde_core.arrays import Array, by_blocks
from spde_core.observers.ensemble import SharedNode
from spde_core.observers.error_norm import ErrorNorm
from spde_core.observers.in_space import nodes_for_peaks
from spde_core.scheme.problem import Problem

ON_REQUEST = ("largest", "pathwise", "final_max", "largest_max", "pathwise_max")
_STUDY_NORM, _MAXIMUM_NORM = 0, 1
_TIMES = 32
"""A mean cannot be maximised path by path, so each path keeps its errors at so many times."""


def variables_of(error: str) -> list[str]:
    if error.startswith("largest"):
        return [f"{error}_squared_{index:02}" for index in range(_TIMES)]
    return [f"{error}_squared"]


class Peaks:
    """Each member's squared distances to the reference, at the member's own merged nodes."""

    def __init__(
        self,
        norm: ErrorNorm,
        problems: Sequence[Problem],
        starts: Sequence[Array],
        errors: Sequence[str],
        plain: bool = False,
    ) -> None:
        self._errors, self._norm, self._problems = errors, norm, problems
        members, paths = problems[1:], starts[0].shape[1]
        self._norms = sorted({_norm_of(error) for error in errors})
        if _MAXIMUM_NORM in self._norms:
            nodes = nodes_for_peaks(norm.space, problems[0].equation.node_options)
            self._basis = (nodes.plain() if plain else nodes).solution
        self._kept_nodes = [_kept_nodes(problem.timeline.steps) for problem in members]
        self._nodes_seen = [0] * len(members)
        self._at_kept_nodes = np.zeros((2, _TIMES if errors else 0, len(members), paths))
        self._highest = np.zeros((2, len(members), paths))
        self.measure(starts, range(len(problems)))

    def see(self, node: SharedNode) -> None:
        self.measure(node.states, node.moved)

    def measure(self, states: Sequence[Array], moved: Iterable[int]) -> None:
        """Measure the members that have moved. The states and their indices count the reference."""
        if not self._errors:
            return
        embedded = cache(lambda index: self._norm.embedded(self._problems[index], states[index]))
        for member in (index - 1 for index in moved if 0 < index <= len(self._nodes_seen)):
            difference = embedded(0) - embedded(member + 1)
            places = self._kept_nodes[member] == self._nodes_seen[member]
            self._nodes_seen[member] += 1
            for norm in self._norms:
                square = self._squared_norm(norm, difference)
                self._at_kept_nodes[norm, places, member] = square
                self._highest[norm, member] = np.maximum(self._highest[norm, member], square)

    def samples(self) -> list[Array]:
        """Return an array (member, path) for each variable of each error."""
        samples: list[Array] = []
        for error in self._errors:
            at_kept_nodes = self._at_kept_nodes[_norm_of(error)]
            if error.startswith("largest"):
                samples.extend(at_kept_nodes)
            elif error.startswith("pathwise"):
                samples.append(self._highest[_norm_of(error)])
            else:
                samples.append(at_kept_nodes[-1])
        return samples

    def _squared_norm(self, norm: int, difference: Array) -> Array:
        if norm == _STUDY_NORM:
            return np.asarray((self._norm.coordinates(difference) ** 2).sum(axis=0))
        at_nodes = by_blocks(self._basis.synthesise, difference, self._norm.fields.components)
        return self._norm.largest(at_nodes) ** 2


def _norm_of(error: str) -> int:
    return _MAXIMUM_NORM if error.endswith("_max") else _STUDY_NORM


def _kept_nodes(steps: int) -> Array:
    """Choose all nodes, or else evenly spaced ones and more near 0, where errors change fast."""
    if steps < _TIMES:
        return np.minimum(np.arange(_TIMES), steps).astype(float)
    early = np.geomspace(1, steps, 12, endpoint=False)
    return np.sort(np.concatenate([early, np.linspace(0, steps, _TIMES - len(early))]).round())
