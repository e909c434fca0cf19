"""From the bytes of a mesh file to its cells and the parts of its boundary, by meshio."""

import io
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from spde_core.arrays import Array, Indices, Rows
from spde_core.errors import InputError
from spde_core.spaces.meshes.mesh import Mesh

_SIMPLICES = {"line": 1, "triangle": 2, "tetra": 3}
_FLATTEST = 1e-10
_ONE_READER = threading.Lock()


class FileContents(NamedTuple):
    mesh: Mesh
    parts: dict[str, Array]
    """The midpoints of each one's facets. A group with a name is there by its number too."""


@lru_cache(maxsize=4)
def read_mesh(name: str, content: bytes) -> FileContents:
    read, groups = _by_meshio(name, content)
    dimension = max((block.dim for block in read.cells), default=0)
    if dimension < 2:
        raise _refusal(
            name,
            "has no triangles or tetrahedra. Once there are physical groups, Gmsh saves nothing "
            "else: add a Physical Surface or Volume for the domain, and mesh it with -2 or -3.",
        )
    cells = [_corners(name, block) for block in read.cells if block.dim == dimension]
    # Format 2.2 repeats a cell for each of its groups.
    distinct = np.unique(np.sort(np.concatenate(cells), axis=1), axis=0)
    used = read.points[np.unique(distinct)]
    if not np.isfinite(used).all() or distinct.min() < 0:
        raise _refusal(name, "has a cell with a missing point. Save it again.")
    if np.ptp(used[:, dimension:], axis=0).max(initial=0) > 1e-9 * np.ptp(used, axis=0).max():
        raise _refusal(
            name, "is a surface outside the plane of x and y. Give a flat one, with z = 0."
        )
    points = np.array(read.points[:, :dimension], dtype=float)
    _require_sound(name, mesh := Mesh.in_order(points, distinct))
    names = {int(tag): text for text, (tag, dim) in _group_names(read) if dim == dimension - 1}
    parts: dict[str, list[Array]] = {}
    for block, members in zip(read.cells, groups, strict=True):
        for tag, chosen in members.items() if block.dim == dimension - 1 else ():
            for key in {str(tag), names.get(tag, str(tag))} if isinstance(tag, int) else [tag]:
                parts.setdefault(key, []).append(points[_corners(name, block)[chosen]].mean(axis=1))
    return FileContents(mesh, {key: np.concatenate(parts[key]) for key in sorted(parts)})


def _group_names(read: Any) -> list[tuple[str, Any]]:
    return [(name, own) for name, own in read.field_data.items() if np.shape(own) == (2,)]


def _by_meshio(name: str, content: bytes) -> tuple[Any, list[dict[int | str, Rows]]]:
    """With the members of each group, for each block of cells."""
    import meshio

    is_gmsh = b"$MeshFormat" in content[:4096] or name.lower().endswith(".msh")
    if name.lower().endswith(".geo"):
        raise _refusal(
            name, "is a geometry. Mesh it with gmsh -2 or gmsh -3, and give the .msh file."
        )
    if is_gmsh and not content.rstrip().rpartition(b"\n")[2].startswith(b"$End"):
        raise _refusal(
            name, "is cut short, or is not Gmsh's. Save it again, in the format 2.2 or 4.1."
        )
    with tempfile.TemporaryDirectory() as folder, _ONE_READER, _entities_seen() as entities:
        path = Path(folder, "mesh" + "".join(Path(name).suffixes[-1:]))
        path.write_bytes(content.removeprefix(b"\xef\xbb\xbf"))
        try:
            # meshio prints its complaints, and then exits.
            with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
                read = meshio.gmsh.read(path) if is_gmsh else meshio.read(path)
        except (Exception, SystemExit):
            problem = "is damaged, or not in a format that meshio reads."
            raise _refusal(
                name, f"{problem} Save it from Gmsh, in the format 2.2 or 4.1."
            ) from None
    return read, [_groups(read, place, entities) for place in range(len(read.cells))]


def _groups(read: Any, place: int, entities: list[Any]) -> dict[int | str, Rows]:
    if entities:
        entity = read.cell_data["gmsh:geometrical"][place][:1]
        tags = (tag for own in entity for tag in entities[read.cells[place].dim][own])
        return {abs(int(tag)): slice(None) for tag in tags}
    for key in ("gmsh:physical", "medit:ref"):
        if key in read.cell_data:
            own = read.cell_data[key][place]
            return {int(tag): np.flatnonzero(own == tag) for tag in np.unique(own) if tag}
    return {key: own[place] for key, own in read.cell_sets.items() if own[place] is not None}


@contextmanager
def _entities_seen() -> Iterator[list[Any]]:
    """Format 4.1 gives groups to entities. meshio keeps only the first group of each, and fails if
    just some have one, as after "Save all elements". So we take that table from it."""
    from meshio.gmsh import _gmsh41

    seen: list[Any] = []
    original = _gmsh41._read_entities

    def without_groups(*arguments: Any) -> tuple[None, None]:
        seen[:] = original(*arguments)[0]
        return None, None

    _gmsh41._read_entities = without_groups
    try:
        yield seen
    finally:
        _gmsh41._read_entities = original


def _corners(name: str, block: Any) -> Indices:
    """A curved cell counts as the straight one with its corners."""
    if (kind := block.type.rstrip("0123456789")) not in _SIMPLICES:
        problem = f"has cells of the kind '{block.type}'."
        raise _refusal(name, f"{problem} Mesh it with triangles or tetrahedra, without Recombine.")
    return np.asarray(block.data[:, : _SIMPLICES[kind] + 1], dtype=np.intp)


def _require_sound(name: str, mesh: Mesh) -> None:
    if (flat := mesh.jacobians <= _FLATTEST * mesh.diameters**mesh.dimension).any():
        place = ", ".join(f"{x:.4g}" for x in mesh.points[mesh.cells[flat.argmax()]].mean(axis=0))
        measure = "area" if mesh.dimension == 2 else "volume"
        raise _refusal(
            name, f"has a degenerate cell, with no {measure}, near ({place}). Mesh it again."
        )
    links = np.repeat(mesh.cells[:, 0], mesh.dimension + 1), mesh.cells.ravel()
    graph = scipy.sparse.coo_array((np.ones(mesh.cells.size), links), [len(mesh.points)] * 2)
    if (pieces := scipy.sparse.csgraph.connected_components(graph, directed=False)[0]) > 1:
        raise _refusal(
            name,
            f"falls into {pieces} pieces that share no point. If they touch, join them with Gmsh's "
            "Coherence or BooleanFragments. Otherwise study each by itself.",
        )


def _refusal(name: str, problem: str) -> InputError:
    return InputError("mesh", f"'{name}' {problem}")
