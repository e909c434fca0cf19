"""From the bytes of a mesh file to its cells and its groups of facets, by meshio."""

import io
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from spde_core.arrays import Array, Indices, Rows
from spde_core.errors import InputError
from spde_core.notes import Note
from spde_core.spaces.meshes.conformity import conformity_notes
from spde_core.spaces.meshes.files import MeshError
from spde_core.spaces.meshes.gmsh import SAVE_AGAIN, Entity, GmshFile, parametric_nodes
from spde_core.spaces.meshes.mesh import Mesh
from spde_core.spaces.meshes.topology import distinct_rows

_SIMPLICES = {"line": 1, "triangle": 2, "tetra": 3}
_POINTS_TO_A_SECOND_FILE = re.compile(rb"""Format\s*=\s*["'](HDF|Binary)""")
_ONE_READER = threading.Lock()
"""Reading redirects the output of the whole process, which two threads must not do at once."""
_NO_VOLUME = "Once there are physical groups, Gmsh saves nothing else"


class FileContents(NamedTuple):
    mesh: Mesh
    """The mesh, which has each of its groups by name and by number."""
    strays: dict[str, Array]
    """The midpoints of those lines or triangles of a group that are no facets of the cells."""
    shadowed: list[str]
    """The names of groups that are also the numbers of other groups."""
    notes: list[Note]
    regions: dict[str, Indices]
    """The cells of each group of the highest dimension, by name and by number."""


@lru_cache(maxsize=4)
def read_mesh(name: str, content: bytes) -> FileContents:
    """Read and check a mesh. The ending of the name tells the format."""
    try:
        contents = _contents(*_parsed(name, content))
    except MeshError as error:
        raise InputError("mesh", f"'{name}' {error}", code=error.code) from None
    return contents._replace(
        notes=[note.prefixed(f"The mesh '{name}' ") for note in contents.notes]
    )


def _contents(raw: Any, gmsh: GmshFile | None) -> FileContents:
    dimension = max((block.dim for block in raw.cells if len(block)), default=0)
    if dimension < 2:
        raise MeshError(
            f"has no triangles or tetrahedra. {_NO_VOLUME}: add a Physical Surface or Volume for "
            "the domain, and mesh it with -2 or -3.",
            code="no-cells",
        )
    cells = np.concatenate([_corners(raw, block) for block in raw.cells if block.dim == dimension])
    # Format 2.2 repeats a cell for each of its groups.
    cells = np.sort(cells, axis=1)
    cells = cells[distinct_rows(cells)[0]]
    _require_flat(raw.points[np.unique(cells)], dimension)
    points = np.array(raw.points[:, :dimension], dtype=float)
    groups, shadowed = _groups(raw, gmsh, dimension - 1)
    mesh, strays = Mesh.in_order(points, cells, groups), {}
    for key, facets in groups.items():
        is_facet = mesh.facet_numbers(mesh.groups[key]) >= 0
        mesh.groups[key] = mesh.groups[key][is_facet]
        strays[key] = points[facets[~is_facet]].mean(axis=1)
    notes = list(_missing_cells(raw, gmsh, dimension)) if gmsh else []
    regions = _regions(mesh, points, _groups(raw, gmsh, dimension)[0])
    return FileContents(mesh, strays, shadowed, notes + conformity_notes(mesh), regions)


def _regions(mesh: Mesh, points: Array, groups: dict[str, Indices]) -> dict[str, Indices]:
    """Find the cells of each group by their centres, since the mesh has numbered them anew."""
    if not groups:
        return {}
    centres = scipy.spatial.cKDTree(mesh.points[mesh.cells].mean(axis=1))
    return {
        name: np.unique(centres.query(points[corners].mean(axis=1))[1])
        for name, corners in groups.items()
    }


def _require_flat(points: Array, dimension: int) -> None:
    if not np.isfinite(points).all():
        raise MeshError(
            "has a point whose coordinates are not finite. Save it again.", code="damaged"
        )
    rounding = 1e-9 * np.ptp(points, axis=0).max() + 1e-14 * abs(points).max()
    if np.ptp(points[:, dimension:], axis=0).max(initial=0) > rounding:
        raise MeshError(
            "is a surface outside the plane of x and y. Give a flat one, with z = 0. If it is to "
            "be a solid, add a Physical Volume, and mesh it with -3.",
            code="not-flat",
        )


def _missing_cells(raw: Any, gmsh: GmshFile, dimension: int) -> Iterator[Note]:
    """Refuse one file of a split mesh, and note a flat mesh of a solid geometry."""
    if gmsh.partitions:
        saved = {
            partition
            for block_index, block in enumerate(raw.cells)
            if block.dim == dimension
            for entity in _entities(raw, gmsh, block_index)
            for partition in entity.partitions
        }
        if len(saved) == 1 < gmsh.partitions:
            raise MeshError(
                f"holds only one of {gmsh.partitions} partitions. Save them all in one file, with "
                "Mesh.PartitionSplitMeshFiles = 0.",
                code="one-partition",
            )
    if any(key[0] > dimension for key in (*gmsh.entities, *gmsh.names)):
        yield Note(
            "flat-mesh-of-a-solid",
            "has only triangles, so the problem is flat, but its geometry has a volume.",
            f"{_NO_VOLUME}: if the solid is meant, add a Physical Volume, and mesh it with -3.",
        )


def _groups(
    raw: Any, gmsh: GmshFile | None, dimension: int
) -> tuple[dict[str, Indices], list[str]]:
    """Return the vertices of each group's simplices, and the names that hide another's number."""
    names = dict(gmsh.names) if gmsh else {}
    for name, entry in raw.field_data.items():
        if np.shape(entry) == (2,):
            names[int(entry[1]), int(entry[0])] = name
    by_number: dict[str, list[Indices]] = {}
    by_name: dict[str, list[Indices]] = {}
    shadowing = set()
    for block_index, block in enumerate(raw.cells):
        if block.dim != dimension:
            continue
        for tag, chosen in _members(raw, gmsh, block_index).items():
            if not len(facets := _corners(raw, block)[chosen]):
                continue
            if isinstance(tag, int):
                by_number.setdefault(str(tag), []).append(facets)
                name = names.get((dimension, tag))
            else:
                name = tag
            if name:
                by_name.setdefault(name, []).append(facets)
                if name != str(tag):
                    shadowing.add(name)
    groups = by_number | by_name
    joined = {key: np.concatenate(groups[key]) for key in sorted(groups)}
    return joined, sorted(shadowing & by_number.keys())


def _members(raw: Any, gmsh: GmshFile | None, block_index: int) -> dict[int | str, Rows]:
    """Return the rows of one block of cells that belong to each group."""
    if gmsh and gmsh.entities:
        entities = _entities(raw, gmsh, block_index)
        return {group: slice(None) for entity in entities for group in entity.groups}
    for key in ("gmsh:physical", "medit:ref"):
        if key in raw.cell_data:
            tags = abs(raw.cell_data[key][block_index])
            return {int(tag): np.flatnonzero(tags == tag) for tag in np.unique(tags) if tag}
    sets = raw.cell_sets.items()
    return {key: rows[block_index] for key, rows in sets if rows[block_index] is not None}


def _entities(raw: Any, gmsh: GmshFile, block_index: int) -> list[Entity]:
    """Return the entity of a block of cells, unless the file does not list it."""
    keys = (
        (raw.cells[block_index].dim, tag)
        for tag in raw.cell_data["gmsh:geometrical"][block_index][:1]
    )
    return [gmsh.entities[key] for key in keys if key in gmsh.entities]


def _corners(raw: Any, block: Any) -> Indices:
    """Return the vertices of a block of cells. A curved cell counts as the straight one."""
    if (kind := block.type.rstrip("0123456789")) not in _SIMPLICES:
        cause = f"has cells of the kind '{block.type}'."
        raise MeshError(
            f"{cause} Mesh it with triangles or tetrahedra, without Recombine.",
            code="not-simplices",
        )
    corners = np.asarray(block.data[:, : _SIMPLICES[kind] + 1], dtype=np.intp)
    if ((corners < 0) | (corners >= len(raw.points))).any():
        raise MeshError("has a cell with a missing point. Save it again.", code="damaged")
    return corners


def _parsed(name: str, content: bytes) -> tuple[Any, GmshFile | None]:
    """Return meshio's mesh, and what a Gmsh file holds beside it."""
    suffixes = Path(name.lower()).suffixes
    ending = "".join(suffixes[-2:] if name.lower().endswith(".gz") else suffixes[-1:])
    if not content.strip():
        raise MeshError("is empty. Save it again.", code="damaged")
    if ending == ".geo":
        raise MeshError(
            "is a geometry. Mesh it with gmsh -2 or gmsh -3, and give the .msh file.",
            code="no-cells",
        )
    is_fluent = content[:4096].lstrip().startswith(b"(")
    try:
        if b"$MeshFormat" in content[:4096] or (ending == ".msh" and not is_fluent):
            gmsh = GmshFile(content)
            return _by_meshio(".msh", gmsh.nodes_and_elements(), "gmsh"), gmsh
        if ending in (".xdmf", ".xmf") and _POINTS_TO_A_SECOND_FILE.search(content):
            raise FileNotFoundError
        return _by_meshio(ending, content, "ansys" if ending == ".msh" else None), None
    except MeshError:
        raise
    except ImportError as error:
        raise MeshError(
            f"has a format for which meshio needs the package {error.name}. Install it with "
            f"`pip install {error.name}`, or save the mesh in Gmsh's format 2.2 or 4.1.",
            code="missing-package",
        ) from None
    except FileNotFoundError:
        raise MeshError(
            "keeps its data in a second file, and a mesh must be a single one. Convert it with "
            "`meshio convert` to a .vtu or .msh file.",
            code="second-file",
        ) from None
    except (Exception, SystemExit) as error:
        # meshio has no classes for these errors, so only its words tell them apart.
        if "parametric nodes" in str(error):
            raise parametric_nodes() from None
        if "concatenation axis" in str(error) and ending == ".msh":
            raise MeshError(
                "has ghost cells of partitions, which meshio cannot read in the binary format 2.2. "
                "Save it as text, or in the format 4.1.",
                code="unknown-format",
            ) from None
        if "deduce file format" in str(error):
            raise MeshError(
                f"is not in a format that meshio reads. {SAVE_AGAIN}", code="unknown-format"
            ) from None
        detail = str(error)[:200] if isinstance(error, Exception) else ""
        cause = f" ({type(error).__name__}: {detail})" if detail else ""
        raise MeshError(
            f"could not be read by meshio{cause}. Save it from Gmsh, in the format 4.1.",
            code="damaged",
        ) from None


def _by_meshio(ending: str, content: bytes, file_format: str | None) -> Any:
    import meshio

    with tempfile.TemporaryDirectory() as folder, _ONE_READER:
        (path := Path(folder, "mesh" + ending)).write_bytes(content)
        # meshio prints its complaints, and then exits.
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            if file_format == "gmsh":
                return meshio.gmsh.read(path)
            return meshio.read(path, file_format)
