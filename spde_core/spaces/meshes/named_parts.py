"""The parts that a user's conditions name, with the mistakes and ambiguities that they can have."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from spde_core.arrays import Array, Indices
from spde_core.errors import InputError
from spde_core.formulas.spelling import plain_text
from spde_core.notes import Note
from spde_core.spaces.conditions import WHOLE_BOUNDARY, Condition
from spde_core.spaces.meshes.domain import MeshedDomain
from spde_core.spaces.meshes.mesh import place_in_words

_MOST_PARTS_LISTED = 40


class NamedParts:
    """The parts of a domain's boundary, as a coarse mesh of it has them."""

    def __init__(self, domain: MeshedDomain) -> None:
        self._shape, self._mesh = domain.shape, domain.shape.mesh(domain.size_with_cells(16))
        groups = dict(self._shape.parts(self._mesh))
        whole = groups.pop(WHOLE_BOUNDARY, self._mesh.boundary)
        self._hides_a_group = not np.array_equal(whole, self._mesh.boundary)
        self._facets = {WHOLE_BOUNDARY: self._mesh.boundary, **groups}

    def has(self, typed: str) -> bool:
        """Tell whether a name spells a part."""
        return bool(self._matches(typed))

    def find(self, typed: str, is_fixed: bool, key: str) -> str:
        """Return the name of the part that the user typed, if it can take such a condition."""
        part = self._named(typed, key)
        key, facets = f"{key}.{typed}", self._facets[part]
        if part != WHOLE_BOUNDARY and len(strays := self._shape.strays(part)):
            place = place_in_words(strays[0], self._mesh.points)
            raise InputError(
                key,
                f"near {place} this group does not follow the facets of the cells. In Gmsh, embed "
                "it with `Curve{...} In Surface{...}` or BooleanFragments, and mesh it again.",
                code="part-off-the-facets",
            )
        if not len(facets):
            cause = f"this group lies outside the cells of the {self._shape.name}."
            raise InputError(
                key, f"{cause} Add its surface or volume to a physical group.", code="part-outside"
            )
        if not is_fixed and len(inner := np.setdiff1d(facets, self._mesh.boundary)):
            raise InputError(
                key,
                f"near {self._place(inner)} this group lies within the domain, where there is no "
                "outer normal. Give it a `value`, or keep the group to the boundary.",
                code="flux-on-inner-part",
            )
        return part

    def midpoints(self, part: str) -> Array:
        return self._mesh.midpoints(self._facets[part])

    def fixed_facets(self, conditions: Sequence[Condition]) -> set[int]:
        """Return the facets that have a value, where a later condition overrides an earlier one."""
        fixed: set[int] = set()
        for condition in conditions:
            facets = set(self._facets[condition.part].tolist())
            fixed = fixed | facets if condition.is_fixed else fixed - facets
        return fixed

    def notes(self, conditions: Sequence[Condition]) -> Iterator[Note]:
        """Say how each ambiguity among the conditions, in the user's order, is settled."""
        for part in (condition.part for condition in conditions):
            if part == WHOLE_BOUNDARY and self._hides_a_group:
                yield Note(
                    "ambiguous-part",
                    f"The part '{part}' is the whole boundary, and not the group of that name in "
                    f"the {self._shape.name}.",
                    "Give that group by its number.",
                )
            elif part in self._shape.shadowed:
                yield Note(
                    "ambiguous-part",
                    f"The part '{part}' is the group with that name in the {self._shape.name}, and "
                    "not the one with that number.",
                )
        named = [condition for condition in conditions if condition.part != WHOLE_BOUNDARY]
        for earlier, later in combinations(named, 2):
            shared = np.intersect1d(self._facets[earlier.part], self._facets[later.part])
            if len(shared) and replace(earlier, part=later.part).identity() != later.identity():
                yield Note(
                    "overlapping-parts",
                    f"The parts '{earlier.part}' and '{later.part}' overlap near "
                    f"{self._place(shared)}. The condition of '{later.part}' holds there, since it "
                    "is listed later.",
                )

    def _matches(self, typed: str) -> list[str]:
        """List the parts that a name spells, ignoring its case if need be."""
        if typed in self._facets:
            return [typed]
        matches = [name for name in self._facets if plain_text(name) == typed]
        if not matches:
            matches = [name for name in self._facets if plain_text(name).lower() == typed.lower()]
        return matches

    def _named(self, typed: str, key: str) -> str:
        """Return the one part that a name spells."""
        matches = self._matches(typed)
        if len(matches) == 1 or WHOLE_BOUNDARY in matches:
            return matches[0]
        names = matches or list(self._facets)
        listed = ", ".join(names[:_MOST_PARTS_LISTED])
        if matches:
            raise InputError(
                key,
                f"'{typed}' may be any of {listed}. Spell it as one is.",
                code="ambiguous-part",
            )
        if len(names) > _MOST_PARTS_LISTED:
            listed += ", and more"
        hint = " Name them in Gmsh, as physical groups." if len(names) == 1 else ""
        cause = f"'{typed}' is no part of the boundary of the {self._shape.name}."
        raise InputError(key, f"{cause} Its parts are: {listed}.{hint}", code="unknown-part")

    def _place(self, facets: Indices) -> str:
        return place_in_words(self._mesh.midpoints(facets[:1])[0], self._mesh.points)
