"""The groups of cells of a user's mesh, as functions of the coordinates."""

import hashlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.errors import InputError
from spde_core.formulas.regions import CoordinateWithRegions
from spde_core.formulas.spelling import plain_text
from spde_core.formulas.trees import Indicator
from spde_core.spaces.meshes.mesh import Mesh

_MOST_LISTED = 40
_KEPT_SEARCHES = 6


class Regions(CoordinateWithRegions):
    """The coordinate x of a file's mesh, which knows the cells of each group.

    Refinement keeps the regions where they are, so the file's own cells serve every mesh.
    """

    _mesh_name: str
    _points: Array
    _cells: Indices
    _groups: Mapping[str, Indices]

    @classmethod
    def of(cls, mesh_name: str, mesh: Mesh, groups: Mapping[str, Indices]) -> Self:
        regions = cls("x")
        regions._mesh_name, regions._groups = mesh_name, groups
        regions._points, regions._cells = mesh.points, mesh.cells
        return regions

    def __getstate__(self) -> dict[str, Any]:
        """Send a worker the arrays alone."""
        return {name: value for name, value in vars(self).items() if name.startswith("_")}

    def indicator(self, key: str, name: str) -> Indicator:
        matches = [name] if name in self._groups else []
        for spelt in (plain_text, lambda text: plain_text(text).lower()):
            matches = matches or [group for group in self._groups if spelt(group) == spelt(name)]
        if len(matches) == 1:
            return _GroupOfCells.of(self, name, self._groups[matches[0]])
        listed = ", ".join([*(matches or self._groups)][:_MOST_LISTED])
        if matches:
            message = f"region({name}) may be any of {listed}. Spell it as one is."
            raise InputError(key, message, code="ambiguous-region")
        remedy = f"Its regions are: {listed}."
        if not self._groups:
            remedy = "It has none. Name them in Gmsh, as physical surfaces or volumes."
        cause = f"'{name}' is no group of cells of the {self._mesh_name}."
        raise InputError(key, f"{cause} {remedy}", code="unknown-region")

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(self._points, self._cells)

    @cached_property
    def searches(self) -> dict[bytes, Indices]:
        """The cells of the latest sets of points, since a step asks for the same ones again."""
        return {}

    def cells_of(self, points: Array) -> Indices:
        """Return the cell of each point (point, axis)."""
        digest = hashlib.blake2b(points.tobytes(), digest_size=16).digest()
        if (cells := self.searches.get(digest)) is None:
            cells = self.mesh.located(np.nan_to_num(points), np.ones(len(points))).cells
            if len(self.searches) >= _KEPT_SEARCHES:
                self.searches.clear()
            self.searches[digest] = cells
        return cells


class _GroupOfCells(Indicator):
    _regions: Regions
    _members: Indices

    @classmethod
    def of(cls, regions: Regions, written: str, members: Indices) -> Self:
        """Name the operation by its cells, which are part of an equation's identity."""
        digest = hashlib.sha256(regions._points.tobytes() + members.astype("<i8").tobytes())
        group = cls(f"region {digest.hexdigest()[:32]}")
        group.written, group._regions, group._members = written, regions, members
        return group

    @property
    def _is_member(self) -> Array:
        return np.bincount(self._members, minlength=len(self._regions.mesh.cells)).astype(float)

    def __call__(self, *coordinates: Any) -> Array:
        broadcast = np.broadcast_arrays(*coordinates)
        points = np.stack([axis.ravel() for axis in broadcast], axis=1).astype(float)
        if not len(points):
            return np.zeros(broadcast[0].shape)
        return self._is_member[self._regions.cells_of(points)].reshape(broadcast[0].shape)

    def interfaces(self) -> Array:
        mesh = self._regions.mesh
        first, second = mesh.skfem.f2t
        is_between = (second >= 0) & (self._is_member[first] != self._is_member[second])
        return mesh.midpoints(np.flatnonzero(is_between)).T
