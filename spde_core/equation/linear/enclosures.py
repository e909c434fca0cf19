"""Convex regions of the complex plane on which a function of −A has to be approximated.

A polynomial of an operator is at most 1 + √2 times its largest value on the numerical range, by
the theorem of Crouzeix and Palencia. So that range serves where the eigenvalues would mislead, as
with advection. That of a wave reaches far into the left half-plane, and its spectrum serves.

A region is symmetric about the real line, and is kept as the corners of its upper half.
"""

from collections.abc import Callable, Iterator

import numpy as np

from spde_core.arrays import Array, MaybeComplex
from spde_core.equation.linear.leja import Operator
from spde_core.equation.linear.pencil import Pencil
from spde_core.spaces.rule_errors import random_signs

KRYLOV_VECTORS = 32
_SLOPES = np.geomspace(1e-5, 1e5, 40)
_DIRECTIONS = np.concatenate([[1, -1], *(sign + 1j * _SLOPES for sign in (1, -1))])
"""The outer normals at which a range is sampled. It may be thousands of times as long as high."""
_MOST_FALSE_GROWTH = 2.0
"""So far in z may a range reach to the left of the spectrum. The error grows by e to that power."""
_MARGINS = ((1.05, 0.0), (1.3, 1.0))
"""Pairs of a factor and a distance in z by which an estimate is enlarged, the tighter one first."""
_LEAST_DECAY = 8.0
"""A region starts at this z or before it, so that e^{−z} is not all but 0 on it."""


def enclosures(
    pencil: Pencil, resolvent: Operator, length: float, spectrum: Callable[[], MaybeComplex]
) -> Iterator[MaybeComplex]:
    """Yield regions for z = −length·A, the most promising one first.

    Args:
        pencil: The matrices of A.
        resolvent: The map (1 − pole·A)⁻¹, with a pole somewhat below the length.
        length: The length of a step.
        spectrum: A function for some eigenvalues of −A, the extreme ones among them.
    """
    ranged = length * _numerical_range(pencil, resolvent)
    is_usable = pencil.is_symmetric or ranged.real.min() >= -_MOST_FALSE_GROWTH
    if not is_usable:
        is_usable = ranged.real.min() >= length * spectrum().real.min() - _MOST_FALSE_GROWTH
    for factor, distance in _MARGINS:
        if is_usable:
            yield _enlarged(ranged, factor, distance)
        if not pencil.is_symmetric:
            yield _enlarged(length * spectrum(), factor, distance)


def boundary_points(corners: MaybeComplex, count: int) -> MaybeComplex:
    """Return points along a region's upper edge, from the left. They are real if the region is.

    Each side of its top has `count` of them, which crowd at the ends as the nodes will. Further
    ones follow the scales of z, since a resolvent crowds all large ones together.
    """
    distances = np.append(0, np.cumsum(abs(np.diff(corners))))
    top, whole = distances[corners.imag.argmax()], distances[-1]
    shares = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
    along = [top * shares, top + (whole - top) * shares, np.geomspace(1e-4, whole, count)]
    points = np.interp(np.unique(np.concatenate(along)), distances, corners)
    return np.asarray(points if corners.imag.any() else points.real)


def probes(pencil: Pencil, resolvent: Operator) -> Array:
    """Return a rough and a smooth column of unknowns for each component, which are 0 elsewhere."""
    rough = smooth = _random_unknowns(pencil)
    for _ in range(8):
        smooth = resolvent(smooth)
        smooth /= abs(smooth).max()
    columns = np.zeros((len(rough), len(pencil.components), 2))
    for index, unknowns in enumerate(pencil.components):
        columns[unknowns, index] = np.hstack([rough, smooth])[unknowns]
    return columns.reshape(len(rough), -1)


def sizes_by_component(pencil: Pencil, columns: Array) -> Array:
    """Return the Euclidean norms of some columns of unknowns, as (component, column)."""
    return np.array([np.linalg.norm(columns[unknowns], axis=0) for unknowns in pencil.components])


def _random_unknowns(pencil: Pencil) -> Array:
    signs = random_signs(pencil.rows, 2, 0)
    # Signs alone may be orthogonal to an eigenvector of a small mesh.
    uneven = signs[:, :1] + signs[:, 1:] * np.linspace(0.1, 0.9, pencil.rows)[:, None]
    return np.ascontiguousarray(pencil.unknowns(uneven))


def _numerical_range(pencil: Pencil, resolvent: Operator) -> MaybeComplex:
    """Estimate the edge of the range of −A in the product of M, from within.

    The Krylov space of the resolvent has the slow modes, and that of A has the fast ones.
    """
    units = _balancing_units(pencil, resolvent)

    def by_mass(values: Array) -> Array:
        return pencil.by_mass(values) / units**2

    def generator(values: Array) -> Array:
        return pencil.from_load(pencil.load(values))

    points = []
    for operator in (resolvent, generator):
        basis = _krylov_basis(operator, by_mass, units * _random_unknowns(pencil))
        compressed = basis.T @ (pencil.load(basis) / units**2)
        if pencil.is_symmetric:
            points.append(np.linalg.eigvalsh(compressed))
            continue
        turned = _DIRECTIONS.conj()[:, None, None] * compressed
        furthest = np.linalg.eigh(turned + turned.conj().transpose(0, 2, 1))[1][:, :, -1]
        points.append(np.einsum("di,ij,dj->d", furthest.conj(), compressed, furthest))
    return np.concatenate(points)


def _krylov_basis(operator: Operator, by_mass: Operator, vector: Array) -> Array:
    """Return orthonormal columns that span a Krylov space, by Arnoldi's method."""
    basis = np.empty((KRYLOV_VECTORS, len(vector)))
    for count in range(KRYLOV_VECTORS):
        before = np.vdot(vector, by_mass(vector))
        for _ in range(2):
            vector = vector - basis[:count].T @ (basis[:count] @ by_mass(vector))
        after = np.vdot(vector, by_mass(vector))
        if not after > 1e-24 * before:
            return np.ascontiguousarray(basis[:count].T)
        basis[count] = vector[:, 0] / np.sqrt(after)
        vector = operator(basis[count, :, None])
    return np.ascontiguousarray(basis.T)


def _balancing_units(pencil: Pencil, resolvent: Operator) -> Array:
    """Return a unit for each unknown, in which no component drives another disproportionately.

    The units are a positive eigenvector of the couplings' sizes, so they undo the user's own.
    """
    count = len(pencil.components)
    if count == 1 or pencil.is_symmetric:
        return np.ones((1, 1))
    columns = probes(pencil, resolvent)
    gains = sizes_by_component(pencil, resolvent(columns)) / np.linalg.norm(columns, axis=0)
    couplings = gains.reshape(count, count, -1).max(axis=2) * (1 - np.eye(count))
    above_the_radius = 1.01 * abs(np.linalg.eigvals(couplings)).max() + 0.005
    by_component = abs(
        np.linalg.solve(above_the_radius * np.eye(count) - couplings, np.ones(count))
    )
    # Rounding keeps equal units equal, as the two parts of a complex field need.
    by_component = 4 ** np.round(np.log2(by_component / by_component[0]) / 2)
    units = np.empty((len(columns), 1))
    for unknowns, unit in zip(pencil.components, by_component, strict=True):
        units[unknowns] = unit
    return units


def _enlarged(points: MaybeComplex, factor: float, distance: float) -> MaybeComplex:
    """Return the corners of a region that has the points well within it."""
    rounding = 1e-13 * abs(points).max()
    real = np.where(abs(points.real) > rounding, points.real, 0)
    height = np.where(abs(points.imag) > rounding, abs(points.imag), 0)
    lowest = real.min()
    # The estimate is from within, so the slowest modes may lie a little further to the left.
    left = min(max(lowest - 1, 0), factor * lowest, _LEAST_DECAY) - distance
    if height.any():
        height = factor * height + distance
    outer = np.concatenate([real - distance, factor * real + distance]) + 1j * np.tile(height, 2)
    right = max(outer.real.max(), left + 0.01)
    return _upper_hull(np.append(outer, [left, right]))


def _upper_hull(points: MaybeComplex) -> MaybeComplex:
    """Return the corners of the convex hull from left to right, with both ends on the real line."""
    corners: list[complex] = []
    for point in np.unique(points).tolist():
        while len(corners) > 1:
            if ((corners[-1] - corners[-2]).conjugate() * (point - corners[-2])).imag < 0:
                break
            corners.pop()
        corners.append(point)
    return np.array([corners[0].real, *corners, corners[-1].real], dtype=complex)
