"""Functions on a mesh as files for ParaView."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from spde_core.arrays import Array, MaybeComplex
from spde_core.spaces.meshes.nodal import NodalMesh

_CELLS = {(1, 2): "line", (1, 3): "line3", (2, 3): "triangle", (2, 6): "triangle6"}
_CELLS |= {(3, 4): "tetra", (3, 10): "tetra10"}
"""The names that meshio has for cells, by their dimension and their number of nodes."""


def write_vtu(path: Path, mesh: NodalMesh, fields: Mapping[str, MaybeComplex]) -> None:
    """Write values at a mesh's nodes. A complex field becomes its two parts and its modulus."""
    import meshio

    data: dict[str, Array] = {}
    for name, values in fields.items():
        parts = {"": values}
        if np.iscomplexobj(values):
            parts = {"_real": values.real, "_imag": values.imag, "_abs": abs(values)}
        data |= {name + suffix: np.ascontiguousarray(part) for suffix, part in parts.items()}
    points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1])))
    cells = [(_CELLS[mesh.points.shape[1], mesh.cells.shape[1]], mesh.cells)]
    meshio.Mesh(points, cells, point_data=data).write(path, file_format="vtu")


def write_series(path: Path, times: Iterable[float], files: Iterable[str]) -> None:
    """Write ParaView's list of files by time."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for time, file in zip(times, files, strict=True):
        ElementTree.SubElement(collection, "DataSet", timestep=repr(float(time)), file=file)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
