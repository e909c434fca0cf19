"""A stationary covariance c(x − x2), from the Fourier modes of a larger periodic box.

Those modes are the levels, and the Fourier coefficients of c are their variances. The box depends
on the equation alone, so that all schemes share their Brownian motions.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.equation.linear.operator import Operator
from spde_core.equation.noise.base import Noise, NoiseOperator, Setting
from spde_core.equation.noise.forcing import Forcing
from spde_core.equation.noise.pointwise import PointwiseOperator
from spde_core.errors import InputError
from spde_core.formulas.expression import Expression, Parameters
from spde_core.formulas.trees import Tree, evaluate
from spde_core.kernels.circles import Waves
from spde_core.kernels.transforms import ProductTransform
from spde_core.spaces.base import Space
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.domains.box import Box
from spde_core.spaces.domains.sides import Side
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import Rule, gauss

_DIED_OUT = 1e-6
_ROUNDING, _MOST_CLIPPED = 1e-11, 1e-5
"""Of the negative variances together, as a share of c(0)."""
_WAVES_TRIED = {1: 1024, 2: 128, 3: 32}
_GROWTH, _LARGEST_BOX = 1.25, 64
_PANELS_TOWARDS_ZERO = {1: 24, 2: 12, 3: 6}


class CorrelationNoise(Noise):
    key = "correlation"
    has_fast_modes = True

    def __init__(self, source: object, forcing: Forcing, operator: Operator, named: Parameters):
        if not isinstance(domain := operator.domain, Box):
            raise InputError(
                self.key, "it needs an interval or a box. Use `kernel` or `covariance`."
            )
        names = [name for name in ("r", *(f"r{axis}" for axis in domain.axes)) if name not in named]
        self._formula = Expression(self.key, source, names, named)
        if not self._formula.written_names and named.keys() & {"r"}:
            raise InputError(self.key, "`r` is a parameter here. Give that another name.")
        lengths = tuple(side.length for side in domain.sides)
        self.box = Box(domain.dimension, "periodic", _enclosing(self._formula.tree, lengths))
        super().__init__(forcing, 1, operator, named)

    def operator(self, setting: Setting) -> NoiseOperator:
        return PointwiseOperator(self, setting)

    def identity(self) -> tuple[list[object], list[object]]:
        return [], [self.key, self._formula.identity()]

    def modes(self, L: int) -> Indices:
        return self.box.modes(L)

    def require_levels(self, L: int) -> None:
        for box in (self._operator.domain, self.box):
            box.require_size("L", L)

    def levels_for(self, space: Space, L: int, are_listed: bool) -> int:
        return L

    def variances(self, count: int) -> Array:
        waves = self.box.waves_of(self.modes(count))
        table = _coefficients(self._formula.tree, self._lengths, tuple(waves.max(axis=1).tolist()))
        values: Array = table[tuple(waves)]
        if _negative_share(self._formula.tree, self._lengths, values) > 10 * _MOST_CLIPPED:
            raise _no_covariance()
        return np.maximum(values, 0)

    def omitted_variance(self, q: Array) -> float:
        at_zero = _at_zero(self._formula.tree, len(self._lengths))
        return (
            max(0.0, 1 - float(q.sum()) / (math.prod(self._lengths) * at_zero)) if at_zero else 0.0
        )

    def matrix(self, nodes: Quadrature, levels: Indices) -> Array:
        return self.box.eigenfunctions(nodes.points, levels)

    def basis(self, nodes: Quadrature, levels: Indices) -> Basis:
        return self.box.basis(nodes.rules, levels, nodes.is_plain)

    def intensity(self, nodes: Quadrature, levels: Indices, q: Array) -> Array:
        return self.box.summed_squares(nodes.rules, levels, q)

    @property
    def _lengths(self) -> tuple[float, ...]:
        return tuple(side.length for side in self.box.sides)


@lru_cache(maxsize=32)
def _enclosing(tree: Tree, lengths: tuple[float, ...]) -> tuple[float, ...]:
    """The sides of the least box whose variances are not negative, to rounding if it can be had."""
    sides, waves = np.array(lengths), (_WAVES_TRIED[len(lengths)],) * len(lengths)
    # With twice the length, no distance within the domain wraps round.
    gaps = np.array([min(_reach(tree, sides, axis), side) for axis, side in enumerate(lengths)])
    nearly = None
    while (box := sides + gaps).max() <= _LARGEST_BOX * sides.max():
        tried = tuple(box.tolist())
        # Each wave number but 0 has a sine and a cosine.
        copies = reduce(
            np.multiply.outer, [np.minimum(np.arange(count + 1), 1) + 1 for count in waves]
        )
        share = _negative_share(tree, tried, copies * _coefficients(tree, tried, waves))
        if share <= _ROUNDING:
            return tried
        nearly = nearly or (tried if share <= _MOST_CLIPPED else None)
        if nearly and (box / nearly).max() > 2:
            break
        # Only those sides grow at whose ends the most is cut off.
        cut = np.array([abs(_values(tree, [*own[:, None]])).item() for own in np.diag(box / 2)])
        gaps += (_GROWTH - 1) * box * (cut >= cut.max() / 100)
    if nearly is None:
        raise _no_covariance()
    return nearly


def _reach(tree: Tree, sides: Array, axis: int) -> float:
    """The distance along a side from which c has died out, wherever one is across it."""
    along = sides[axis] * np.geomspace(1e-4, 1, 257)
    across = [along if own == axis else np.linspace(0, side, 9) for own, side in enumerate(sides)]
    values = np.moveaxis(abs(_values(tree, across)), axis, 0).reshape(len(along), -1).max(axis=1)
    alive = np.flatnonzero(values > _DIED_OUT * _at_zero(tree, len(sides)))
    return float(along[min(alive.max(initial=-1) + 1, len(along) - 1)])


@lru_cache(maxsize=8)
def _coefficients(tree: Tree, lengths: tuple[float, ...], waves: tuple[int, ...]) -> Array:
    """∫ c(x)·Π cos(k·ω·x) over the periodic box, for all wave numbers k up to these."""
    axes = []
    for length, count in zip(lengths, waves, strict=True):
        cosines = Waves(np.arange(count + 1), np.full(count + 1, 2.0, dtype=complex))
        rule = _graded(length / 2, count, _PANELS_TOWARDS_ZERO[len(lengths)])
        axes.append((Side("periodic", length).transform(cosines, rule, plain=True), rule.nodes))
    values, shape = _values(tree, [nodes for _, nodes in axes]), [count + 1 for count in waves]
    transform = ProductTransform(
        [own for own, _ in axes], np.indices(shape).reshape(len(shape), -1)
    )
    return transform.analyse(values.reshape(-1, 1)).reshape(shape)


def _graded(length: float, half_waves: int, panels: int) -> Rule:
    """Panels that shrink towards 0, where c has its peak and perhaps a kink."""
    edges = np.append(0, length * 3.0 ** np.arange(1 - panels, 1))
    rules = [
        gauss(2 * math.ceil(0.45 * half_waves * width / length + 8), 1.0)
        for width in np.diff(edges)
    ]
    pieces = list(zip(edges, np.diff(edges), rules, strict=False))
    return Rule(
        np.concatenate([start + width * rule.nodes for start, width, rule in pieces]),
        np.concatenate([width * rule.weights for _, width, rule in pieces]),
    )


def _values(tree: Tree, distances: Sequence[Array]) -> Array:
    """On the grid that these distances along the sides make."""
    mesh = np.meshgrid(*distances, indexing="ij", sparse=True)
    r = np.sqrt(sum(own**2 for own in mesh))
    with np.errstate(all="ignore"):
        values = np.broadcast_to(
            evaluate(tree, {"r": r, **dict(zip(("rx", "ry", "rz"), mesh, strict=False))}), r.shape
        )
    if not np.isfinite(values).all():
        problem = "it is not finite at some distance, 0 included."
        raise InputError("correlation", f"{problem} Guard it, as in where(r > 0, sin(r)/r, 1).")
    return np.asarray(values, dtype=float)


def _at_zero(tree: Tree, dimension: int) -> float:
    return float(_values(tree, [np.zeros(1)] * dimension).item())


def _negative_share(tree: Tree, lengths: tuple[float, ...], variances: Array) -> float:
    total = math.prod(lengths) * abs(_at_zero(tree, len(lengths)))
    return -float(variances[variances < 0].sum()) / (total or 1e-300)


def _no_covariance() -> InputError:
    return InputError(
        "correlation",
        "its Fourier coefficients are negative in every periodic box that was tried. Either it is "
        "no covariance, and you need one such as exp(-r/0.1), or it dies out too slowly, and you "
        "can give it as `kernel`.",
    )
