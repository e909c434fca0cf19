"""The equation's data: functions of (t, x, u), and sequences with one value per mode."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.model.derivatives import derivative
from spde_core.model.expression import Expression, Parameters, number
from spde_core.model.region import Grid, Region
from spde_core.model.resolution.survey import SLOPES, STAND_INS_FOR_U, Survey, stand_ins
from spde_core.model.trees import Tree, evaluate
from spde_core.model.wide_range import evaluate_widely

Points = Mapping[str, Array]
"""The coordinates of the nodes by name, each a column (node, 1)."""

_GUARD_ADVICE = "Change the formula, or leave that mode out with a guard, as in (k > 0)*k**-2."


def is_list(source: object) -> TypeGuard[Sequence[Any]]:
    return isinstance(source, list | tuple | range) or np.ndim(source) > 0  # type: ignore[arg-type]


def checked_result(key: str, result: object, shape: tuple[int, ...], axes: str) -> Array:
    """What a user's callable returned, refused unless it is real and has exactly this shape."""
    values = np.asarray(result)
    if values.shape != shape or values.dtype.kind not in "fiub":
        raise InputError(
            key,
            f"the callable returned {values.dtype} values of shape {values.shape}. "
            f"Return real values of shape {shape}, which is {axes}; nothing is broadcast.",
        )
    return np.array(values, dtype=float, order="K")


def require_arguments(key: str, function: Callable[..., Any], names: str, example: str) -> None:
    """Refuse a callable that cannot be called with these arguments."""
    count = len(names.split(","))
    if isinstance(function, np.ufunc):
        fits = function.nin == count
    else:
        try:
            inspect.signature(function).bind(*range(count))
            fits = True
        except (TypeError, ValueError) as error:
            fits = isinstance(error, ValueError)  # some built-in functions have no signature
    if not fits:
        problem = f"the callable must take exactly ({names})."
        raise InputError(key, f"{problem} Write it as lambda {names}: {example}, say.")


def checked_survey(key: str, survey: Survey) -> Survey:
    if place := survey.where_infinite(tuple(axis for axis in survey.axes if axis != "t")):
        problem = f"its integral is infinite near {place}."
        raise InputError(key, f"{problem} Weaken the singularity, or cap it with min(..., 1000).")
    return survey


def finite_or_zero(values: Array) -> Array:
    return values if np.isfinite(values).all() else np.nan_to_num(values, posinf=0, neginf=0)


def read_only(values: Array) -> Array:
    return np.broadcast_to(values, values.shape)


def cartesian(points: Points, shape: tuple[int, ...]) -> Array:
    """x as callables get it: of that shape, after an axis for several coordinates."""
    axes = [np.broadcast_to(points[name][:, 0], shape) for name in "xyz" if name in points]
    return axes[0] if len(axes) == 1 else np.stack(axes)


class PointFunction:
    """g(t, x, u), f(t, x, u) or, with `dynamic` false, ξ(x): a formula or a Python callable."""

    def __init__(
        self,
        key: str,
        source: object,
        coordinates: Sequence[str],
        parameters: Parameters,
        dynamic: bool = True,
    ) -> None:
        self.key = key
        variables = ["t", *coordinates, "u"] if dynamic else list(coordinates)
        self._function: Expression | Callable[..., object]
        if callable(source):
            first = "x" if len(coordinates) == 1 else "x[0]*x[1]"
            arguments = ("t, x, u", "np.sin(u)") if dynamic else ("x", first)
            require_arguments(key, source, *arguments)
            self._function = source
            self.names = self.written_names = frozenset(variables)
        else:
            if dynamic:  # a parameter may have had such a name before it meant a slope
                own = (name for name, axis in SLOPES.items() if axis in coordinates)
                variables += [name for name in own if name not in parameters]
            self._function = Expression(key, source, variables, parameters)
            self.names, self.written_names = self._function.names, self._function.written_names
        self.slopes = self.names.intersection(SLOPES)
        """Those of u_x, u_y and u_z that it uses. They come with the points."""

    @property
    def tree(self) -> Tree | None:
        """None for a callable."""
        return self._function.tree if isinstance(self._function, Expression) else None

    @property
    def depends_on_time_alone(self) -> bool:
        return self.names <= {"t"}

    @property
    def is_affine(self) -> bool:
        formula = self._function
        return isinstance(formula, Expression) and formula.is_affine_in("u") and not self.slopes

    @property
    def is_zero(self) -> bool:
        return self.tree == 0

    def survey(self, region: Region, eigenfunctions: int) -> Survey:
        """Refuses a function whose integral in space, against those eigenfunctions, is infinite."""
        sampled = self._function if isinstance(self._function, Expression) else self._of_points
        return checked_survey(self.key, Survey(sampled, self.tree, region, eigenfunctions))

    def _of_points(self, grid: Grid) -> Array:
        """A callable ξ(x) on coordinates that broadcast together."""
        names = [name for name in "xyz" if name in grid]
        arrays = np.broadcast_arrays(*(grid[name] for name in names))
        points = {name: x.reshape(-1, 1) for name, x in zip(names, arrays, strict=True)}
        return self(points).reshape(arrays[0].shape)

    def never_finite(self, times: Array, region: Region | None) -> NDArray[np.bool_]:
        """For each time, whether a formula is not finite at any of a few places and values of u."""
        assert isinstance(self._function, Expression)
        finite = np.zeros(len(times), dtype=bool)
        for share, u in zip((0.31, 0.57, 0.83), STAND_INS_FOR_U, strict=True):
            place = (
                {} if region is None else {axis: share * end for axis, end in region.ends.items()}
            )
            point = {} if region is None else region.coordinates(place)
            finite |= np.isfinite(self._function(point | {"t": times} | stand_ins(u)))
        return ~finite

    def at_times(self, times: Array | float) -> Array:
        """The values of a function that depends on time alone."""
        return np.asarray(self._function({"t": times}))

    def over_times(self, points: Points, times: Array) -> Array:
        """(point, time), for a formula without u."""
        values = self._function({**points, "t": times})
        return np.broadcast_to(np.asarray(values), (len(points["x"]), len(times)))

    def __call__(self, points: Points, time: float = 0.0, u: Array | None = None) -> Array:
        """Values (node, path), with a single column where the paths do not differ."""
        column = next(iter(points.values()))
        if isinstance(self._function, Expression):
            values = self._function({**points, "t": time, "u": u})
            return values if values.ndim else np.full(column.shape, values)
        shape = (len(column),) if u is None else u.T.shape
        x = cartesian(points, shape)
        try:
            result = self._function(x) if u is None else self._function(time, x, read_only(u.T))
        except (TypeError, ValueError) as error:
            error.add_note(
                f"`{self.key}` gets arrays: write it with np.sin, np.where and the like."
            )
            raise
        if u is None:
            return checked_result(self.key, result, shape, "(node,)")[:, None]
        return np.ascontiguousarray(checked_result(self.key, result, shape, "that of u").T)

    def du(self, points: Points, time: float, u: Array) -> Array:
        """The derivative by u, and 0 where it has none. A callable's is a central difference."""
        with np.errstate(all="ignore"):
            if self.du_tree is not None:
                values = np.atleast_2d(evaluate(self.du_tree, {**points, "t": time, "u": u}))
            else:
                h = 1e-5 * (1 + abs(u))
                values = (self(points, time, u + h) - self(points, time, u - h)) / (2 * h)
        return finite_or_zero(values)

    @cached_property
    def du_tree(self) -> Tree | None:
        return None if self.tree is None else derivative(self.tree, "u")

    def identity(self) -> object:
        return self._function.identity() if isinstance(self._function, Expression) else None


class ModeSequence:
    """One value per mode: a list, or a formula in variables such as the index `l`."""

    def __init__(
        self, key: str, source: object, variables: Sequence[str], parameters: Parameters
    ) -> None:
        self.key = key
        self._values: Expression | list[float]
        if is_list(source):
            self._values = [number(key, item, parameters) for item in source]
        else:
            self._values = Expression(key, source, variables, parameters)

    @property
    def length(self) -> int | None:
        """The length of a list; None for a formula, which never ends."""
        return len(self._values) if isinstance(self._values, list) else None

    def values(self, count: int, variable: Callable[[str, int], Array]) -> Array:
        """The first `count` values; a list goes on with zeros."""
        if isinstance(self._values, list):
            return np.pad(self._values[:count], (0, max(0, count - len(self._values))))
        given = {name: variable(name, count) for name in self._values.names}
        values = np.broadcast_to(self.at(given), count).copy()
        self.require(np.isfinite(values), values, "is not finite", _GUARD_ADVICE)
        return values

    def at(self, variables: Mapping[str, Array]) -> Array:
        """A formula's values, even where one of its parts overflows."""
        assert isinstance(self._values, Expression)
        values = self._values(variables)
        try:
            with np.errstate(all="ignore", over="raise"):
                evaluate(self._values.tree, variables)
        except FloatingPointError:
            lost = (values == 0) | ~np.isfinite(values)
            return np.where(lost, evaluate_widely(self._values.tree, variables), values)
        return values

    def require(self, valid: Any, values: Array, cause: str, fix: str) -> None:
        if not valid.all():
            mode = int(np.argmin(valid))
            raise InputError(
                self.key, f"the value {values[mode]:g} at l = {mode + 1} {cause}. {fix}"
            )

    def require_length(self, count: int, name: str) -> None:
        if self.length is not None and self.length < count:
            raise InputError(
                self.key,
                f"the list has {self.length} values, but {name} = {count}. "
                f"Give at least {count} values, or a formula.",
            )

    def identity(self) -> object:
        return self._values if isinstance(self._values, list) else self._values.identity()
