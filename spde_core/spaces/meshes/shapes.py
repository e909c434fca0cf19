"""Where meshes come from: a box, a disc, an L-shape or a file."""

import hashlib
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import scipy
from numpy.typing import NDArray

from spde_core import limits
from spde_core.arrays import Array, even_points
from spde_core.errors import InputError
from spde_core.formulas.spelling import plain_text
from spde_core.spaces.meshes.files import MeshFile
from spde_core.spaces.meshes.mesh import Mesh, Parts, barycentric
from spde_core.spaces.meshes.reading import read_mesh
from spde_core.spaces.sizes import PerSide, Refined

_ENDS = (("left", "right"), ("bottom", "top"), ("back", "front"))


class Shape(ABC):
    """By default it has a first mesh, and a size J cuts each edge of that into J pieces."""

    name: str
    """In words."""
    is_refined = True
    origin: Array
    lengths: Array
    """Of its bounding box."""

    @abstractmethod
    def identity(self) -> object: ...

    @abstractmethod
    def first_mesh(self) -> Mesh: ...

    def parts_at(self, midpoints: Array) -> Parts:
        """For facets of the boundary. By default they are the sides of the bounding box."""
        shares = (midpoints - self.origin) / self.lengths
        return {
            name: abs(shares[:, axis] - end) < 1e-9
            for axis in range(len(self.lengths))
            for end, name in enumerate(_ENDS[axis])
        }

    def parts(self, mesh: Mesh) -> Parts:
        return self.parts_at(mesh.points[mesh.boundary_corners].mean(axis=1))

    def mesh(self, J: int) -> Mesh:
        if (cells := self.cell_count(J)) > limits.CELLS:
            size = J.refinements if isinstance(J, Refined) else J
            problem = f"{size:,} makes {cells:,} cells, past the limit of {limits.CELLS:,}."
            raise InputError("refinements" if self.is_refined else "J", f"{problem} Lower it.")
        return _mesh(self, J)

    def cell_count(self, J: int) -> int:
        return int(len(self.mesh(1).cells) * J ** len(self.lengths)) if J > 1 else 1

    def cells_per_side(self, J: int) -> list[int]:
        """How many of the largest cells would span each side of the bounding box."""
        width = self.mesh(1).jacobians.max() ** (1 / len(self.lengths))
        return [J * max(1, round(length / width)) for length in self.lengths]

    def make(self, J: int) -> Mesh:
        return self.first_mesh() if J == 1 else self.mesh(J // 2).halved()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Shape) and self.identity() == other.identity()

    def __hash__(self) -> int:
        return hash(repr(self.identity()))


@lru_cache(maxsize=24, typed=True)
def _mesh(shape: Shape, J: int) -> Mesh:
    return shape.make(J)


class BoxShape(Shape):
    """J counts the cells per side. A rectangle is cut in two, and a brick in six."""

    is_refined = False

    def __init__(self, lengths: Sequence[float]) -> None:
        self.origin, self.lengths = np.zeros(len(lengths)), np.array(lengths)
        self.name = ("interval", "rectangle", "box")[len(lengths) - 1]

    def identity(self) -> object:
        return ["box", self.lengths.tolist()]

    def first_mesh(self) -> Mesh:
        return self.make(1)

    def cell_count(self, J: int) -> int:
        return math.prod(self.cells_per_side(J)) * math.factorial(len(self.lengths))

    def cells_per_side(self, J: int) -> list[int]:
        return list(J.sides) if isinstance(J, PerSide) else [J] * len(self.lengths)

    def make(self, J: int) -> Mesh:
        import skfem

        counts = self.cells_per_side(J)
        lines = list(map(even_points, self.lengths, counts))
        kind = (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshTet1)[len(lines) - 1]
        made = kind.init_tensor(*lines)
        points, cells = made.p.T, made.t.T
        # In the order of their places within a brick, and then of the bricks.
        centres = points[cells].mean(axis=1) / self.lengths * counts
        order = np.lexsort([*np.floor(centres).T[::-1], *(centres % 1).round(3).T])
        return Mesh(points, cells[order], tuple(counts))


class Disc(Shape):
    """Four triangles at first. Each refinement moves the new outer points to the circle."""

    name = "disc"

    def __init__(self, radius: float) -> None:
        self._radius, self.origin, self.lengths = (
            radius,
            np.full(2, -radius),
            np.full(2, 2 * radius),
        )

    def identity(self) -> object:
        return [self.name, self._radius]

    def first_mesh(self) -> Mesh:
        import skfem

        made = skfem.MeshTri1.init_circle(0)
        return Mesh(self._radius * made.p.T, made.t.T)

    def parts_at(self, midpoints: Array) -> Parts:
        return {"circle": np.ones(len(midpoints), dtype=bool)}

    def make(self, J: int) -> Mesh:
        straight = super().make(J)
        points, outer = straight.points.copy(), np.unique(straight.boundary_corners)
        points[outer] *= self._radius / np.linalg.norm(points[outer], axis=1, keepdims=True)
        return Mesh(points, straight.cells)


class LShape(Shape):
    """A square about 0 without the quarter x > 0, y < 0, as six triangles at first."""

    name = "l-shape"

    def __init__(self, length: float) -> None:
        self._length, self.origin, self.lengths = (
            length,
            np.full(2, -length),
            np.full(2, 2 * length),
        )

    def identity(self) -> object:
        return [self.name, self._length]

    def first_mesh(self) -> Mesh:
        import skfem

        made = skfem.MeshTri1.init_lshaped()
        return Mesh(made.p.T * [self._length, -self._length] + 0.0, made.t.T)

    def parts_at(self, midpoints: Array) -> Parts:
        outer = super().parts_at(midpoints)
        return {**outer, "corner": ~np.any([*outer.values()], axis=0)}


class FileShape(Shape):
    """It keeps arrays alone, which go to the workers with the equation."""

    def __init__(self, file: MeshFile) -> None:
        assert file.content is not None
        mesh, midpoints = read_mesh(file.name, file.content)
        self.name, self._points, self._cells = f"mesh '{file.name}'", mesh.points, mesh.cells
        self.origin, self.lengths = mesh.points.min(axis=0), np.ptp(mesh.points, axis=0)
        self._facets = mesh.boundary_corners
        on_boundary = scipy.spatial.cKDTree(mesh.points[self._facets].mean(axis=1))
        self._parts: dict[str, NDArray[np.bool_]] = {}
        for name, own in midpoints.items():  # a group may also lie within the domain
            gaps, facets = on_boundary.query(own)
            if len(chosen := facets[gaps < 1e-6 * mesh.diameters.min()]):
                self._parts[name] = np.isin(np.arange(len(self._facets)), chosen)
        arrays = self._points, self._cells.astype("<i8"), *self._parts.values()
        self._digest = hashlib.sha256(b"".join(own.tobytes() for own in arrays)).hexdigest()

    def identity(self) -> object:
        return ["mesh", self._digest, list(self._parts)]

    def first_mesh(self) -> Mesh:
        return Mesh(self._points, self._cells)

    def parts_at(self, midpoints: Array) -> Parts:
        """Each lies in a facet of the first mesh, opposite the vertex that it has no share of."""
        first = self.mesh(1)
        nodes = first.located(midpoints, np.ones(len(midpoints)))
        beside = np.argsort(barycentric(nodes.local), axis=0)[1:].T
        corners = np.sort(np.take_along_axis(first.cells[nodes.cells], beside, axis=1), axis=1)
        numbers = {tuple(own): place for place, own in enumerate(np.sort(self._facets).tolist())}
        facets = [numbers[tuple(own)] for own in corners.tolist()]
        return {name: chosen[facets] for name, chosen in self._parts.items()}


SHAPES: dict[str, Callable[[float], Shape]] = {"disc": Disc, "l-shape": LShape}
_SPELLINGS = {"disk": "disc", "circle": "disc", "lshape": "l-shape", "l-shaped": "l-shape"}


def shape_name(domain: object) -> str | None:
    """If it names one of `SHAPES`."""
    typed = re.sub(r"[\s_-]+", "-", plain_text(str(domain)).lower())
    return name if (name := _SPELLINGS.get(typed, typed)) in SHAPES else None
