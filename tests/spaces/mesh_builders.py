"""Small meshes of the rectangle (0, 2) × (0, 1), or of a brick over it, as Gmsh would save them."""

import struct
from dataclasses import dataclass, field
from itertools import combinations, pairwise, permutations, product

import numpy as np

FORMATS = ["2.2", "2.2 binary", "4.1", "4.1 binary"]
_ELEMENT_TYPES = {2: 1, 3: 2, 4: 4}


@dataclass
class Drawing:
    points: np.ndarray
    cells: np.ndarray
    groups: list = field(default_factory=list)
    """Each is a number, a name and the vertices of its facets."""

    @property
    def dimension(self):
        return self.points.shape[1]

    def group(self, number, name, *tests):
        """Add a group of the facets whose vertices all pass one of the tests on coordinates."""
        facets = {f for cell in self.cells for f in combinations(sorted(cell), self.dimension)}
        chosen = [f for f in sorted(facets) if any(t(*self.points[[*f]].T).all() for t in tests)]
        self.groups.append((number, name, np.array(chosen)))
        return self

    def cut(self, is_doubled):
        """Give the cells to the right of x = 1 their own copies of some points on that plane."""
        doubled = np.flatnonzero((self.points[:, 0] == 1) & is_doubled(*self.points.T))
        numbers = np.arange(len(self.points))
        numbers[doubled] = len(self.points) + np.arange(len(doubled))
        is_right = self.points[self.cells, 0].mean(axis=1) > 1
        self.cells[is_right] = numbers[self.cells[is_right]]
        self.points = np.vstack([self.points, self.points[doubled]])
        return self

    def saved(self, path, form="2.2", encoding="utf-8", partitions=0, has_volume=False):
        version, is_binary = form[:3], form.endswith("binary")

        def line(codes, *values):
            if is_binary:
                return struct.pack("=" + codes, *values)
            return " ".join(map(str, values)).encode() + b"\n"

        names = [f'{self.dimension - 1} {number} "{name}"\n' for number, name, _ in self.groups]
        blocks = [(number, facets + 1) for number, _, facets in self.groups]
        blocks += [(99, cells + 1) for cells in np.array_split(self.cells, partitions or 1)]
        points = np.pad(self.points, ((0, 0), (0, 3 - self.dimension))).tolist()
        sections = {
            "MeshFormat": [
                f"{version} {is_binary:d} 8\n".encode(),
                line("i", 1) if is_binary else b"",
            ],
            "PhysicalNames": [f"{len(names)}\n{''.join(names)}".encode(encoding)],
        }
        if version == "2.2":
            sections |= _format_2(line, points, blocks, is_binary)
        else:
            sections |= _format_4(line, points, blocks, partitions, has_volume)
        with path.open("wb") as file:
            for name, lines in sections.items():
                file.write(f"${name}\n".encode() + b"".join(lines))
                file.write((b"\n" if is_binary else b"") + f"$End{name}\n".encode())
        return path


def _format_2(line, points, blocks, is_binary):
    nodes = [line("i3d", number, *point) for number, point in enumerate(points, 1)]
    elements = []
    for group, rows in blocks:
        for row in rows.tolist():
            number, kind = len(elements) + 1, _ELEMENT_TYPES[len(row)]
            start = (kind, 1, 2, number) if is_binary else (number, kind, 2)
            elements.append(line(f"{6 + len(row)}i", *start, group, group, *row))
    return {
        "Nodes": [b"%d\n" % len(nodes), *nodes],
        "Elements": [b"%d\n" % len(elements), *elements],
    }


def _format_4(line, points, blocks, partitions, has_volume):
    counts, entities, elements, total = [0] * 4, [], [], 0
    for tag, (group, rows) in enumerate(blocks, 1):
        dimension = rows.shape[1] - 1
        counts[dimension] += 1
        entities.append(line("i", tag))
        if partitions:
            entities.append(line("iiQi", dimension, 1, 1, tag % partitions + 1))
        entities.append(line("6dQiQ", *[0] * 6, 1, group, 0))
        elements.append(line("3iQ", dimension, tag, _ELEMENT_TYPES[dimension + 1], len(rows)))
        for row in rows.tolist():
            elements.append(line(f"{1 + len(row)}Q", total := total + 1, *row))
    if has_volume:
        counts[3] += 1
        entities.append(line("i6dQQ", 1, *[0] * 6, 0, 0))
    sections = {"Entities": [line("4Q", *counts), *entities]}
    if partitions:
        listed = [line("QQ", partitions, 0), *sections["Entities"]]
        sections = {"Entities": [line("4Q", 0, 0, 0, 0)], "PartitionedEntities": listed}
    count = len(points)
    nodes = [line("4Q", 1, count, 1, count), line("3iQ", dimension, len(blocks), 0, count)]
    nodes += [line("Q", number + 1) for number in range(count)]
    return sections | {
        "Nodes": nodes + [line("3d", *point) for point in points],
        "Elements": [line("4Q", len(blocks), total, 1, total), *elements],
    }


def block(dimension, cells=2):
    """Cut each of the squares or cubes, `cells` to a unit length, along its rising diagonal."""
    shape = (2 * cells + 1, *[cells + 1] * (dimension - 1))
    numbers = np.arange(np.prod(shape)).reshape(shape)
    simplices = []
    for corner in product(*(range(count - 1) for count in shape)):
        for steps in permutations(np.eye(dimension, dtype=int)):
            simplices.append(numbers[tuple(np.cumsum([corner, *steps], axis=0).T)])
    return Drawing(np.indices(shape).reshape(dimension, -1).T / cells, np.array(simplices))


def with_ends(drawing):
    return drawing.group(1, "left", lambda x, *_: x == 0).group(2, "right", lambda x, *_: x == 2)


def spiral(turns):
    """A strip that winds around the origin, and so covers itself after one turn."""
    angles = np.linspace(0, 2 * np.pi * turns, 18)
    rays = np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.stack([rays, 2 * rays], axis=1).reshape(-1, 2)
    pairs = pairwise(range(0, len(points), 2))
    return Drawing(
        points, np.array([c for a, b in pairs for c in ([a, a + 1, b], [a + 1, b, b + 1])])
    )
