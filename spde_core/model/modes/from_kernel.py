"""The leading eigenpairs of a covariance kernel, by Galerkin's method.

The trial space never depends on L, so that schemes with different L share their modes. A second,
smaller space shows the error.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from spde_core.arrays import Array, Indices
from spde_core.errors import InputError
from spde_core.model.domains.base import Basis, SpatialDomain
from spde_core.model.domains.box import Box
from spde_core.model.domains.rules import Rules, gauss
from spde_core.model.domains.transforms import SeparableBasis
from spde_core.model.expression import Expression, Parameters
from spde_core.model.functions import Points
from spde_core.model.modes import NoiseModes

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


class KernelModes(NoiseModes):
    key = "kernel"

    def __init__(self, source: object, domain: SpatialDomain, parameters: Parameters) -> None:
        names = [name + end for name in domain.coordinates for end in ("", "2")]
        self._domain, self._kernel = domain, Expression(self.key, source, names, parameters)
        dimension = len(domain.axes)
        self._size, coarse = _SIZES[dimension] if isinstance(domain, Box) else _SPHERE_SIZES
        self.count = most = _MOST_LEVELS[dimension]
        if (name := repr([domain.identity(), self.identity()])) not in _KNOWN:
            self._require_symmetric()
            rough: Any = np.linalg.eigvalsh(self._galerkin(coarse))[::-1][:most]
            _KNOWN[name] = _Eigenpairs(*self._leading(self._galerkin(self._size), most), rough)
        self._pairs = _KNOWN[name]
        self.variances = self._pairs.variances

    def identity(self) -> object:
        return self._kernel.identity()

    def values(self, rules: Rules, levels: Indices) -> Array:
        return self._trial_basis(rules, self._size).synthesise(self._pairs.coefficients[:, levels])

    def error(self, L: int) -> float:
        change = abs(self.variances - self._pairs.coarse_variances)[:L].max()
        return float(change / (self.variances[0] or 1))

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
            return self._domain.basis(rules, np.arange(size**2))
        by_axis = zip(rules, self._domain.sides, strict=True)
        factors = [_legendre(rule.nodes, side.length, size) for rule, side in by_axis]
        return SeparableBasis(
            factors, list(np.indices([size] * len(rules)).reshape(len(rules), -1)), rules
        )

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
