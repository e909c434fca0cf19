"""Where meshes come from: a box, a disc, an L-shape or a file."""

import hashlib
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from spde_core import limits
from spde_core.arrays import Array, even_points
from spde_core.errors import InputError
from spde_core.formulas.spelling import plain_text
from spde_core.notes import Note
from spde_core.spaces.conditions import ENDS_OF_THE_AXES
from spde_core.spaces.meshes.files import MeshFile
from spde_core.spaces.meshes.mesh import Mesh, Parts, are_inside
from spde_core.spaces.meshes.reading import read_mesh
from spde_core.spaces.meshes.regions import Regions
from spde_core.spaces.sizes import Size

_Masks = Mapping[str, NDArray[np.bool_]]


class Shape(ABC):
    """A geometry with named parts of its boundary, and its mesh for each size.

    By default it has a first mesh, and a size J cuts each edge of that into J pieces.
    """

    name: str
    """The shape's name in a sentence, such as "disc"."""
    is_refined = True
    origin: Array
    lengths: Array
    """The sides of its bounding box, which starts at `origin`."""
    notes: Sequence[Note] = ()
    """The notes that a user should get about the shape's mesh."""
    shadowed: Sequence[str] = ()
    """The names of parts that are also the numbers of other parts."""
    first_coordinate: str = "x"
    """The variable x, by which a file's mesh offers its regions to formulas."""

    @abstractmethod
    def identity(self) -> object:
        """Return plain data with all that sets the shape apart."""

    @abstractmethod
    def first_mesh(self) -> Mesh: ...

    def parts_at(self, midpoints: Array) -> _Masks:
        """Tell which facets of the boundary lie on each part, which by default is a side."""
        shares = (midpoints - self.origin) / self.lengths
        return {
            name: abs(shares[:, axis] - end) < 1e-9
            for axis in range(self.dimension)
            for end, name in enumerate(ENDS_OF_THE_AXES[axis])
        }

    def parts(self, mesh: Mesh) -> Parts:
        """Return the facets of each named part, in one of the shape's meshes."""
        masks = self.parts_at(mesh.midpoints(mesh.boundary))
        return {name: mesh.boundary[mask] for name, mask in masks.items()}

    def strays(self, part: str) -> Array:
        """Return points of a part that lie within the cells, and yet on none of their facets."""
        return np.empty((0, self.dimension))

    def inner_identity(self, part: str) -> str | None:
        """Return a digest of a part's facets within the domain, which `identity` leaves out."""
        return None

    def mesh(self, J: Size) -> Mesh:
        """Return the mesh of a size, which all equal shapes share."""
        if J.count > 1:
            self.require_few_cells(J)
        return _mesh(self, J if J.sides else Size(J.count))

    def require_few_cells(self, J: Size) -> None:
        if (cells := self.cell_count(J)) > limits.CELLS:
            cause = f"{J.as_typed} makes {cells:,} cells, past the limit of {limits.CELLS:,}."
            raise InputError(
                "refinements" if self.is_refined else "J", f"{cause} Lower it.", code="past-limit"
            )

    def cell_count(self, J: Size) -> int:
        return int(len(self.mesh(Size(1)).cells) * J.count**self.dimension)

    def inner_nodes(self, J: Size, degree: int) -> int:
        """Count the nodes of elements off the boundary, without making that mesh."""
        first = self.mesh(Size(1))
        cells, outer = len(first.cells), len(first.boundary)
        vertices = len(first.points) - len(np.unique(first.boundary_corners))
        if J.count * degree == 1:
            return vertices
        edges, faces, solids = first.skfem.nfacets - outer, cells, 0
        if first.dimension == 3:
            edges, faces, solids = max(0, first.skfem.nedges - 3 * outer // 2), edges, cells
        # The nodes of the degree 2 are the vertices of the next mesh.
        for _ in range((J.count * degree).bit_length() - 1):
            vertices, edges = vertices + edges, 2 * edges + 3 * faces + solids
            faces, solids = 4 * faces + 8 * solids, 8 * solids
        return int(vertices)

    def cells_per_side(self, J: Size) -> list[int]:
        """Count how many of the largest cells would span each side of the bounding box."""
        width = self.mesh(Size(1)).jacobians.max() ** (1 / self.dimension)
        return [J.count * max(1, round(length / width)) for length in self.lengths]

    def make(self, J: Size) -> Mesh:
        """Build the mesh of a size. Callers use `mesh`, which keeps it."""
        return self.first_mesh() if J.count == 1 else self.mesh(Size(J.count // 2)).halved()

    @property
    def dimension(self) -> int:
        return len(self.lengths)

    @cached_property
    def _value(self) -> Hashable:
        """All that its meshes depend on. Equal shapes share them."""
        return self.name, *self.lengths.tolist()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Shape) and self._value == other._value

    def __hash__(self) -> int:
        return hash(self._value)


@lru_cache(maxsize=24)
def _mesh(shape: Shape, J: Size) -> Mesh:
    return shape.make(J)


class BoxShape(Shape):
    """A box with J cells per side. A rectangle is cut in two, and a brick in six."""

    is_refined = False

    def __init__(self, lengths: Sequence[float]) -> None:
        self.origin, self.lengths = np.zeros(len(lengths)), np.array(lengths)
        self.name = ("interval", "rectangle", "box")[len(lengths) - 1]

    def identity(self) -> object:
        return ["box", self.lengths.tolist()]

    def first_mesh(self) -> Mesh:
        return self.make(Size(1))

    def cell_count(self, J: Size) -> int:
        return math.prod(self.cells_per_side(J)) * math.factorial(self.dimension)

    def inner_nodes(self, J: Size, degree: int) -> int:
        return math.prod(degree * cells - 1 for cells in self.cells_per_side(J))

    def cells_per_side(self, J: Size) -> list[int]:
        return list(J.along(self.dimension))

    def make(self, J: Size) -> Mesh:
        import skfem

        counts = self.cells_per_side(J)
        lines = list(map(even_points, self.lengths, counts))
        kind = (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshTet1)[len(lines) - 1]
        built = kind.init_tensor(*lines)
        points, cells = built.p.T, built.t.T
        # The cells go in the order of their places within a brick, and then of the bricks.
        centres = points[cells].mean(axis=1) / self.lengths * counts
        order = np.lexsort([*np.floor(centres).T[::-1], *(centres % 1).round(3).T])
        return Mesh(points, cells[order], tuple(counts))


class Disc(Shape):
    """A disc of four triangles at first. Refinement moves the new outer points to the circle."""

    name = "disc"

    def __init__(self, radius: float) -> None:
        self._radius = radius
        self.origin, self.lengths = np.full(2, -radius), np.full(2, 2 * radius)

    def identity(self) -> object:
        return [self.name, self._radius]

    def first_mesh(self) -> Mesh:
        import skfem

        built = skfem.MeshTri1.init_circle(0)
        return Mesh(self._radius * built.p.T, built.t.T)

    def parts_at(self, midpoints: Array) -> _Masks:
        return {"circle": np.ones(len(midpoints), dtype=bool)}

    def make(self, J: Size) -> Mesh:
        straight = super().make(J)
        points, outer = straight.points.copy(), np.unique(straight.boundary_corners)
        points[outer] *= self._radius / np.linalg.norm(points[outer], axis=1, keepdims=True)
        return Mesh(points, straight.cells)


class LShape(Shape):
    """A square about 0 without the quarter x > 0, y < 0, as six triangles at first."""

    name = "l-shape"

    def __init__(self, length: float) -> None:
        self._length = length
        self.origin, self.lengths = np.full(2, -length), np.full(2, 2 * length)

    def identity(self) -> object:
        return [self.name, self._length]

    def first_mesh(self) -> Mesh:
        import skfem

        built = skfem.MeshTri1.init_lshaped()
        return Mesh(built.p.T * [self._length, -self._length] + 0.0, built.t.T)

    def parts_at(self, midpoints: Array) -> _Masks:
        outer = super().parts_at(midpoints)
        return {**outer, "corner": ~np.any([*outer.values()], axis=0)}


class FileShape(Shape):
    """The mesh of a user's file. It keeps arrays alone, which go to the workers."""

    def __init__(self, file: MeshFile) -> None:
        assert file.content is not None
        mesh, self._strays, self.shadowed, self.notes, regions = read_mesh(file.name, file.content)
        self.name, self._points, self._cells = f"mesh '{file.name}'", mesh.points, mesh.cells
        self.first_coordinate = Regions.of(self.name, mesh, regions)
        self.origin, self.lengths = mesh.points.min(axis=0), np.ptp(mesh.points, axis=0)
        self._groups, parts = mesh.groups, self.parts(mesh)
        masks = {name: np.isin(mesh.boundary, facets) for name, facets in parts.items()}
        masks = {name: mask for name, mask in masks.items() if mask.any()}
        self._digest = _digest(self._points, self._cells.astype("<i8"), *masks.values())
        self._outer_groups = tuple(masks)
        self._inner_digests = {
            name: _digest(inner.astype("<i8"))
            for name, facets in parts.items()
            if len(inner := np.setdiff1d(facets, mesh.boundary))
        }

    def identity(self) -> object:
        return ["mesh", self._digest, list(self._outer_groups)]

    @cached_property
    def _value(self) -> Hashable:
        """The meshes also carry the groups within the domain, which `identity` leaves out."""
        inner_groups = tuple(self._inner_digests.items())
        return self._digest, self._outer_groups, inner_groups, tuple(self._groups)

    def first_mesh(self) -> Mesh:
        return Mesh(self._points, self._cells, groups=self._groups)

    def parts(self, mesh: Mesh) -> Parts:
        return {name: np.unique(mesh.facet_numbers(facets)) for name, facets in mesh.groups.items()}

    def strays(self, part: str) -> Array:
        points = self._strays.get(part, super().strays(part))
        if not len(points):
            return points
        return points[are_inside(self.mesh(Size(1)).located(points, np.ones(len(points))))]

    def inner_identity(self, part: str) -> str | None:
        return self._inner_digests.get(part)


def _digest(*arrays: NDArray[np.generic]) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


SHAPES: dict[str, Callable[[float], Shape]] = {"disc": Disc, "l-shape": LShape}
_SPELLINGS = {"disk": "disc", "circle": "disc", "lshape": "l-shape", "l-shaped": "l-shape"}


def shape_name(domain: object) -> str | None:
    """Return the key in `SHAPES` that a user's `domain` spells, or None if it spells none."""
    typed = re.sub(r"[\s_-]+", "-", plain_text(str(domain)).lower())
    return name if (name := _SPELLINGS.get(typed, typed)) in SHAPES else None
