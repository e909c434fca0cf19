"""The leading eigenpairs of a covariance kernel, by Galerkin's method.

The trial space never depends on L, so that schemes with different L share their modes. A second,
smaller space shows the error. Gauss's rules serve where they integrate the kernel well, and
otherwise each point gets a rule that is graded towards it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from spde_core.arrays import Array, Indices, as_tuples
from spde_core.equation.linear.operator import Operator
from spde_core.equation.noise.base import (
    ADVISED_SHORTFALL,
    Noise,
    Shortfall,
)
from spde_core.equation.noise.correlation import fits_a_periodic_box
from spde_core.equation.noise.forcing import Forcing
from spde_core.equation.noise.near_diagonal import (
    GRADINGS,
    GradedRule,
    Grading,
    axis_exponents,
    graded_rule,
    integral,
    missed_mass,
)
from spde_core.errors import InputError
from spde_core.formulas.expression import Expression, Parameters
from spde_core.formulas.trees import Tree, substituted
from spde_core.kernels.transforms import ProductTransform
from spde_core.spaces.domains.base import Basis, NodeOptions, SpatialDomain
from spde_core.spaces.domains.box import Box
from spde_core.spaces.domains.matrix_transforms import DenseBasis
from spde_core.spaces.meshes.domain import bounding_box
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.region import Points
from spde_core.spaces.quadrature.rules import Cloud, Rule, Rules, gauss
from spde_core.spaces.rule_errors import ACCURACY
from spde_core.spaces.sizes import Size

# By dimension. A space's size counts polynomials per direction, or degrees on the sphere.
_SIZES = {1: (384, 288), 2: (44, 32), 3: (13, 10)}
_SPHERE_SIZES = (32, 24)
_MOST_LEVELS = {1: 192, 2: 512, 3: 512}
_ROUNDING = 1e-13
_SAME_EIGENVALUE = 1e-10
_GRADED_FROM = {1: 1e-7, 2: ACCURACY}
"""By dimension, the error of Gauss's rules from which graded ones replace them. In a cube those
would take minutes."""


class _Eigenpairs(NamedTuple):
    variances: Array
    coefficients: Array
    """The eigenfunctions in the trial space, as (trial function, level)."""
    coarse_variances: Array
    rule_error: float
    """The relative error of the quadrature, where it is known apart from the coarse variances."""
    whole_variances: Array
    """What the whole kernel gives to each of the domain's first eigenfunctions."""
    level_variances: Array
    """What each level gives to them, as (eigenfunction, level)."""


class KernelNoise(Noise):
    """A noise whose modes and variances are the leading eigenpairs of a kernel k(x, x2)."""

    key = "kernel"

    def __init__(self, source: object, forcing: Forcing, operator: Operator, named: Parameters):
        domain = operator.domain.spatial
        names = [name + end for name in domain.coordinates for end in ("", "2")]
        self._domain = bounding_box(domain) or domain
        formula = Expression(self.key, source, names, named)
        self._kernel = _Kernel(formula, as_tuples(domain.identity()), self._domain)
        self._pairs = _eigenpairs(self._kernel)
        self.mode_count = self._kernel.levels
        super().__init__(forcing, self._pairs.variances.tolist(), operator, named)

    def identity(self) -> tuple[list[object], list[object]]:
        """Leave out the variances, whose last digits depend on the processor."""
        return [], [self._kernel.formula.identity()]

    def matrix(self, nodes: Quadrature, levels: Indices) -> Array:
        coefficients, domain = self._pairs.coefficients[:, levels], self._domain
        if not isinstance(nodes.rules[0], Cloud):
            return self._kernel.trial_basis(nodes.rules, self._kernel.size).synthesise(coefficients)
        assert isinstance(domain, Box)
        places = nodes.rules[0].nodes - [domain.region.origin.get(axis, 0) for axis in domain.axes]
        chunks = []
        for some in np.array_split(places, 1 + len(places) // 1024):
            trial = np.ones((len(some), 1))
            for x, side in zip(some.T, domain.sides, strict=True):
                polynomials = _legendre(x, side.length, self._kernel.size)
                trial = (trial[:, :, None] * polynomials[:, None]).reshape(len(some), -1)
            chunks.append(trial @ coefficients)
        return np.concatenate(chunks)

    @property
    def is_singular(self) -> bool:
        return self._kernel.is_singular

    def errors(self, L: Size) -> dict[str, float]:
        return {self.key: float(self._errors_by_level()[: L.count].max())}

    def remedy(self) -> str:
        if not isinstance(self._domain, Box):
            advice = "If it depends on the distance alone, give its spectrum as `covariance`."
        elif self._kernel.is_a_correlation():
            advice = "It depends on the distances alone, so give it as `correlation`."
        else:
            advice = (
                "Make it smoother. If it is f(x)*f(x2) times a function of the distance, give that "
                "as `correlation`, and multiply `noise` by f(x)."
            )
        if accurate := int(np.argmax(self._errors_by_level() > ACCURACY)):
            return f"Only its first {accurate} levels are that accurate. {advice}"
        return advice

    def shortfall(self, resolved: Size, L: Size) -> Shortfall:
        pairs, modes = self._pairs, self._domain.modes(resolved)
        known = modes[(modes > 0) & (modes < len(pairs.whole_variances))]
        whole = pairs.whole_variances[known].sum() + self._variance_beyond_the_levels(len(modes))
        if whole <= _SAME_EIGENVALUE * pairs.variances[0]:
            return Shortfall(0.0, L)
        shares = 1 - np.cumsum(pairs.level_variances[known].sum(axis=0)) / whole
        enough = np.flatnonzero(shares < ADVISED_SHORTFALL)
        return Shortfall(
            float(shares[L.count - 1]), Size(int(enough[0]) + 1) if len(enough) else None
        )

    def _variance_beyond_the_levels(self, count: int) -> float:
        """Estimate the sum of the eigenvalues after the last level and up to that count.

        They are taken to go on falling by the power of their number that the levels end with.
        """
        variances = self._pairs.variances
        most = len(variances)
        if count <= most or not variances[-1]:
            return 0.0
        power = math.log2(variances[most // 2 - 1] / variances[-1])
        return float(variances[-1] * ((np.arange(most + 1, count + 1) / most) ** -power).sum())

    def _errors_by_level(self) -> Array:
        variances, _, coarse, rule_error, *_ = self._pairs
        return np.asarray(np.maximum(abs(variances - coarse) / (variances[0] or 1), rule_error))


@dataclass(frozen=True)
class _Kernel:
    """A kernel on a domain, with Galerkin's method for its eigenpairs."""

    formula: Expression
    geometry: object
    """The identity of the domain, by which two kernels are compared."""
    domain: SpatialDomain = field(compare=False)
    """The domain, or for a mesh the box around it."""

    @property
    def size(self) -> int:
        """The polynomials per direction in the trial space, or the degrees on the sphere."""
        return self._sizes[0]

    @property
    def levels(self) -> int:
        return _MOST_LEVELS[len(self.domain.axes)]

    @property
    def _sizes(self) -> tuple[int, int]:
        return _SIZES[len(self.domain.axes)] if isinstance(self.domain, Box) else _SPHERE_SIZES

    @property
    def is_singular(self) -> bool:
        region, shares = self.domain.region, np.random.default_rng(0).uniform(0.01, 0.99, 64)

        def points(shift: float) -> Points:
            ends = region.ends.items()
            return region.coordinates({axis: end * (shares + shift) for axis, end in ends})

        nearer, near = (
            abs(self._between(points(0), points(shift), must_be_finite=False)).max()
            for shift in (1e-13, 1e-10)
        )
        return bool(nearer > 1.01 * near or nearer == math.inf)

    def is_a_correlation(self) -> bool:
        """Tell whether the kernel is a function of the distances that `correlation` takes."""
        region, generator = self.domain.region, np.random.default_rng(0)
        first, second = (
            {axis: end * generator.random(4096) for axis, end in region.ends.items()}
            for _ in range(2)
        )
        corner = {axis: np.zeros(4096) for axis in first}
        apart = {axis: abs(first[axis] - second[axis]) for axis in first}
        given, moved = (
            self._between(*map(region.coordinates, pair))
            for pair in [(first, second), (corner, apart)]
        )
        if abs(given - moved).max() > 1e-8 * abs(given).max():
            return False
        names: dict[str, Tree] = {axis: f"r{axis}" for axis in region.ends}
        names |= {f"{axis}2": 0.0 for axis in region.ends}
        return fits_a_periodic_box(
            substituted(self.formula.tree, names), tuple(region.ends.values())
        )

    def eigenpairs(self) -> _Eigenpairs:
        dimension, sizes, count = len(self.domain.axes), self._sizes, self.levels
        rule_error = self._error_of_gauss_rules() if isinstance(self.domain, Box) else 0.0
        if rule_error > _GRADED_FROM.get(dimension, math.inf):
            fine, coarse = map(self._graded_galerkin, sizes, GRADINGS[dimension])
            rule_error = 0.0
        else:
            fine, coarse = map(self._galerkin, sizes)
        rough = np.asarray(np.linalg.eigvalsh(coarse)[::-1][:count], dtype=float)
        variances, vectors = self._leading(fine, count)
        modes = self._eigenfunctions_in_the_trial_space(count)
        whole, by_level = (modes * (fine @ modes)).sum(axis=0), (modes.T @ vectors) ** 2 * variances
        return _Eigenpairs(variances, vectors, rough, rule_error, whole, by_level)

    def _eigenfunctions_in_the_trial_space(self, count: int) -> Array:
        """Return the domain's first eigenfunctions as (trial function, eigenfunction)."""
        if not isinstance(domain := self.domain, Box):
            return np.eye(self.size**2, count)
        rules = tuple(gauss(2 * self.size, side.length) for side in domain.sides)
        values = domain.basis(rules, np.arange(count), plain=True).synthesise(np.eye(count))
        return self.trial_basis(rules, self.size).analyse(values)

    def _error_of_gauss_rules(self) -> float:
        """Measure the error on ∫ k(x, x2) dx2 at a few x. It is 0 unless grading does better."""
        lengths, size = list(self.domain.region.ends.values()), self.size
        rules = tuple(gauss(size, length) for length in lengths)
        integrals = []
        for index in np.linspace(size // 6, size - 1, 6).astype(int):
            point = [float(rule.nodes[index]) for rule in rules]
            if len(point) == 1:
                # The triangles have a rule on each side of x.
                unit, to_ends = gauss(size // 2 + 96, 1.0), np.array([0, *lengths]) - point[0]
                nodes, weights = np.outer(to_ends, unit.nodes), np.outer(abs(to_ends), unit.weights)
                plain: Rules = (Rule(point[0] + nodes.ravel(), weights.ravel()),)
            else:
                plain = rules
            with np.errstate(invalid="ignore"):
                row = [integral(self._from_point(point, plain, must_be_finite=False), plain)]
            for grading in GRADINGS[len(point)]:
                exponents = self._exponents(grading)
                graded = [*map(partial(self._around, size, grading), point, lengths, exponents)]
                values = self._from_point(point, graded)
                row.append(integral(values, graded) + missed_mass("kernel", values, graded))
            integrals.append([*row, integral(abs(values), graded)])
        by_gauss, fine, rough, sizes = np.transpose(integrals)
        if not np.isfinite(by_gauss).all():
            return math.inf
        error = abs(by_gauss - fine).max()
        return float(error / sizes.max()) if error > 10 * abs(rough - fine).max() else 0.0

    def _exponents(self, grading: Grading) -> list[float]:
        region = self.domain.region
        lengths = list(region.ends.values())
        point = 0.382 * np.array(lengths)

        def at_distances(distances: Array) -> float:
            pair = (
                dict(zip(region.ends, place[:, None], strict=True))
                for place in (point, point + distances)
            )
            return float(self._between(*map(region.coordinates, pair)).item())

        return axis_exponents("kernel", at_distances, grading.innermost(lengths), len(lengths))

    def _around(
        self, size: int, grading: Grading, x: float, length: float, exponent: float
    ) -> GradedRule:
        """Make a rule along one side that is graded towards x, for so many polynomials."""
        innermost = grading.innermost(list(self.domain.region.ends.values()))

        def half_waves(sign: int, distance: float) -> float:
            return (
                size / math.pi * math.acos(min(max(2 * (x + sign * distance) / length - 1, -1), 1))
            )

        left, right = (
            graded_rule(reach, innermost, grading.spare_nodes, exponent, partial(half_waves, sign))
            for sign, reach in [(-1, x), (1, length - x)]
        )
        return GradedRule(
            np.append(x - left.nodes, x + right.nodes),
            np.append(left.weights, right.weights),
            np.append(left.panels, right.panels),
        )

    def _from_point(
        self,
        point: Sequence[float],
        rules: Sequence[Rule | GradedRule],
        must_be_finite: bool = True,
    ) -> Array:
        """Return the kernel between a point and the grid of these rules."""
        region = self.domain.region
        grid = np.meshgrid(*(rule.nodes for rule in rules), indexing="ij", sparse=True)
        first, second = (
            region.coordinates(dict(zip(region.ends, places, strict=True)))
            for places in (np.array(point), grid)
        )
        return self._between(first, second, must_be_finite=must_be_finite)

    def _graded_galerkin(self, size: int, grading: Grading) -> Array:
        lengths = list(self.domain.region.ends.values())
        outer = tuple(gauss(size + size // 12, length) for length in lengths)

        def along(axis: int) -> Iterator[tuple[float, GradedRule, Array, Array]]:
            """Yield each node with its rule, and the polynomials at the rule and at the node."""
            length, exponent = lengths[axis], self._exponents(grading)[axis]
            for some in np.array_split(outer[axis].nodes, 1 + size // 16):
                rules = [self._around(size, grading, x, length, exponent) for x in some]
                places = [*(rule.nodes for rule in rules), some]
                starts = np.cumsum([*map(len, places[:-1])])
                *tables, at_nodes = np.split(
                    _legendre(np.concatenate(places), length, size), starts
                )
                yield from zip(some.tolist(), rules, tables, at_nodes, strict=True)

        # The tables of the first axis are used once each, and are too large to keep on an interval.
        others, rows = [list(along(axis)) for axis in range(1, len(lengths))], []
        for first in along(0):
            for rest in product(*others):
                point, rules, tables, at_point = zip(first, *rest, strict=True)
                row = values = self._from_point(point, rules)
                local = np.array(missed_mass("kernel", values, rules))
                for rule, table, polynomials in zip(rules, tables, at_point, strict=True):
                    row, local = (
                        (row.T * rule.weights) @ table,
                        np.multiply.outer(local, polynomials),
                    )
                rows.append((row + local).ravel())
        matrix = self.trial_basis(outer, size).analyse(np.array(rows))
        return (matrix + matrix.T) / 2

    def _between(self, first: Points, second: Points, *, must_be_finite: bool = True) -> Array:
        both = {**first, **{f"{name}2": values for name, values in second.items()}}
        shape = np.broadcast_shapes(*map(np.shape, both.values()))
        values = np.broadcast_to(self.formula(both), shape)
        if must_be_finite and not np.isfinite(values).all():
            raise InputError(
                "kernel",
                "it is not finite for some pair of points. It may be infinite only where they "
                "meet, and only on an interval or a rectangle. For a power of the distance, use "
                "`correlation` in a cube and `covariance` on the sphere. Guard 0/0 with where().",
                code="not-finite",
            )
        return values

    def require_symmetric(self) -> None:
        region, generator = self.domain.region, np.random.default_rng(0)
        first, second = (
            region.coordinates({a: end * generator.random(4096) for a, end in region.ends.items()})
            for _ in range(2)
        )
        forth, back = self._between(first, second), self._between(second, first)
        if abs(forth - back).max() > 1e-10 * abs(forth).max():
            raise InputError(
                "kernel",
                "it changes when x and x2 are swapped, so it is no covariance. Make it symmetric, "
                "as exp(-abs(x - x2)) is.",
                code="not-symmetric",
            )

    def trial_basis(self, rules: Rules, size: int) -> Basis:
        """Return Legendre polynomials, which assume nothing at the boundary, or harmonics."""
        if not isinstance(self.domain, Box):
            return self.domain.basis(rules, np.arange(size**2), plain=True)
        by_axis = zip(rules, self.domain.sides, strict=True)
        axes = [
            DenseBasis(_legendre(rule.nodes, side.length, size), rule.weights)
            for rule, side in by_axis
        ]
        return ProductTransform(axes, np.indices([size] * len(rules)).reshape(len(rules), -1))

    def _galerkin(self, size: int) -> Array:
        domain = self.domain
        if not isinstance(domain, Box):
            rules = domain.rules(Size(1), Size(1), NodeOptions(size + 4))
        elif len(domain.axes) == 1:
            return self._galerkin_on_triangles(size, domain.sides[0].length)
        else:
            rules = tuple(gauss(size, side.length) for side in domain.sides)
        points, analyse = domain.points(rules), self.trial_basis(rules, size).analyse
        values = self._between(points, {name: column.T for name, column in points.items()})
        matrix = analyse(np.ascontiguousarray(analyse(np.ascontiguousarray(values)).T))
        return (matrix + matrix.T) / 2

    def _galerkin_on_triangles(self, size: int, length: float) -> Array:
        """Integrate over each side of x = x2, where a kernel such as exp(−|x − x2|) has a kink."""
        outer, inner = gauss(size + 32, length), gauss(size // 2 + 96, 1.0)
        rows = []
        for x in np.array_split(outer.nodes[:, None], 32):
            kernel = self._between({"x": x}, {"x": x * inner.nodes}) * x * inner.weights
            rows.append(np.einsum("xy,xyp->xp", kernel, _legendre(x * inner.nodes, length, size)))
        legendre, below = _legendre(outer.nodes, length, size), np.vstack(rows)
        half: Array = (legendre.T * outer.weights) @ below
        return half + half.T

    def _leading(self, matrix: Array, count: int) -> tuple[Array, Array]:
        variances, vectors = (array[..., ::-1] for array in np.linalg.eigh(matrix))
        norm = abs(variances).max()
        if variances[-1] < -ACCURACY * norm:
            raise InputError(
                "kernel",
                f"it has the eigenvalue {variances[-1]:.3g}, so it is no covariance. Give one that "
                "is positive semi-definite, as exp(-abs(x - x2)) is.",
                code="not-a-covariance",
            )
        variances = np.where(variances > _ROUNDING * norm, variances, 0.0)
        # Signs, and the basis of a multiple eigenvalue, would otherwise depend on rounding.
        generic = np.random.default_rng(0).standard_normal((len(matrix), 2))
        gaps = np.flatnonzero(-np.diff(variances) > _SAME_EIGENVALUE * norm * (variances[1:] > 0))
        for equal in np.split(np.arange(len(matrix)), gaps + 1):
            if equal[0] < count and variances[equal[0]] and len(equal) > 1:
                space = vectors[:, equal]
                _, turn = np.linalg.eigh(space.T @ (generic[:, :1] * space))
                vectors[:, equal], variances[equal] = space @ turn, variances[equal].mean()
        signs = np.sign(generic[:, 1] @ vectors[:, :count]) * (variances[:count] > 0)
        return variances[:count], vectors[:, :count] * signs


@lru_cache(maxsize=64)
def _eigenpairs(kernel: _Kernel) -> _Eigenpairs:
    """Solve the eigenproblem, which takes seconds and is the same for many equations of a study."""
    kernel.require_symmetric()
    return kernel.eigenpairs()


def _legendre(x: Array, length: float, count: int) -> Array:
    heights = np.sqrt((2 * np.arange(count) + 1) / length)
    return np.asarray(legvander(2 * x / length - 1, count - 1) * heights, dtype=float)
