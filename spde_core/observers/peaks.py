"""The errors that a study can ask for: largest over time, or in the maximum norm in space."""

from collections.abc import Callable, Container, Sequence

import numpy as np

from spde_core.arrays import Array
from spde_core.observers.ensemble import SharedNode
from spde_core.scheme.problem import Problem

ON_REQUEST = ("largest", "pathwise", "final_max", "largest_max", "pathwise_max")
_STUDY_NORM, _MAXIMUM_NORM = 0, 1
_TIMES = 32
"""A mean cannot be maximised path by path, so each path keeps its errors at so many times."""


def variables_of(error: str) -> list[str]:
    if error.startswith("largest"):
        return [f"{error}_squared_{index:02}" for index in range(_TIMES)]
    return [f"{error}_squared"]


SquaredError = Callable[[int, Sequence[Array], bool], Array]
"""From a member's place, all states, and whether the maximum norm is meant, to a value per path."""


class Peaks:
    """The squared errors of some schemes, the `members`, each at its own merged nodes."""

    def __init__(
        self,
        errors: Sequence[str],
        problems: Sequence[Problem],
        members: Sequence[int],
        starts: Sequence[Array],
        squared_error: SquaredError,
    ) -> None:
        self._errors, self._members, self._squared_error = errors, members, squared_error
        self._norms = sorted({_norm_of(error) for error in errors})
        self._kept_nodes = [_kept_nodes(problems[index].timeline.steps) for index in members]
        self._nodes_seen, paths = [0] * len(members), starts[0].shape[1]
        self._at_kept_nodes = np.zeros((2, _TIMES if errors else 0, len(members), paths))
        self._highest = np.zeros((2, len(members), paths))
        self.measure(starts, members)

    def see(self, node: SharedNode) -> None:
        self.measure(node.states, node.moved)

    def measure(self, states: Sequence[Array], moved: Container[int]) -> None:
        """Measure the members that are among the schemes with these indices."""
        if not self._errors:
            return
        for member in (place for place, index in enumerate(self._members) if index in moved):
            is_kept = self._kept_nodes[member] == self._nodes_seen[member]
            self._nodes_seen[member] += 1
            for norm in self._norms:
                square = self._squared_error(member, states, norm == _MAXIMUM_NORM)
                self._at_kept_nodes[norm, is_kept, member] = square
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


def _norm_of(error: str) -> int:
    return _MAXIMUM_NORM if error.endswith("_max") else _STUDY_NORM


def _kept_nodes(steps: int) -> Array:
    """Choose all nodes, or else evenly spaced ones and more near 0, where errors change fast."""
    if steps < _TIMES:
        return np.minimum(np.arange(_TIMES), steps).astype(float)
    early = np.geomspace(1, steps, 12, endpoint=False)
    return np.sort(np.concatenate([early, np.linspace(0, steps, _TIMES - len(early))]).round())
