"""Points within a domain and on its boundary, as arrays (axis, point) of Cartesian coordinates.

They lie on the true geometry and not on a scheme's mesh, so the disc has its circle.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import chain, compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spde_core.arrays import Array
from spde_core.spaces.conditions import ENDS_OF_THE_AXES, WHOLE_BOUNDARY, Condition, Conditions
from spde_core.spaces.domains.base import Domain, NodeOptions
from spde_core.spaces.domains.sphere import Sphere
from spde_core.spaces.meshes.cell_rules import cell_rule
from spde_core.spaces.meshes.domain import shape_of
from spde_core.spaces.meshes.mesh import are_inside
from spde_core.spaces.meshes.shapes import BoxShape, Disc, Shape
from spde_core.spaces.quadrature.rules import gauss, node_weights
from spde_core.spaces.sizes import Size

_GAUSS_NODES = {1: 256, 2: 64, 3: 20}
"""By dimension, the nodes of a rule along each axis."""
_POINTS_ON_THE_BOUNDARY = 4096


class Wall(NamedTuple):
    """Points of the boundary at which one condition holds."""

    condition: Condition
    points: Array
    normals: Array


class Geometry(ABC):
    """A set within the box from `lower` to `upper`, which are columns."""

    lower: Array
    upper: Array

    @abstractmethod
    def random_points(self, generator: np.random.Generator, count: int) -> Array: ...

    @abstractmethod
    def rule(self) -> tuple[Array, Array]:
        """Return the nodes and the weights of a fine rule for smooth functions."""

    def nearby(self, points: Array) -> Array:
        """Move points into the bounding box, or onto the sphere."""
        return points.clip(self.lower, self.upper)

    def contains(self, points: Array) -> NDArray[np.bool_]:
        """Tell which of the points that `nearby` gives lie in the closed domain."""
        return np.ones(points.shape[1], dtype=bool)

    def walls(self, conditions: Conditions, generator: np.random.Generator) -> Iterator[Wall]:
        """Yield the parts of the boundary. One that no condition names has the flux 0."""
        yield from ()


class _Polytope(Geometry):
    """A shape that its first mesh fills."""

    def __init__(self, shape: Shape) -> None:
        self._shape, self._mesh = shape, shape.mesh(Size(1))
        self.lower, self.upper = shape.origin[:, None], (shape.origin + shape.lengths)[:, None]

    def random_points(self, generator: np.random.Generator, count: int) -> Array:
        cells = generator.choice(self._mesh.cells, count)
        return _within(self._mesh.points[cells], generator)

    def rule(self) -> tuple[Array, Array]:
        dimension = self._shape.dimension
        per_axis = int(_GAUSS_NODES[dimension] / len(self._mesh.cells) ** (1 / dimension))
        cloud = self._mesh.nodes(cell_rule(dimension, 2 * max(per_axis, 2) - 1))
        return cloud.nodes.T, cloud.weights

    def contains(self, points: Array) -> NDArray[np.bool_]:
        if not points.size:
            return super().contains(points)
        return are_inside(self._mesh.located(points.T, np.ones(points.shape[1])))

    def walls(self, conditions: Conditions, generator: np.random.Generator) -> Iterator[Wall]:
        mesh = self._mesh
        facets_of_part = {**self._shape.parts(mesh), WHOLE_BOUNDARY: mesh.boundary}
        listed = [Condition(WHOLE_BOUNDARY, is_fixed=False), *conditions.parts]
        condition_of_facet = np.full(mesh.skfem.nfacets, -1)
        for index, condition in enumerate(listed):
            condition_of_facet[facets_of_part[condition.part]] = index
        are_periodic = conditions.are_periodic(self._shape.dimension)
        for end in chain.from_iterable(compress(ENDS_OF_THE_AXES, are_periodic)):
            condition_of_facet[facets_of_part[end]] = -1
        for index, condition in enumerate(listed):
            if len(facets := np.flatnonzero(condition_of_facet == index)):
                facets = np.resize(facets, max(len(facets), _POINTS_ON_THE_BOUNDARY))
                corners = mesh.points[mesh.skfem.facets[:, facets].T]
                centres = mesh.points[mesh.cells[mesh.skfem.f2t[0, facets]]].mean(axis=1)
                yield Wall(condition, _within(corners, generator), _normals(corners, centres))


class _Box(_Polytope):
    def rule(self) -> tuple[Array, Array]:
        lengths = self._shape.lengths.tolist()
        rules = tuple(gauss(_GAUSS_NODES[len(lengths)], length) for length in lengths)
        nodes = np.meshgrid(*(rule.nodes for rule in rules), indexing="ij")
        return np.reshape(nodes, (len(lengths), -1)), node_weights(rules)

    def contains(self, points: Array) -> NDArray[np.bool_]:
        return Geometry.contains(self, points)


class _Disc(_Polytope):
    def random_points(self, generator: np.random.Generator, count: int) -> Array:
        squares, turns = generator.uniform(size=(2, count))
        return self._at(np.sqrt(squares), turns)

    def rule(self) -> tuple[Array, Array]:
        rule = gauss(_GAUSS_NODES[2], 1.0)
        shares, turns = (axis.ravel() for axis in np.meshgrid(rule.nodes, rule.nodes))
        area = 2 * np.pi * self.upper.prod() * shares * node_weights((rule, rule))
        return self._at(shares, turns), area

    def contains(self, points: Array) -> NDArray[np.bool_]:
        return np.asarray(np.linalg.norm(points / self.upper, axis=0) <= 1 + 1e-9)

    def walls(self, conditions: Conditions, generator: np.random.Generator) -> Iterator[Wall]:
        for condition, points, _ in super().walls(conditions, generator):
            normals = points / np.linalg.norm(points, axis=0)
            yield Wall(condition, self.upper * normals, normals)

    def _at(self, shares: Array, turns: Array) -> Array:
        """Return the points at these shares of the radius, and of a full turn."""
        angles = 2 * np.pi * turns
        return np.asarray(self.upper * shares * np.array([np.cos(angles), np.sin(angles)]))


class _Sphere(Geometry):
    def __init__(self, sphere: Sphere) -> None:
        self._sphere, self.upper = sphere, np.full((3, 1), sphere.radius)
        self.lower = -self.upper

    def random_points(self, generator: np.random.Generator, count: int) -> Array:
        return self.nearby(generator.normal(size=(3, count)))

    def rule(self) -> tuple[Array, Array]:
        rules = self._sphere.rules(Size(1), Size(1), NodeOptions(requested=_GAUSS_NODES[2] // 2))
        points = self._sphere.points(rules)
        return np.array([points[axis][:, 0] for axis in "xyz"]), node_weights(rules)

    def nearby(self, points: Array) -> Array:
        return np.asarray(self.upper * points / np.linalg.norm(points, axis=0))


def geometry_of(domain: Domain) -> Geometry:
    if isinstance(domain, Sphere):
        return _Sphere(domain)
    shape = shape_of(domain)
    if isinstance(shape, Disc):
        return _Disc(shape)
    return _Box(shape) if isinstance(shape, BoxShape) else _Polytope(shape)


def _within(corners: Array, generator: np.random.Generator) -> Array:
    """Return a random point of each simplex, whose corners are (simplex, corner, axis)."""
    shares = generator.dirichlet(np.ones(corners.shape[1]), len(corners))
    # Steps from one corner leave a coordinate exact if all corners share it.
    steps = np.einsum("sc,sca->as", shares, corners - corners[:, :1])
    return np.asarray(corners[:, 0].T + steps)


def _normals(corners: Array, inner_points: Array) -> Array:
    """Return the unit normal of each facet that points away from a point within its cell."""
    outwards = (corners[:, 0] - inner_points)[:, :, None]
    tangents = np.linalg.qr((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)).Q
    normals = (outwards - tangents @ (tangents.swapaxes(1, 2) @ outwards))[:, :, 0].T
    return np.asarray(normals / np.linalg.norm(normals, axis=0))
