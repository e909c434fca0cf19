"""Functions on a mesh as files for ParaView."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from spde_core.arrays import Array, MaybeComplex
from spde_core.spaces.meshes.nodal import NodalMesh

_CELLS = {(1, 2): "line", (1, 3): "line3", (2, 3): "triangle", (2, 6): "triangle6"}
_CELLS |= {(3, 4): "tetra", (3, 10): "tetra10"}


def write_vtu(path: Path, mesh: NodalMesh, fields: Mapping[str, MaybeComplex]) -> None:
    """A complex field becomes its two parts and its modulus."""
    import meshio

    data: dict[str, Array] = {}
    for name, values in fields.items():
        parts = {"_real": values.real, "_imag": values.imag, "_abs": abs(values)}
        own = parts if np.iscomplexobj(values) else {"": values}
        data |= {name + end: np.ascontiguousarray(part) for end, part in own.items()}
    points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1])))
    cells = [(_CELLS[mesh.points.shape[1], mesh.cells.shape[1]], mesh.cells)]
    meshio.Mesh(points, cells, point_data=data).write(path, file_format="vtu")


def write_series(path: Path, times: Iterable[float], files: Iterable[str]) -> None:
    """ParaView's list of files by time."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for time, file in zip(times, files, strict=True):
        ElementTree.SubElement(collection, "DataSet", timestep=repr(float(time)), file=file)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
