"""A user's functions at single points, and the checks of what a callable returns."""

import inspect
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from spde_core.arrays import Array, MaybeComplex
from spde_core.errors import InputError
from spde_core.formulas.expression import Expression, Parameters
from spde_core.formulas.trees import Tree
from spde_core.spaces.domains.base import Domain
from spde_core.spaces.quadrature.region import Grid, Points, Region
from spde_core.spaces.quadrature.survey import SLOPES, STAND_INS_FOR_U, Survey, stand_ins, unmasked
from spde_core.usercode.marks import unmarked
from spde_core.usercode.repeats import call_and_compare


def checked_result(
    key: str, result: object, shape: tuple[int, ...], axes: str, is_complex: bool = False
) -> MaybeComplex:
    """Copy what a user's callable returned, and refuse it unless it has exactly this shape."""
    return checked_values(key, result, shape, axes, is_complex).copy(order="K")


def checked_values(
    key: str,
    result: object,
    shape: tuple[int, ...],
    axes: str,
    is_complex: bool,
    source: str = "the callable",
) -> MaybeComplex:
    """Refuse a result unless it has exactly this shape. `source` names what has returned it."""
    try:
        values = np.asarray(result)
    except ValueError:  # its parts differ in shape
        values = np.asarray(None)
    if values.shape == shape and values.dtype.kind in ("fiubc" if is_complex else "fiub"):
        return values.astype(complex if is_complex else float, copy=False)
    if result is None:
        returned = "None, as it does without a `return`"
    elif values.dtype.kind == "O" and not isinstance(result, np.ndarray):
        returned = f"an object of the type {type(result).__name__}"
    else:
        returned = f"{values.dtype} values of shape {values.shape}"
    kind = "" if is_complex else "real "
    message = (
        f"{source} returned {returned}. Return {kind}values of shape {shape}, which is {axes}; "
        "nothing is broadcast."
    )
    if values.dtype.kind == "c" and key != "functional":
        message += " For complex values, put `i` in a formula, as in `initial: 0*i`."
    raise InputError(key, message, code="wrong-result")


def call_at_points(
    key: str,
    function: Callable[..., object],
    time: float,
    *arguments: object,
    is_complex: bool = False,
) -> MaybeComplex:
    """Call a user's function of (t, x, u, …), and return its checked values as (node, path)."""
    shape = np.shape(cast(Array, arguments[-1]))[-2:]
    result = _called(key, function, time, *arguments, time=time)
    return checked_result(key, result, shape, "that of u", is_complex).T


def _called(
    key: str, function: Callable[..., object], *arguments: object, time: float | None = None
) -> object:
    try:
        return call_and_compare(key, function, *arguments, time=time)
    except (TypeError, ValueError) as error:
        error.add_note(f"`{key}` gets arrays: write it with np.sin, np.where and the like.")
        raise


def takes(function: Callable[..., Any], count: int) -> bool:
    """Tell whether a function can be called with so many arguments."""
    function = unmarked(function)
    if isinstance(function, np.ufunc):
        return function.nin == count
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # some built-in functions have no signature
    return True


def require_arguments(key: str, function: Callable[..., Any], names: str, example: str) -> None:
    """Refuse a callable that cannot be called with these arguments."""
    if not takes(function, len(names.split(","))):
        cause = f"the callable must take exactly ({names})."
        raise InputError(
            key, f"{cause} Write it as lambda {names}: {example}, say.", code="wrong-signature"
        )


def finite_or_zero(values: Array) -> Array:
    return values if np.isfinite(values).all() else np.nan_to_num(values, posinf=0, neginf=0)


def read_only(values: Array) -> Array:
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view


def cartesian(points: Points, shape: tuple[int, ...]) -> Array:
    """Return x as callables get it: of that shape, after an axis for several coordinates."""
    axes = [np.broadcast_to(points[name][:, 0], shape) for name in "xyz" if name in points]
    return axes[0] if len(axes) == 1 else np.stack(axes)


class PointFunction:
    """A function of t, x and one real u, or with `dynamic` false of x alone, at any points.

    It serves initial values and noise modes, closed forms, and the surveys that choose a
    quadrature. No step uses it: there, `Values` and `Projection` evaluate f and g.
    """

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
        if isinstance(source, Expression) or not callable(source):
            if not isinstance(source, Expression):
                source = Expression(key, source, variables, parameters)
            self._function = source
            self.names, self.written_names = source.names, source.written_names
        else:
            first = "x" if len(coordinates) == 1 else "x[0]*x[1]"
            arguments = ("t, x, u", "np.sin(u)") if dynamic else ("x", first)
            require_arguments(key, source, *arguments)
            self._function = source
            self.names = self.written_names = frozenset(variables)
        self.slopes = self.names.intersection(SLOPES)
        """The names among u_x, u_y and u_z that the function uses. They come with the points."""

    @property
    def tree(self) -> Tree | None:
        """The formula, or None for a callable."""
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

    @cached_property
    def unmasked(self) -> "PointFunction | None":
        """The same formula without the factors in u that would hide its features in space."""
        formula = self._function
        if not isinstance(formula, Expression) or (bare := unmasked(formula.tree)) is None:
            return None
        return PointFunction(self.key, formula.with_tree(bare), (), {})

    def survey(self, region: Region, eigenfunctions: int) -> Survey:
        """Find what the function needs of a quadrature, times so many eigenfunctions."""
        sampled = self._function if isinstance(self._function, Expression) else self._of_points
        return Survey(sampled, self.tree, region, eigenfunctions)

    def _of_points(self, grid: Grid) -> Array:
        """Evaluate a callable ξ(x) on coordinates that broadcast together."""
        names = [name for name in "xyz" if name in grid]
        arrays = np.broadcast_arrays(*(grid[name] for name in names))
        points = {name: x.reshape(-1, 1) for name, x in zip(names, arrays, strict=True)}
        return self(points).reshape(arrays[0].shape)

    def require_finite_at(self, times: Array, domain: Domain) -> None:
        """Refuse a formula that is not finite at one of the times, whatever x and u are."""
        region = domain.spatial.region if domain.coordinates else Region({})
        assert isinstance(self._function, Expression)
        finite = np.zeros(len(times), dtype=bool)
        for share, u in zip((0.31, 0.57, 0.83), STAND_INS_FOR_U, strict=True):
            point = region.coordinates({axis: share * end for axis, end in region.ends.items()})
            finite |= np.isfinite(self._function(point | {"t": times} | stand_ins(u)))
        if not finite.all():
            raise InputError(
                self.key,
                f"it is not finite at t = {times[~finite][0]:g}, where the scheme takes its value "
                "for a step. Give it one there, as in (t > 0)*t**-0.25.",
                code="not-finite-at-node",
            )

    def at_times(self, times: Array | float) -> Array:
        """Evaluate a function that depends on time alone."""
        return np.asarray(self._function({"t": times}))

    def over_times(self, points: Points, times: Array) -> Array:
        """Evaluate a formula without u as (point, time)."""
        values = self._function({**points, "t": times})
        return np.broadcast_to(np.asarray(values), (len(points["x"]), len(times)))

    def __call__(self, points: Points, time: float = 0.0, u: Array | None = None) -> Array:
        """Return the values (node, path), with a single column where the paths do not differ."""
        column = next(iter(points.values()))
        if isinstance(self._function, Expression):
            values = self._function({**points, "t": time, "u": u})
            return values if values.ndim else np.full(column.shape, values)
        if u is None:
            result = _called(self.key, self._function, cartesian(points, (len(column),)))
            return checked_result(self.key, result, (len(column),), "(node,)")[:, None]
        x = cartesian(points, u.T.shape)
        values = call_at_points(self.key, self._function, time, x, read_only(u.T))
        return np.ascontiguousarray(values)

    def identity(self) -> object:
        return self._function.identity() if isinstance(self._function, Expression) else None
