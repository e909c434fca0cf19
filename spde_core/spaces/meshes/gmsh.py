"""The sections of a Gmsh file, and what they say of its physical groups.

meshio reads the nodes and the elements. It is not shown the groups: it keeps one group for each
name and each entity, takes names in UTF-8 alone, and knows no partitions.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spde_core.spaces.meshes.files import MeshError

SAVE_AGAIN = "Save it from Gmsh, in the format 2.2 or 4.1."
_START = re.compile(rb"\$(\w+)[ \t\r]*\n")
_NAME = re.compile(r'^[ \t]*(\d+)[ \t]+(-?\d+)[ \t]+"?(.*?)"?\s*$', re.MULTILINE)


class Entity(NamedTuple):
    """A point, curve, surface or volume of the geometry, with the groups that it belongs to."""

    groups: list[int]
    partitions: list[int]


class GmshFile:
    """A Gmsh file with the `names` of its groups and its `entities`, which format 2.2 lacks.

    Both are keyed by a dimension and a number.
    """

    def __init__(self, content: bytes) -> None:
        self._sections = sections = dict(_sections(_as_plain_bytes(content)))
        if "MeshFormat" not in sections:
            raise MeshError(
                f"is not Gmsh's, or has its old format 1. {SAVE_AGAIN}", code="unknown-format"
            )
        self.version, kind, size = sections["MeshFormat"].decode("latin-1").split()[:3]
        self._is_binary, self._size_type = kind == "1", f"u{size}"
        if self.version == "4":  # as Gmsh writes it, which meshio takes for 4.1
            self.version = "4.0"
        if not (self.version.startswith("2") or self.version in ("4.0", "4.1")):
            raise MeshError(
                f"has Gmsh's format {self.version}. {SAVE_AGAIN}", code="unknown-format"
            )
        if self._is_binary and b"\0\0\0\1" in sections["MeshFormat"]:
            raise MeshError(
                "is binary in the byte order of another machine. Save it as text.",
                code="unknown-format",
            )
        if "ParametricNodes" in sections:
            raise parametric_nodes()
        self.names = {
            (int(dimension), abs(int(number))): name
            for dimension, number, name in _NAME.findall(_text(sections.get("PhysicalNames", b"")))
        }
        self.entities: dict[tuple[int, int], Entity] = {}
        self.partitions = 0
        if self.version == "4.1":
            for section in ("Entities", "PartitionedEntities"):
                if section in sections:
                    self._read_entities(sections[section], is_partitioned=section != "Entities")

    def nodes_and_elements(self) -> bytes:
        """Return a file with only the sections that meshio is to read."""
        header = re.sub(rb"^\s*\S+", self.version.encode(), self._sections["MeshFormat"])
        names = ["Nodes", "Elements"]
        if self.version == "4.0" and "Entities" in self._sections:
            names.insert(0, "Entities")
        parts = {b"MeshFormat": header}
        for name in names:
            if name not in self._sections:
                raise MeshError(
                    f"has no section ${name}. Mesh it with gmsh -2 or gmsh -3.", code="no-cells"
                )
            parts[name.encode()] = self._sections[name]
        return b"".join(b"$%s\n%s$End%s\n" % (name, body, name) for name, body in parts.items())

    def _read_entities(self, body: bytes, is_partitioned: bool) -> None:
        take, size = _Numbers(body, self._is_binary).take, self._size_type

        def listed() -> list[int]:
            return take("i4", take(size)[0])

        if is_partitioned:
            self.partitions, ghosts = take(size, 2)
            take("i4", 2 * ghosts)
        for dimension, count in enumerate(take(size, 4)):
            for _ in range(count):
                (number,), parent_dimension, partitions = take("i4"), dimension, list[int]()
                if is_partitioned:
                    parent_dimension, partitions = take("i4", 2)[0], listed()
                take("f8", 6 if dimension else 3)  # its bounding box, or its place
                groups = [abs(group) for group in listed()]
                if dimension:
                    listed()  # the entities that bound it
                # The seam between two partitions may inherit the groups of the cells beside it.
                if parent_dimension != dimension:
                    groups = []
                self.entities[dimension, number] = Entity(groups, partitions)


def parametric_nodes() -> MeshError:
    return MeshError(
        "has parametric coordinates, which meshio cannot read. Save it with "
        "Mesh.SaveParametric = 0.",
        code="parametric-nodes",
    )


class _Numbers:
    """A reader that goes through the numbers of a section, as text or as binary."""

    def __init__(self, body: bytes, is_binary: bool) -> None:
        self._body, self._words, self._place = body, None if is_binary else body.split(), 0

    def take(self, kind: str, count: int = 1) -> list[int]:
        """Return the next integers of that NumPy type. Coordinates are skipped."""
        start = self._place
        if self._words is None:
            self._place, end = start + count * np.dtype(kind).itemsize, len(self._body)
        else:
            self._place, end = start + count, len(self._words)
        if self._place > end:
            raise ValueError("its list of entities ends early")
        if kind == "f8":
            return []
        if self._words is None:
            return list(np.frombuffer(self._body, kind, count, start).tolist())
        return list(map(int, self._words[start : self._place]))


def _as_plain_bytes(content: bytes) -> bytes:
    """Undo what an editor may have done to a text file."""
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        content = content.decode("utf-16").encode()
    if b"\n" not in content:
        content = content.replace(b"\r", b"\n")
    return content.removeprefix(b"\xef\xbb\xbf")


def _sections(content: bytes) -> Iterator[tuple[str, bytes]]:
    place = 0
    while start := _START.search(content, place):
        name = start[1].decode()
        if (end := content.find(b"$End" + start[1], start.end())) < 0:
            if name == "NOD":  # format 1, which the caller refuses
                return
            raise MeshError(
                f"is cut short within its section ${name}. {SAVE_AGAIN}", code="damaged"
            )
        yield name, content[start.end() : end]
        place = end + 1


def _text(names: bytes) -> str:
    """Decode the names. Gmsh copies them from the geometry, which may be in Windows's cp1252."""
    try:
        return names.decode()
    except UnicodeDecodeError:
        return names.decode("cp1252", errors="replace")
