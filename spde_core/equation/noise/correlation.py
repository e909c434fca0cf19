"""A stationary covariance c(x − x2), from the Fourier modes of a larger periodic box.

Those modes are the levels, and the Fourier coefficients of c are their variances. The box depends
on the equation alone, so that all schemes share their Brownian motions.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial, reduce
from operator import mul

import numpy as np

from spde_core import limits
from spde_core.arrays import Array, Indices
from spde_core.equation.linear.operator import Operator
from spde_core.equation.noise.base import (
    ADVISED_SHORTFALL,
    Noise,
    Shortfall,
)
from spde_core.equation.noise.forcing import Forcing
from spde_core.equation.noise.near_diagonal import (
    GRADINGS,
    axis_exponents,
    graded_rule,
    missed_mass,
)
from spde_core.errors import InputError
from spde_core.formulas.expression import Expression, Parameters
from spde_core.formulas.trees import Tree, evaluate
from spde_core.kernels.nufft import Waves
from spde_core.kernels.transforms import ProductTransform
from spde_core.spaces.base import Space
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.domains.box import Box
from spde_core.spaces.domains.sides import Side
from spde_core.spaces.meshes.domain import bounding_box
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import Rule, gauss
from spde_core.spaces.sizes import Size

_DIED_OUT = 1e-6
_ROUNDING, _MOST_CLIPPED = 1e-11, 1e-5
"""Limits on the sum of the negative variances, as a share of c(0) or else of all variances."""
_WAVES_TRIED = {1: 1024, 2: 128, 3: 32}
_GROWTH, _LARGEST_BOX = 1.25, 64
_PANELS_TOWARDS_ZERO = {1: 24, 2: 12, 3: 6}


class CorrelationNoise(Noise):
    """A noise whose covariance is a formula c in the distance between two points."""

    key = "correlation"
    has_fast_modes = True

    def __init__(self, source: object, forcing: Forcing, operator: Operator, named: Parameters):
        if (domain := bounding_box(operator.domain)) is None:
            raise InputError(
                self.key,
                "it needs an interval or a box. Use `kernel` or `covariance`.",
                code="wrong-domain",
            )
        names = [name for name in ("r", *(f"r{axis}" for axis in domain.axes)) if name not in named]
        self._formula = Expression(self.key, source, names, named)
        if not self._formula.written_names and named.keys() & {"r"}:
            raise InputError(
                self.key, "`r` is a parameter here. Give that another name.", code="reserved-name"
            )
        lengths = tuple(side.length for side in domain.sides)
        self.box = Box(domain.dimension, "periodic", _enclosing(self._formula.tree, lengths))
        super().__init__(forcing, 1, operator, named)

    def identity(self) -> tuple[list[object], list[object]]:
        return [], [self.key, self._formula.identity()]

    def modes(self, L: Size) -> Indices:
        return self.box.modes(L)

    def require_levels(self, L: Size) -> None:
        for box in (self._operator.domain, self.box):
            box.require_size("L", L)

    def levels_for(self, space: Space, L: Size, are_listed: bool) -> Size:
        return L

    def variances(self, L: Size) -> Array:
        values = self._coefficients_of_levels(L)
        if _negative_share(self._formula.tree, self._lengths, values) > 10 * _MOST_CLIPPED:
            raise _no_covariance()
        return np.maximum(values, 0)

    def _coefficients_of_levels(self, L: Size, is_rough: bool = False) -> Array:
        waves = self.box.waves_of(self.modes(L))
        highest = tuple(waves.max(axis=1).tolist())
        return np.asarray(
            _coefficients(self._formula.tree, self._lengths, highest, is_rough)[tuple(waves)]
        )

    @property
    def is_singular(self) -> bool:
        return _is_singular(self._formula.tree, len(self._lengths))

    def errors(self, L: Size) -> dict[str, float]:
        if not self.is_singular:
            return {}
        fine, rough = (self._coefficients_of_levels(L, is_rough) for is_rough in (False, True))
        return {self.key: float(abs(fine - rough).max() / abs(fine).max())}

    def remedy(self) -> str:
        return "Near the distance 0, make it a single power of the distance times a smooth factor."

    def shortfall(self, resolved: Size, L: Size) -> Shortfall:
        domain, waves = bounding_box(self._operator.domain), self.box.waves_of(self.modes(L))
        assert isinstance(domain, Box)
        # Frequencies are angular. Each eigenfunction stands for those up to halfway to the next.
        steps, of_box = (
            np.array([side.frequency for side in box.sides]) for box in (domain, self.box)
        )
        frequencies = (domain.waves_of(domain.modes(resolved)) + 0.5) * steps[:, None]
        reach = np.ceil(frequencies.max(axis=1) / of_box).astype(int)
        # On a much finer space, a part of the spectrum is enough to show a shortfall.
        highest = np.minimum(reach, np.maximum(2 * waves.max(axis=1), _WAVES_TRIED[len(reach)]))
        table = _coefficients(self._formula.tree, self._lengths, tuple(highest.tolist()))
        by_axis = [step * np.arange(count + 1) for step, count in zip(of_box, highest, strict=True)]
        means = [
            np.sinc(axis * side.length / (2 * np.pi))
            for axis, side in zip(by_axis, domain.sides, strict=True)
        ]
        shown = np.maximum(table, 0) * (1 - reduce(np.multiply.outer, means) ** 2)
        if not resolved.sides and len(reach) > 1:
            squares = reduce(np.add.outer, [axis**2 for axis in by_axis])
            shown[squares > (frequencies**2).sum(axis=0).max()] = 0
        with_copies = shown * _copies(highest.tolist())
        if (whole := with_copies.sum()) <= _ROUNDING * table.max():
            return Shortfall(0.0, L)
        kept = shown[tuple(waves[:, (waves <= highest[:, None]).all(axis=0)])].sum()
        return Shortfall(float(1 - kept / whole), _enough_levels(with_copies / whole, reach))

    def omitted_variance(self, q: Array) -> float:
        if self.is_singular:
            return 1.0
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


def fits_a_periodic_box(tree: Tree, lengths: tuple[float, ...]) -> bool:
    """Tell whether that formula would be accepted as a `correlation` on a box with these sides."""
    try:
        _enclosing(tree, lengths)
    except InputError:
        return False
    return True


def _copies(waves: Sequence[int]) -> Array:
    """Count the modes of each wave number up to these. All but 0 have a sine and a cosine."""
    return np.asarray(
        reduce(np.multiply.outer, [np.minimum(np.arange(count + 1), 1) + 1 for count in waves])
    )


def _enough_levels(shares: Array, reach: Indices) -> Size | None:
    """Find an L that keeps nearly all of these shares of the variance, which are by wave number.

    They may end before the wave numbers `reach`, and must then have died out to be trusted.
    """
    highest = np.array(shares.shape)[:, None] - 1
    kept = reduce(np.cumsum, range(shares.ndim), shares)
    tried = np.ceil(reach[:, None] * np.geomspace(1 / reach.max(), 1, 256) - 1e-9).astype(int)
    suffices = kept[tuple(np.minimum(tried, highest))] > 1 - ADVISED_SHORTFALL
    is_trusted = ((highest == reach[:, None]) | (2 * tried <= highest)).all(axis=0)
    waves = tried[:, np.flatnonzero(suffices & is_trusted).min(initial=255)]
    size = Size.per_side((2 * waves + 1).tolist())
    if size.count > limits.MODES:
        return None
    return size if len(waves) > 1 else Size(size.count)


@lru_cache(maxsize=32)
def _enclosing(tree: Tree, lengths: tuple[float, ...]) -> tuple[float, ...]:
    """Find the sides of the least box whose variances are not negative, if possible to rounding."""
    sides, waves = np.array(lengths), (_WAVES_TRIED[len(lengths)],) * len(lengths)
    # With twice the length, no distance within the domain wraps round.
    gaps = np.array([min(_reach(tree, sides, axis), side) for axis, side in enumerate(lengths)])
    nearly = None
    while (box := sides + gaps).max() <= _LARGEST_BOX * sides.max():
        tried = tuple(box.tolist())
        share = _negative_share(tree, tried, _copies(waves) * _coefficients(tree, tried, waves))
        if share <= _ROUNDING:
            return tried
        nearly = nearly or (tried if share <= _MOST_CLIPPED else None)
        if nearly and (box / nearly).max() > 2:
            break
        # Only those sides grow at whose ends the most is cut off.
        ends = np.maximum(np.diag(box / 2), _least_distance(tree, sides))
        cut = np.array([abs(_values(tree, [*end[:, None]])).item() for end in ends])
        gaps += (_GROWTH - 1) * box * (cut >= cut.max() / 100)
    if nearly is None:
        raise _no_covariance()
    return nearly


def _reach(tree: Tree, sides: Array, axis: int) -> float:
    """Return the distance along a side from which c has died out, wherever one is across it."""
    along = sides[axis] * np.geomspace(1e-4, 1, 257)
    least = _least_distance(tree, sides)
    across = [
        along if other == axis else np.linspace(least, side, 9) for other, side in enumerate(sides)
    ]
    values = np.moveaxis(abs(_values(tree, across)), axis, 0).reshape(len(along), -1).max(axis=1)
    alive = np.flatnonzero(
        values > _DIED_OUT * _values(tree, [np.array([least])] * len(sides)).item()
    )
    return float(along[min(alive.max(initial=-1) + 1, len(along) - 1)])


@lru_cache(maxsize=8)
def _coefficients(
    tree: Tree, lengths: tuple[float, ...], waves: tuple[int, ...], is_rough: bool = False
) -> Array:
    """Return ∫ c(x)·Π cos(k·ω·x) over the periodic box, for all wave numbers k up to these.

    A singular c has a second, rough rule, which shows the error.
    """
    dimension, sides = len(lengths), list(zip(lengths, waves, strict=True))
    if _is_singular(tree, dimension):
        grading = GRADINGS[dimension][is_rough]
        # These distances are exact, unlike a kernel's x - x2, so the panels can go deeper.
        innermost = grading.innermost(lengths) / 64
        exponents = axis_exponents(
            "correlation",
            lambda apart: _values(tree, [*apart[:, None]]).item(),
            innermost,
            dimension,
        )
        graded = [
            graded_rule(
                length / 2,
                innermost,
                grading.spare_nodes,
                exponent,
                partial(mul, 2 * count / length),
            )
            for (length, count), exponent in zip(sides, exponents, strict=True)
        ]
        rules = [Rule(rule.nodes, rule.weights) for rule in graded]
        values = _values(tree, [rule.nodes for rule in rules])
        # The cosines are 1 in the innermost cell, and the box has an image of it in each orthant.
        missed = 2**dimension * missed_mass("correlation", values, graded)
    else:
        rules = [
            _graded(length / 2, count, _PANELS_TOWARDS_ZERO[dimension]) for length, count in sides
        ]
        values, missed = _values(tree, [rule.nodes for rule in rules]), 0.0
    axes = []
    for (length, count), rule in zip(sides, rules, strict=True):
        cosines = Waves(np.arange(count + 1), np.full(count + 1, 2.0, dtype=complex))
        axes.append(Side("periodic", length).transform(cosines, rule, plain=True))
    shape = [count + 1 for count in waves]
    transform = ProductTransform(axes, np.indices(shape).reshape(dimension, -1))
    return np.asarray(transform.analyse(values.reshape(-1, 1)).reshape(shape) + missed)


def _graded(length: float, half_waves: int, panels: int) -> Rule:
    """Make a rule of panels that shrink towards 0, where c has its peak and perhaps a kink."""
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


def _values(tree: Tree, distances: Sequence[Array], must_be_finite: bool = True) -> Array:
    """Evaluate c on the grid that these distances along the sides make."""
    mesh = np.meshgrid(*distances, indexing="ij", sparse=True)
    r = np.sqrt(sum(distance**2 for distance in mesh))
    with np.errstate(all="ignore"):
        values = np.broadcast_to(
            evaluate(tree, {"r": r, **dict(zip(("rx", "ry", "rz"), mesh, strict=False))}), r.shape
        )
    if must_be_finite and not np.isfinite(values).all():
        cause = "it is not finite at some distance, 0 included."
        raise InputError(
            "correlation", f"{cause} Guard it, as in where(r > 0, sin(r)/r, 1).", code="not-finite"
        )
    return np.asarray(values, dtype=float)


@lru_cache(maxsize=32)
def _is_singular(tree: Tree, dimension: int) -> bool:
    """Tell whether c grows without bound towards the distance 0, whatever its value there."""
    nearer, near = (
        abs(_values(tree, [np.array([distance])] * dimension, must_be_finite=False).item())
        for distance in (1e-100, 1e-30)
    )
    return bool(nearer > 1.01 * near or nearer == math.inf)


def _least_distance(tree: Tree, sides: Array) -> float:
    """Return the distance along each side at which to take the height of c's peak."""
    return float(sides.min() / 100) if _is_singular(tree, len(sides)) else 0.0


def _at_zero(tree: Tree, dimension: int) -> float:
    return float(_values(tree, [np.zeros(1)] * dimension).item())


def _negative_share(tree: Tree, lengths: tuple[float, ...], variances: Array) -> float:
    if _is_singular(tree, len(lengths)):
        total = float(abs(variances).sum())
    else:
        total = math.prod(lengths) * abs(_at_zero(tree, len(lengths)))
    return -float(variances[variances < 0].sum()) / (total or 1e-300)


def _no_covariance() -> InputError:
    return InputError(
        "correlation",
        "its Fourier coefficients are negative in every periodic box that was tried. Either it is "
        "no covariance, and you need one such as exp(-r/0.1), or it dies out too slowly, and you "
        "can give it as `kernel`. A singular one in a cube needs a factor such as exp(-r) instead.",
        code="not-a-covariance",
    )
