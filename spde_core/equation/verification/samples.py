"""Sample points in time, in space and in the Brownian motions, and formulas' values at them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array
from spde_core.equation.fields.values import Integral
from spde_core.formulas.derivatives import derivative
from spde_core.formulas.regions import indicators_in
from spde_core.formulas.rounding import rounding_scale
from spde_core.formulas.simplification import factors
from spde_core.formulas.trees import (
    COMPARISONS,
    Call,
    Tree,
    evaluate,
    names_in,
    substituted,
    subtrees,
    total,
)
from spde_core.spaces.derivatives import AXES
from spde_core.spaces.geometry import Geometry

TOLERANCE = 1e-10
"""A sum counts as 0 within this share of what was added up for it, whatever its unit is."""
_ROUNDING, _UNDERFLOW = 2e-16, 1e-290
_DISTANCE_FROM_THE_AXIS = Call("sqrt", (total(Call("square", ("x",)), Call("square", ("y",))),))
ANGLES: dict[str, Tree] = {
    "theta": Call("arctan2", (_DISTANCE_FROM_THE_AXIS, "z")),
    "phi": total(np.pi, Call("arctan2", (Call("USub", ("y",)), Call("USub", ("x",))))),
}
"""The sphere's further coordinates, which the samples have by these formulas."""
_RANDOM_POINTS, _STARTS, _NEWTON_STEPS = 512, 64, 64
_DEVIATIONS = 6
"""A Brownian motion is followed to so many of its standard deviations at the end time."""
_NEAR, _FARTHER = 1e-7, 1e-5
"""Shares of a variable's range. A continuous formula changes far less over the first."""
_MOST_VALUES = 2**20


class Misfit(NamedTuple):
    """A sum that should be 0, at the sample where it is largest."""

    value: float
    largest_term: float
    place: str

    def __str__(self) -> str:
        if not np.isfinite(self.value):
            return f"is not finite at {self.place}"
        beside = f"where its largest term is {self.largest_term:.3g}"
        return f"is {self.value:.3g} at {self.place}, {beside}"


class Samples:
    """Points as arrays (variable, point). The variables are t, the coordinates and the motions."""

    def __init__(self, geometry: Geometry, end_time: float, motions: Sequence[str]) -> None:
        self.geometry, self.generator = geometry, np.random.default_rng(0)
        self.axes = list(AXES[: len(geometry.lower)])
        self.names = ["t", *self.axes, *motions]
        self._in_space = slice(1, 1 + len(self.axes))
        reach = np.full((len(motions), 1), _DEVIATIONS * end_time**0.5)
        self._lower = np.vstack([[0], geometry.lower, -reach])
        self._upper = np.vstack([[end_time], geometry.upper, reach])
        self._ranges = self._upper - self._lower
        self._zeros: dict[Tree, Array] = {}
        self.inner = self.at(geometry.random_points(self.generator, _RANDOM_POINTS))
        """Points within the domain."""

    def at(self, places: Array) -> Array:
        """Give some places in space random times and Brownian motions."""
        count = places.shape[1]
        points: Array = self._upper / 4 * self.generator.normal(size=(len(self.names), count))
        shares = self.generator.random((count,))
        shares[::4] = 1e-9 ** shares[::4]  # for what dies out soon after the start
        points[0], points[self._in_space] = shares * self._upper[0], places
        return points

    def moved(self, points: Array, places: Array) -> Array:
        """Return the same times and motions at other places in space."""
        points = points.copy()
        points[self._in_space] = places
        return points

    def add_features(self, trees: Iterable[Tree]) -> None:
        """Sample also around the zeros of the formulas' parts, where a narrow feature would lie."""
        trees = [substituted(tree, ANGLES) for tree in trees]
        parts = dict.fromkeys(part for tree in trees for part in _parts_with_features(tree))
        zeros = np.hstack([self.inner[:, :0], *(self._zeros_of(part)[:, :32] for part in parts)])
        offsets = 1e-7 ** self.generator.uniform(0.2, 1, zeros.shape[1]) * self._ranges
        shifted = zeros + offsets * self.generator.normal(size=zeros.shape)
        # A point that is pushed onto the boundary may lie on a singularity that does no harm.
        is_within = ((shifted > self._lower) & (shifted < self._upper)).all(axis=0)
        points = self._nearby(shifted[:, is_within])
        self.inner = np.hstack([self.inner, points[:, self._are_inside(points)]])

    # --- Values

    def values(self, tree: Tree, points: Array) -> Array:
        with np.errstate(all="ignore"):
            values = evaluate(tree, self._variables([tree], points))
        return np.broadcast_to(values, points.shape[1:])

    def misfit(
        self,
        terms: Sequence[Tree],
        points: Array | None = None,
        further: Mapping[str, Array] | None = None,
        floor: float = 0.0,
    ) -> Misfit | None:
        """Return the misfit of a sum of terms, or None if it is 0 at the points.

        `further` has the values of other variables, and a sum up to the `floor` counts as 0.
        """
        points = self.inner if points is None else points
        return self.misfit_of(*self.with_scales(terms, points, further), points, floor)

    def misfit_of(self, terms: Array, scales: Array, points: Array, floor: float) -> Misfit | None:
        """Return the misfit from the terms' values and scales, as `with_scales` gives them."""
        with np.errstate(all="ignore"):
            sums = terms.sum(axis=0)
            allowed = TOLERANCE * scales.sum(axis=0) + floor + _UNDERFLOW
        is_wrong = ~(np.isfinite(sums) & (abs(sums) <= allowed))
        if not is_wrong.any():
            return None
        worst = np.where(is_wrong, abs(sums), -1).argmax()  # which takes a NaN first
        return Misfit(sums[worst], abs(terms[:, worst]).max(), self.in_words(points[:, worst]))

    def with_scales(
        self, terms: Sequence[Tree], points: Array, further: Mapping[str, Array] | None = None
    ) -> tuple[Array, Array]:
        """Return values (term, point), and the sizes to which their rounding is proportional."""
        variables = self._variables(terms, points) | dict(further or {})
        ranges = dict(zip(self.axes, self._ranges[self._in_space, 0], strict=True))

        def scale_of(name: str) -> Any:
            if isinstance(name, Integral):
                return self._integral(Call("abs", (name.tree,)), points)
            return abs(variables[name]) + ranges.get(name, 0)

        values, scales = np.zeros((2, len(terms), points.shape[1]))
        with np.errstate(all="ignore"):
            for row, term in enumerate(terms):
                values[row] = evaluate(term, variables)
                scales[row] = abs(values[row]) + rounding_scale(term, variables, scale_of)
        return values, scales

    def in_words(self, point: Array) -> str:
        pairs = zip(self.names, point, strict=True)
        return ", ".join(f"{name} = {value:.4g}" for name, value in pairs)

    def _variables(self, trees: Sequence[Tree], points: Array) -> dict[str, Any]:
        variables: dict[str, Any] = dict(zip(self.names, points, strict=True))
        for name in frozenset[str]().union(*map(names_in, trees)):
            if isinstance(name, Integral):
                variables[name] = self._integral(name.tree, points)
            elif name in ANGLES:
                variables[name] = evaluate(ANGLES[name], variables)
        return variables

    def _integral(self, tree: Tree, points: Array) -> Array:
        """Integrate a formula over the domain, at the time and the motions of each point."""
        (nodes, weights), tree = self._rule, substituted(tree, ANGLES)
        integrals = []
        for some in np.array_split(points, 1 + points.shape[1] * len(weights) // _MOST_VALUES, 1):
            variables = self._variables([tree], some)
            variables |= dict(zip(self.axes, nodes[:, :, None], strict=True))
            with np.errstate(all="ignore"):
                values = evaluate(tree, variables)
            integrals.append(weights @ np.broadcast_to(values, (len(weights), some.shape[1])))
        return np.concatenate(integrals)

    @cached_property
    def _rule(self) -> tuple[Array, Array]:
        return self.geometry.rule()

    @property
    def volume(self) -> float:
        return float(self._rule[1].sum())

    # --- Jumps

    def jump(self, tree: Tree, variable: str, spares_the_boundary: bool = False) -> str | None:
        """Name a place at which a formula jumps or is infinite along a variable, if any."""
        tree = substituted(tree, ANGLES)
        step = self._ranges * (np.array(self.names) == variable)[:, None]
        for zeros in self._rough_places(tree, variable):
            if not zeros.size:
                continue
            # Exactly on a singular line, a formula such as x/abs(x) has no value at all.
            zeros = zeros + 1e-12 * self._ranges * self.generator.normal(size=zeros.shape)
            # The two sides differ in their distance, so that an even singularity shows too.
            sides = [
                self._nearby(zeros + share * step)
                for share in (_NEAR, -0.6 * _NEAR, _FARTHER, -0.6 * _FARTHER)
            ]
            values, scales = (
                rows.reshape(4, -1) for rows in self.with_scales([tree], np.hstack(sides))
            )
            with np.errstate(all="ignore"):
                near, farther = abs(values[::2] - values[1::2])
                is_continuous = near <= 0.3 * farther + _ROUNDING * scales[:2].min(axis=0)
            is_broken = ~is_continuous & self._are_inside(sides[0]) & self._are_inside(sides[1])
            if spares_the_boundary and is_broken.any():
                is_broken &= ~self._are_on_the_boundary(zeros)
            if is_broken.any():
                return self.in_words(zeros[:, is_broken.argmax()].round(10) + 0.0)
        return None

    def _rough_places(self, tree: Tree, variable: str) -> Iterator[Array]:
        """Yield points at which a formula may fail to be smooth along a variable."""
        for part in dict.fromkeys(_critical_parts(tree)):
            if variable in names_in(part):
                yield self._zeros_of(part)
        if variable in self.axes:
            for indicator in dict.fromkeys(indicators_in(tree)):
                yield self.at(indicator.interfaces())

    def _zeros_of(self, tree: Tree) -> Array:
        """Find zeros of a formula by Newton's method along its gradient, from many starts."""
        if tree in self._zeros:
            return self._zeros[tree]
        slopes = [derivative(tree, name) for name in self.names]
        points = self.inner[:, :_STARTS]
        best, least = points.copy(), np.full(_STARTS, np.inf)
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                values = self.values(tree, points)
                if not (is_better := abs(values) < least).any():
                    break
                best[:, is_better], least[is_better] = points[:, is_better], abs(values[is_better])
                gradient = np.array([self.values(slope, points) for slope in slopes]) * self._ranges
                change = self._ranges * gradient * values / (gradient**2).sum(axis=0)
                points = self._nearby(points - np.nan_to_num(change, posinf=0, neginf=0))
        (values,), (scales,) = self.with_scales([tree], best)
        self._zeros[tree] = best[:, abs(values) <= 1e-12 * scales]
        return self._zeros[tree]

    def _are_on_the_boundary(self, points: Array) -> NDArray[np.bool_]:
        """Tell for each point whether a short step along some diagonal leaves the domain."""
        places, lower, upper = points[self._in_space], self.geometry.lower, self.geometry.upper
        leaves = np.zeros(points.shape[1], dtype=bool)
        for signs in product((-1, 1), repeat=len(self.axes)):
            moved = places + _FARTHER * (upper - lower) * np.c_[list(signs)]
            leaves |= ((moved < lower) | (moved > upper)).any(axis=0)
            leaves |= ~self.geometry.contains(self.geometry.nearby(moved))
        return leaves

    def _nearby(self, points: Array) -> Array:
        places = self.geometry.nearby(points[self._in_space])
        return self.moved(points.clip(self._lower, self._upper), places)

    def _are_inside(self, points: Array) -> NDArray[np.bool_]:
        return self.geometry.contains(points[self._in_space])


def _critical_parts(tree: Tree) -> Iterator[Tree]:
    """Yield formulas that are 0 wherever this one may fail to be smooth."""
    for part in subtrees(tree):
        if isinstance(part, Call):
            for critical in _zero_where_rough(part):
                yield from factors(critical)[1]


def _zero_where_rough(call: Call) -> list[Tree]:
    name, first, last = call.name, call.arguments[0], call.arguments[-1]
    if name in (*COMPARISONS, "min", "max"):
        return [Call("Sub", (first, last))]
    match name:
        case "abs" | "sign" | "heaviside" | "where" | "sqrt" | "cbrt" | "log" | "log2" | "log10":
            return [first]
        case "Pow":
            is_polynomial = isinstance(last, float) and last >= 0 and last.is_integer()
            return [] if is_polynomial else [first]
        case "Div" | "besselj" | "besselk" | "scaled_besselk":
            return [last]
        case "floor" | "ceil" | "gamma" | "polygamma":
            return [Call("sin", (Call("Mult", (np.pi, last)),))]
        case "Mod" | "FloorDiv":
            return [last, Call("sin", (Call("Mult", (np.pi, Call("Div", (first, last)))),))]
        case "arcsin" | "arccos":
            return [Call("Sub", (1.0, first)), Call("Add", (1.0, first))]
        case "log1p":
            return [Call("Add", (1.0, first))]
        case "tan":
            return [Call("cos", (first,))]
        case "arctan2":
            return [first]
    return []


def _parts_with_features(tree: Tree) -> Iterator[Tree]:
    """Yield the parts at whose zeros a formula may have a peak or a layer."""
    yield from _critical_parts(tree)
    for part in subtrees(tree):
        if (isinstance(part, str) and not isinstance(part, Integral)) or (
            isinstance(part, Call) and part.name in ("Add", "Sub", "sin", "cos")
        ):
            yield part
