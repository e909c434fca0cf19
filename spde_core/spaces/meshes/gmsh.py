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
    groups: list[int]
    partitions: list[int]


class GmshFile:
    """`names` and `entities` go by a dimension and a number. Format 2.2 has no entities."""

    def __init__(self, content: bytes) -> None:
        self._sections = sections = dict(_sections(_as_plain_bytes(content)))
        if "MeshFormat" not in sections:
            raise MeshError(f"is not Gmsh's, or has its old format 1. {SAVE_AGAIN}")
        self.version, kind, size = sections["MeshFormat"].decode("latin-1").split()[:3]
        self._is_binary, self._size_type = kind == "1", f"u{size}"
        if self.version == "4":  # as Gmsh writes it, which meshio takes for 4.1
            self.version = "4.0"
        if not (self.version.startswith("2") or self.version in ("4.0", "4.1")):
            raise MeshError(f"has Gmsh's format {self.version}. {SAVE_AGAIN}")
        if self._is_binary and b"\0\0\0\1" in sections["MeshFormat"]:
            raise MeshError("is binary in the byte order of another machine. Save it as text.")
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
                raise MeshError(f"has no section ${name}. Mesh it with gmsh -2 or gmsh -3.")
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
                take("f8", 6 if dimension else 3)
                groups = [abs(group) for group in listed()]
                if dimension:
                    listed()
                # The seam between two partitions may inherit the groups of the cells beside it.
                groups = groups if parent_dimension == dimension else []
                self.entities[dimension, number] = Entity(groups, partitions)


def parametric_nodes() -> MeshError:
    return MeshError(
        "has parametric coordinates, which meshio cannot read. Save it with "
        "Mesh.SaveParametric = 0."
    )


class _Numbers:
    """Reads a section from its start, as text or as binary."""

    def __init__(self, body: bytes, is_binary: bool) -> None:
        self._body, self._words, self._place = body, None if is_binary else body.split(), 0

    def take(self, kind: str, count: int = 1) -> list[int]:
        """Return the next integers of that NumPy type. Coordinates are skipped."""
        start = self._place
        self._place += count * (np.dtype(kind).itemsize if self._words is None else 1)
        if self._place > len(self._body if self._words is None else self._words):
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
            if name == "NOD":
                return
            raise MeshError(f"is cut short within its section ${name}. {SAVE_AGAIN}")
        yield name, content[start.end() : end]
        place = end + 1


def _text(names: bytes) -> str:
    """Gmsh copies the bytes of a name from the geometry, which Windows may have saved as cp1252."""
    try:
        return names.decode()
    except UnicodeDecodeError:
        return names.decode("cp1252", errors="replace")
