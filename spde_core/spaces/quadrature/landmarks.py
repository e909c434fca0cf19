"""Where a formula can jump or hide a narrow part, read from its own parts.

exp(-((x - 0.5)/w)**2) may be too narrow for any sample, but x - 0.5 is not. So the zeros and
turning points of every part become *probes*, from the inside out. The zeros of what a comparison,
`abs` or the like switches on become *edges*.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array, Indices
from spde_core.formulas.trees import COMPARISONS, Call, Subtotal, Tree, evaluate, names_in, subtrees
from spde_core.spaces.quadrature.region import Grid, Region

_MOST_LANDMARKS = 8192
_SECTIONS, _ROUNDS = 16, 13
"""A change is bracketed by cutting its interval into so many sections, so many times over."""
_LINES = {1: (32, 64), 2: (8, 14), 3: (4, 8)}
"""By the number of axes that lines leave fixed, their even and their marked places on each."""
_OFF_A_LANDMARK = 1e-7
_Level = Callable[[Array], Array]


class Landmarks:
    """The `edges` and the `probes` of one formula, along each axis."""

    def __init__(self, tree: Tree | None, region: Region) -> None:
        self._region = region
        self.edges: dict[str, Array] = {axis: np.empty(0) for axis in region.ends}
        self.probes = dict(self.edges)
        self.curved: set[str] = set()
        """The axes along which a switch lies at another place on every line."""
        self.zeros: list[tuple[str, Grid]] = []
        """Zeros of parts in several variables, with the axis along which they were found."""
        if tree is None:
            return
        coordinates = {*region.ends, *region.derived}
        for part, level, is_switch in dict.fromkeys(_parts(tree)):
            if names_in(part) <= coordinates:
                axes = region.axes_of(names_in(part))
                # In several variables, each pass aims its lines by what the last one found.
                for axis in axes * min(len(axes), 2):
                    with np.errstate(all="ignore"):
                        self._search(part, level, is_switch, axis, axes)

    def lines(self, axes: list[str]) -> dict[str, Array]:
        """Return where to fix these axes so as to cross every feature, as a flattened product."""
        values = [self.crossings(axis, *_LINES[len(axes)]) for axis in axes]
        mesh = np.meshgrid(*values, indexing="ij")
        return {axis: points.ravel() for axis, points in zip(axes, mesh, strict=True)}

    def crossings(self, axis: str, even: int, marked: int) -> Array:
        """Return so many `even` places on an axis, and up to `marked` ones at its features."""
        end = self._region.ends[axis]
        edges = np.concatenate([[0], self.edges[axis], [end]])
        between = _thinned((edges[1:] + edges[:-1]) / 2, marked // 2)
        beside = _thinned(self.probes[axis], marked - len(between))
        spread = (np.arange(even) + 0.382) * end / even
        return np.union1d(spread, np.append(between, beside) + _OFF_A_LANDMARK * end).clip(max=end)

    def _search(
        self, part: Tree, level: _Level, is_switch: bool, axis: str, axes: list[str]
    ) -> None:
        """Record the turning points of a part along one axis, and where its `level` changes."""
        end, others = self._region.ends[axis], [other for other in axes if other != axis]
        lines = self.lines(others)
        every_line = np.arange(len(lines[others[0]]) if others else 1)

        def values(x: Array, line: Indices) -> Array:
            grid = {axis: x} | {name: fixed[line] for name, fixed in lines.items()}
            on_grid = evaluate(part, self._region.coordinates(grid))
            return np.broadcast_to(on_grid, np.broadcast_shapes(x.shape, line.shape))

        def rise(x: Array, line: Indices) -> Array:
            return values(x + 1e-7 * end, line) - values(x - 1e-7 * end, line)

        x = np.union1d(np.linspace(0, end, 257 if others else 4097), self.probes[axis])
        turns, turn_lines = _changes(lambda x, line: np.sign(rise(x, line)), x, every_line)
        if others and len(turns):
            heights = np.nan_to_num(values(turns, turn_lines))
            turns = turns[[heights.argmin(), heights.argmax()]]
        x = np.union1d(x, turns)
        zeros, zero_lines = _changes(lambda x, line: level(values(x, line)), x, every_line)
        if others and len(zeros):
            on_lines = {name: fixed[zero_lines] for name, fixed in lines.items()}
            self.zeros.append((axis, {axis: zeros} | on_lines))
            distinct = _distinct(zeros, end)
            is_curved = len(distinct) > max(8, 2 * np.bincount(zero_lines).max())
            zeros = np.array([zeros.min(), zeros.max()]) if is_curved else distinct
            if is_curved and is_switch:
                self.curved.add(axis)
        self.probes[axis] = _distinct(np.concatenate([self.probes[axis], turns, zeros]), end)
        if is_switch:
            self.edges[axis] = _distinct(np.append(self.edges[axis], zeros), end)


def _parts(tree: Tree) -> Iterator[tuple[Tree, _Level, bool]]:
    """Yield each part to search, with the function of it whose changes matter.

    The third item tells whether the formula jumps or has a kink at such a change.
    """
    for part in subtrees(tree):
        if not isinstance(part, Call) or isinstance(part, Subtotal):
            continue
        name, arguments = part.name, part.arguments
        if name in (*COMPARISONS, "min", "max"):
            yield Call("Sub", arguments), np.sign, True
        elif name in ("abs", "sign", "heaviside"):
            yield arguments[0], np.sign, True
        elif name in ("floor", "ceil"):
            yield arguments[0], np.floor, True
        elif name in ("FloorDiv", "Mod"):
            yield Call("Div", arguments), np.floor, True
        elif name == "tan":
            yield Call("cos", arguments), np.sign, False
        if name in ("Add", "Sub", "sin", "cos", "log", "besselj"):
            # Other operations have their zeros and their peaks where their arguments do.
            yield part, np.sign, False
        elif name == "where":
            yield arguments[0], np.sign, False
    for name in sorted(names_in(tree)):
        yield name, np.sign, False


def _changes(
    level: Callable[[Array, Indices], Array], x: Array, lines: Indices
) -> tuple[Array, Indices]:
    """Find to rounding where `level` changes between neighbours in x, and on which lines."""

    def labels(at: Array, line: Indices) -> Array:
        return np.nan_to_num(level(at, line), nan=0.5)

    sampled = labels(x[:, None], lines[None, :])
    cells, line = np.nonzero(sampled[1:] != sampled[:-1])
    kept = _thinned(np.arange(len(cells)), _MOST_LANDMARKS)
    cells, line = cells[kept], line[kept]
    low, high, start = x[cells], x[cells + 1], sampled[cells, line]
    columns, shares = np.arange(len(cells)), np.linspace(0, 1, _SECTIONS + 1)[:, None]
    for _ in range(_ROUNDS if len(cells) else 0):
        cuts = low + shares * (high - low)
        cuts[-1] = high
        first = np.maximum(1, (labels(cuts, line[None, :]) != start).argmax(axis=0))
        low, high = cuts[first - 1, columns], cuts[first, columns]
    return high, line


def _distinct(values: Array, end: float) -> Array:
    """Return the values inside (0, end), in order and without repeats."""
    inside = np.sort(values[(values > 1e-14 * end) & (values < (1 - 1e-14) * end)])
    return _thinned(inside[np.diff(inside, prepend=-end) > 1e-14 * end], _MOST_LANDMARKS)


def _thinned(values: NDArray[Any], most: int) -> NDArray[Any]:
    """Keep at most so many of the values, evenly spread among them."""
    if len(values) <= most:
        return values
    return values.take(np.linspace(0, len(values) - 1, most).round().astype(np.intp))
