"""The leading eigenpairs of a covariance kernel, by Galerkin's method.

The trial space never depends on L, so that schemes with different L share their modes. A second,
smaller space shows the error.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from spde_core.arrays import Array, Indices
from spde_core.equation.linear.operator import Operator
from spde_core.equation.noise.base import Noise, NoiseOperator, Setting
from spde_core.equation.noise.forcing import Forcing
from spde_core.equation.noise.pointwise import PointwiseOperator
from spde_core.errors import InputError
from spde_core.formulas.expression import Expression, Parameters
from spde_core.kernels.transforms import ProductTransform
from spde_core.spaces.domains.base import Basis
from spde_core.spaces.domains.box import Box
from spde_core.spaces.domains.matrix_transforms import DenseBasis
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.region import Points
from spde_core.spaces.quadrature.rules import Cloud, Rules, gauss

# By dimension. A space's size counts polynomials per direction, or degrees on the sphere.
_SIZES = {1: (384, 288), 2: (44, 32), 3: (13, 10)}
_SPHERE_SIZES = (32, 24)
_MOST_LEVELS = {1: 192, 2: 512, 3: 512}
_ROUNDING = 1e-13
_SAME_EIGENVALUE = 1e-10


class _Eigenpairs(NamedTuple):
    variances: Array
    coefficients: Array
    """(trial function, level)."""
    coarse_variances: Array


_KNOWN: dict[str, _Eigenpairs] = {}


class KernelNoise(Noise):
    key = "kernel"

    def __init__(self, source: object, forcing: Forcing, operator: Operator, named: Parameters):
        domain = operator.domain.spatial
        names = [name + end for name in domain.coordinates for end in ("", "2")]
        self._domain, self._kernel = domain, Expression(self.key, source, names, named)
        dimension = len(domain.axes)
        self._size, coarse = _SIZES[dimension] if isinstance(domain, Box) else _SPHERE_SIZES
        self.mode_count = most = _MOST_LEVELS[dimension]
        if (name := repr([domain.identity(), self._kernel.identity()])) not in _KNOWN:
            self._require_symmetric()
            rough: Any = np.linalg.eigvalsh(self._galerkin(coarse))[::-1][:most]
            _KNOWN[name] = _Eigenpairs(*self._leading(self._galerkin(self._size), most), rough)
        self._pairs = _KNOWN[name]
        super().__init__(forcing, self._pairs.variances.tolist(), operator, named)

    def operator(self, setting: Setting) -> NoiseOperator:
        return PointwiseOperator(self, setting)

    def identity(self) -> tuple[list[object], list[object]]:
        """Without the variances, whose last digits depend on the processor."""
        return [], [self._kernel.identity()]

    def matrix(self, nodes: Quadrature, levels: Indices) -> Array:
        coefficients, domain = self._pairs.coefficients[:, levels], self._domain
        if not isinstance(nodes.rules[0], Cloud):
            return self._trial_basis(nodes.rules, self._size).synthesise(coefficients)
        assert isinstance(domain, Box)
        places = nodes.rules[0].nodes - [domain.region.origin.get(own, 0) for own in domain.axes]
        found = []
        for some in np.array_split(places, 1 + len(places) // 1024):
            trial = np.ones((len(some), 1))
            for x, side in zip(some.T, domain.sides, strict=True):
                polynomials = _legendre(x, side.length, self._size)
                trial = (trial[:, :, None] * polynomials[:, None]).reshape(len(some), -1)
            found.append(trial @ coefficients)
        return np.concatenate(found)

    def errors(self, L: int) -> dict[str, float]:
        variances, _, coarse = self._pairs
        return {self.key: float(abs(variances - coarse)[:L].max() / (variances[0] or 1))}

    def _between(self, first: Points, second: Points) -> Array:
        both = {**first, **{f"{name}2": values for name, values in second.items()}}
        shape = np.broadcast_shapes(first["x"].shape, second["x"].shape)
        values = np.broadcast_to(self._kernel(both), shape)
        if not np.isfinite(values).all():
            problem = "it is not finite for some pair of points, equal ones included."
            raise InputError(self.key, f"{problem} Cap it with min(..., 1000), or guard it.")
        return values

    def _require_symmetric(self) -> None:
        region, generator = self._domain.region, np.random.default_rng(0)
        first, second = (
            region.coordinates({a: end * generator.random(4096) for a, end in region.ends.items()})
            for _ in range(2)
        )
        forth, back = self._between(first, second), self._between(second, first)
        if abs(forth - back).max() > 1e-10 * abs(forth).max():
            raise InputError(
                self.key,
                "it changes when x and x2 are swapped, so it is no covariance. Make it symmetric, "
                "as exp(-abs(x - x2)) is.",
            )

    def _trial_basis(self, rules: Rules, size: int) -> Basis:
        """Orthonormal Legendre polynomials, which assume nothing at the boundary, or harmonics."""
        if not isinstance(self._domain, Box):
            return self._domain.basis(rules, np.arange(size**2), plain=True)
        by_axis = zip(rules, self._domain.sides, strict=True)
        axes = [
            DenseBasis(_legendre(rule.nodes, side.length, size), rule.weights)
            for rule, side in by_axis
        ]
        return ProductTransform(axes, np.indices([size] * len(rules)).reshape(len(rules), -1))

    def _galerkin(self, size: int) -> Array:
        domain = self._domain
        if not isinstance(domain, Box):
            rules = domain.rules(1, 1, size + 4)
        elif len(domain.axes) == 1:
            return self._galerkin_on_triangles(size, domain.sides[0].length)
        else:
            rules = tuple(gauss(size, side.length) for side in domain.sides)
        points, analyse = domain.points(rules), self._trial_basis(rules, size).analyse
        values = self._between(points, {name: column.T for name, column in points.items()})
        matrix = analyse(np.ascontiguousarray(analyse(np.ascontiguousarray(values)).T))
        return (matrix + matrix.T) / 2

    def _galerkin_on_triangles(self, size: int, length: float) -> Array:
        """Each side of x = x2 by itself, since kernels such as exp(−|x − x2|) have a kink there."""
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
        if variances[-1] < -1e-6 * norm:
            raise InputError(
                self.key,
                f"it has the eigenvalue {variances[-1]:.3g}, so it is no covariance. Give one that "
                "is positive semi-definite, as exp(-abs(x - x2)) is.",
            )
        variances = np.where(variances > _ROUNDING * norm, variances, 0.0)
        # Signs, and the basis of a multiple eigenvalue, would otherwise depend on rounding.
        generic = np.random.default_rng(0).standard_normal((len(matrix), 2))
        gaps = np.flatnonzero(-np.diff(variances) > _SAME_EIGENVALUE * norm * (variances[1:] > 0))
        for equal in np.split(np.arange(len(matrix)), gaps + 1):
            if equal[0] < count and variances[equal[0]] and len(equal) > 1:
                own = vectors[:, equal]
                _, turn = np.linalg.eigh(own.T @ (generic[:, :1] * own))
                vectors[:, equal], variances[equal] = own @ turn, variances[equal].mean()
        signs = np.sign(generic[:, 1] @ vectors[:, :count]) * (variances[:count] > 0)
        return variances[:count], vectors[:, :count] * signs


def _legendre(x: Array, length: float, count: int) -> Array:
    heights = np.sqrt((2 * np.arange(count) + 1) / length)
    return np.asarray(legvander(2 * x / length - 1, count - 1) * heights, dtype=float)
