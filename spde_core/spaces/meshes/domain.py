"""A domain that only finite elements can take: a shape with named parts, and its meshes."""

from collections.abc import Sequence

from spde_core.arrays import Array, Indices
from spde_core.spaces.domains.base import Basis, Domain, NodeOptions, SpatialDomain
from spde_core.spaces.domains.box import Box
from spde_core.spaces.domains.sides import Boundary
from spde_core.spaces.meshes.cell_rules import cell_rule
from spde_core.spaces.meshes.shapes import BoxShape, Disc, Shape
from spde_core.spaces.quadrature.panels import Panels
from spde_core.spaces.quadrature.region import Points
from spde_core.spaces.quadrature.rules import Rules
from spde_core.spaces.sizes import Size

_SAMPLED_CELLS, _SAMPLED_DEGREE = 96, 4
_MOST_CELLS_OF_THAT_DEGREE = 2**12


class MeshedDomain(SpatialDomain):
    """A shape with unknown eigenfunctions. Noise is expanded in those of its bounding `box`."""

    boundary: Boundary

    def __init__(self, shape: Shape, boundary: Boundary, reason: str) -> None:
        self.shape, self.needs_a_mesh = shape, reason
        self.is_refined, self.notes = shape.is_refined, shape.notes
        self.is_curved = isinstance(shape, Disc)
        self.box = box = Box(
            shape.dimension, boundary, shape.lengths.tolist(), shape.origin.tolist()
        )
        self.dimension, self.boundary, self.region = box.dimension, boundary, box.region
        self.axes, self.coordinates = box.axes, (shape.first_coordinate, *box.axes[1:])

    def identity(self) -> list[object]:
        return [self.shape.identity(), self.boundary]

    def with_boundary(self, boundary: Boundary | None) -> "MeshedDomain":
        if boundary == self.boundary:
            return self
        assert boundary is not None
        assert self.needs_a_mesh is not None
        return MeshedDomain(self.shape, boundary, self.needs_a_mesh)

    def size_with_cells(self, cells: int) -> Size:
        """Return the smallest power of two whose mesh has at least so many cells."""
        J = Size(1)
        while len(self.shape.mesh(J).cells) < cells:
            J = Size(2 * J.count)
        return self.sized(J)

    def rules(self, J: Size, L: Size, options: NodeOptions) -> Rules:
        """Return the nodes of a coarse mesh. Elements choose the rules of their own meshes."""
        mesh = self.shape.mesh(self.size_with_cells(_SAMPLED_CELLS))
        degree = _SAMPLED_DEGREE if len(mesh.cells) < _MOST_CELLS_OF_THAT_DEGREE else 1
        return (mesh.nodes(cell_rule(self.dimension, degree)),)

    # --- The modes of the bounding box

    def require_size(self, key: str, size: Size) -> None:
        self.box.require_size(key, size)

    def modes(self, size: Size) -> Indices:
        return self.box.modes(size)

    def laplacian(self, size: Size) -> Array:
        return self.box.laplacian(size)

    def axis_laplacians(self, size: Size) -> Array:
        return self.box.axis_laplacians(size)

    def wave_numbers(self, size: Size) -> Array:
        return self.box.wave_numbers(size)

    def far_spectrum(self, index: Array) -> tuple[Array, Array]:
        return self.box.far_spectrum(index)

    def eigenfunctions(self, points: Points, modes: Indices) -> Array:
        return self.box.eigenfunctions(points, modes)

    def basis(self, rules: Rules, modes: Indices, plain: bool = False) -> Basis:
        return self.box.basis(rules, modes, plain)

    def summed_squares(self, rules: Rules, modes: Indices, q: Array) -> Array:
        return self.box.summed_squares(rules, modes, q)

    def node_counts(self, J: Size, L: Size, options: NodeOptions) -> tuple[int, ...]:
        return self.box.node_counts(J, L, options)

    def panel_rules(
        self, panels: Sequence[Panels], J: Size, L: Size | None, growth: float = 1.0
    ) -> Rules:
        return self.box.panel_rules(panels, J, L, growth)

    def plot_rules(self, points: Size) -> Rules:
        return self.box.plot_rules(points)

    def transform_cost(self, nodes: int, size: Size) -> float:
        return self.box.transform_cost(nodes, size)


def bounding_box(domain: Domain) -> Box | None:
    """Return the box whose modes a domain has. The sphere and a bare spectrum have none."""
    if isinstance(domain, MeshedDomain):
        return domain.box
    return domain if isinstance(domain, Box) else None


def shape_of(domain: Domain) -> Shape:
    """Return the source of the meshes of a box or of a meshed domain."""
    if isinstance(domain, MeshedDomain):
        return domain.shape
    assert isinstance(domain, Box)
    return BoxShape([side.length for side in domain.sides])


def as_meshed(domain: Domain) -> MeshedDomain:
    """Return a box, or a meshed domain, as its meshes see it."""
    if isinstance(domain, MeshedDomain):
        return domain
    assert domain.boundary is not None
    return MeshedDomain(shape_of(domain), domain.boundary, "a mesh")


def sample_size(domain: Domain) -> Size:
    """Return the size of a mesh that shows the features of an equation, and is still quick."""
    return as_meshed(domain).size_with_cells(256 * domain.dimension)
