"""What one function of space or time needs of a quadrature."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.formulas.regions import indicators_in, without_regions
from spde_core.formulas.trees import INTEGRAL, Call, Tree, evaluate, names_in, substituted, subtrees
from spde_core.spaces.quadrature.landmarks import Landmarks
from spde_core.spaces.quadrature.panels import Effort, Panels, fit_panels
from spde_core.spaces.quadrature.region import Grid, Region

STAND_INS_FOR_U = np.array([0.37, -0.81, 1.6])
"""Constant values of u, at which a function shows how it depends on space and time."""

SLOPES = {"u_x": "x", "u_y": "y", "u_z": "z"}
"""The derivatives of u, with their axes."""

_ORDINARY_SIZES = 1e-4, 1e4
_UNBOUNDED = ("Div", "Pow", "tan", "gamma", "besselk")
_PROBES_OF_A_CALLABLE = {1: 16_384, 2: 1024, 3: 256}


def stand_ins(u: Any) -> dict[str, Any]:
    """Return u, and for its derivatives multiples of it that no ordinary formula cancels."""
    return {"u": u, "u_x": 0.63 * u, "u_y": -0.79 * u, "u_z": 1.31 * u}


def unmasked(tree: Tree) -> Tree | None:
    """Return the formula with about 1 for each part that hides its features at a stand-in for u.

    In (u > 300)*f(x), no stand-in shows f, though the solution may well be over 300. None means
    that the formula has no such part.
    """
    of_the_state, masks = {"u", *SLOPES, "norm", INTEGRAL}, list[Tree]()
    typical = stand_ins(STAND_INS_FOR_U[0]) | {"norm": 0.7, INTEGRAL: lambda inner: inner}

    def replaced(part: Tree) -> Tree:
        if not isinstance(part, Call) or of_the_state.isdisjoint(names := names_in(part)):
            return part
        if not names <= of_the_state:
            return part._replace(arguments=tuple(map(replaced, part.arguments)))
        with np.errstate(all="ignore"):
            if _ORDINARY_SIZES[0] < abs(evaluate(part, typical)) < _ORDINARY_SIZES[1]:
                return part
        masks.append(part)
        return 0.83 ** len(masks)  # each another number, so that no two cancel

    bare = replaced(tree)
    return bare if masks and names_in(bare) - of_the_state - {"t"} else None


def _may_be_unbounded(tree: Tree) -> bool:
    return any(isinstance(part, Call) and part.name in _UNBOUNDED for part in subtrees(tree))


class Survey:
    """The landmarks, the panels and the singularities of one function of the coordinates and u.

    It is integrated against a product of so many `eigenfunctions`. A callable has no `tree`.
    """

    def __init__(
        self,
        function: Callable[[Grid], Any],
        tree: Tree | None,
        region: Region,
        eigenfunctions: int,
    ) -> None:
        if tree is not None and any(indicators_in(tree)):  # whose jumps the cells follow
            tree = without_regions(tree)
            function = partial(evaluate, tree)
        self._function, self._tree, self._region = function, tree, region
        names = frozenset(region.ends) if tree is None else names_in(tree)
        self._uses_u, self._eigenfunctions = bool(names & {"u", *SLOPES}), eigenfunctions
        self.axes = region.axes_of(names)
        self.landmarks = Landmarks(tree, region)
        self._panels: dict[tuple[str, Effort], Panels] = {}

    @cached_property
    def snapshots(self) -> dict[float, "Survey"]:
        """By time, the surveys of a formula whose features move, at times when they are inside.

        Panels do not move, and a narrow feature may cross the domain between two inspected states.
        """
        moves = any("t" in place and len(place) > 1 for _, place in self.landmarks.zeros)
        if self._tree is None or not moves:
            return {}
        marks = np.union1d(self.landmarks.crossings("t", 2, 4), [0, self._region.ends["t"]])
        times = (marks[:-1] + 0.382 * np.diff(marks)).tolist()
        return {time: self._at_time(self._tree, time) for time in times}

    def _at_time(self, tree: Tree, time: float) -> "Survey":
        frozen = substituted(tree, {"t": time})
        return Survey(partial(evaluate, frozen), frozen, self._region, self._eigenfunctions)

    def has_edges(self, axes: tuple[str, ...]) -> bool:
        return any(len(self.landmarks.edges[axis]) for axis in axes)

    def panels(self, axis: str, effort: Effort) -> Panels:
        """Return the panels that follow the function along one axis."""
        if (axis, effort) not in self._panels:
            self._panels[axis, effort] = self._fitted(axis, effort)
        return self._panels[axis, effort]

    def _fitted(self, axis: str, effort: Effort) -> Panels:
        end, probes = self._region.ends[axis], self.landmarks.probes[axis]
        if axis not in self.axes:
            return Panels(np.array([0, end]), np.zeros(1))
        if self._tree is None:
            probes = np.linspace(0, end, _PROBES_OF_A_CALLABLE[len(self.axes)] + 1)[1:-1]
        lines = self.landmarks.lines([other for other in self.axes if other != axis])
        u = STAND_INS_FOR_U[: 3 if self._uses_u else 1, None]

        def on_lines(x: Array) -> Array:
            return self._values({axis: x[:, None, None]} | lines, u).reshape(len(x), -1)

        weight = partial(self._region.weight, axis, eigenfunctions=self._eigenfunctions)
        edges = np.concatenate([[0], self.landmarks.edges[axis], [end]])
        return fit_panels(on_lines, weight, edges, probes, effort, axis in self.landmarks.curved)

    def _values(self, grid: Grid, u: Any) -> Array:
        with np.errstate(all="ignore"):
            values = self._function(self._region.coordinates(grid) | stand_ins(u))
        return np.broadcast_to(values, np.broadcast_shapes(*map(np.shape, [u, *grid.values()])))

    def integrable(self, key: str) -> Self:
        """Return itself, or refuse a function whose integral in space is infinite."""
        if self._infinite_near:
            raise InputError(
                key,
                f"its integral is infinite near {self._infinite_near}. Weaken the singularity, or "
                "cap it with min(..., 1000).",
                code="infinite-integral",
            )
        return self

    @cached_property
    def _infinite_near(self) -> str | None:
        return self.where_infinite(tuple(axis for axis in self.axes if axis != "t"))

    def where_infinite(self, axes: tuple[str, ...]) -> str | None:
        """Name a place at which the integral of |function| over these axes diverges, if any."""
        if self._tree is not None and not _may_be_unbounded(self._tree):
            return None
        integrated, ends = [axis for axis in self.axes if axis in axes], self._region.ends
        marks = {
            axis: np.append(self.landmarks.probes[axis], [0, ends[axis]]) for axis in integrated
        }
        places: list[tuple[list[str], Grid]] = [
            ([axis], {axis: marks[axis]}) for axis in integrated
        ]
        places += [([axis], zeros) for axis, zeros in self.landmarks.zeros if axis in integrated]
        if len(integrated) > 1:
            mesh = np.meshgrid(*(marks[axis][-24:] for axis in integrated))
            places.append(
                (integrated, {axis: x.ravel() for axis, x in zip(integrated, mesh, strict=True)})
            )
        for across, place in places:
            for side in (1, -1):
                # The widest shell is needed beside a double zero, where the others are rounding.
                near, far, widest = (
                    self._shell(place, across, side * gap) for gap in (1e-12, 1e-9, 1e-5)
                )
                does_not_fall = (near > 0.9 * far) & (far > 0) & ~(near < 1e-3 * widest)
                diverging = np.flatnonzero(does_not_fall.any(axis=0))
                if len(diverging):
                    return ", ".join(f"{axis} = {place[axis][diverging[0]]:.6g}" for axis in place)
        return None

    def _shell(self, place: Grid, across: list[str], gap: float) -> Array:
        """Estimate what the integral gains with each halving of the distance to a place."""
        ends, grid = self._region.ends, {}
        for index, axis in enumerate(self.axes):
            grid[axis] = place.get(axis, self.landmarks.crossings(axis, 8, 8)[:8, None])
            if axis in across:
                moved = grid[axis] + gap * 0.7**index * ends[axis]
                is_inside = (moved > 0) & (moved < ends[axis])
                grid[axis] = np.where(is_inside, moved, 2 * grid[axis] - moved)
        density, with_one, with_all = (
            np.prod([self._region.weight(axis, grid[axis], count) for axis in across], axis=0)
            for count in (0, 1, self._eigenfunctions)
        )
        values = abs(self._values(grid, STAND_INS_FOR_U[0] * with_one / density))
        with np.errstate(all="ignore"):
            return np.atleast_2d(abs(gap) ** len(across) * with_all * values)
