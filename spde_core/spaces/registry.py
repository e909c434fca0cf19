"""The kinds of space, by the names that `spatial` takes."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, TypeAlias

from spde_core.errors import InputError, suggestion
from spde_core.formulas.expression import number, truth
from spde_core.spaces.base import Space
from spde_core.spaces.differences import Differences
from spde_core.spaces.domains.base import Domain, require_kind_of_size
from spde_core.spaces.elements.space import Elements, LumpedElements, QuadraticElements
from spde_core.spaces.sizes import Size
from spde_core.spaces.spectral import Spectral

SPACES: dict[str, type[Space]] = {
    kind.name: kind for kind in (Spectral, Differences, Elements, QuadraticElements, LumpedElements)
}
DEFAULT_SPACE, SPACE_OF_A_MESH = Spectral.name, Elements.name
KEYS = ("kind", "degree", "lumped")
SpaceSource: TypeAlias = str | Mapping[str, Any]


def space_name(source: object) -> str:
    """From a name, or from a mapping such as {"kind": "elements", "degree": 2}."""
    if isinstance(source, Mapping):
        return _from_options(source)
    typed = str(source).strip().lower()
    for name, kind in SPACES.items():
        if re.fullmatch(kind.spellings or name, typed):
            return name
    raise InputError("spatial", f"'{source}' is unknown. {suggestion(typed, SPACES)}")


def _from_options(given: Mapping[str, Any]) -> str:
    for key in given.keys() - set(KEYS):
        raise InputError("spatial", f"the key '{key}' is unknown. {suggestion(str(key), KEYS)}")
    name = space_name(given.get("kind", Elements.name))
    if given.keys() <= {"kind"}:
        return name
    if name != Elements.name:
        raise InputError("spatial", "`degree` and `lumped` are for `kind: elements`. Remove them.")
    degree = number("spatial.degree", given.get("degree", 1))
    is_lumped = truth("spatial.lumped", given.get("lumped", False))
    if degree not in (1, 2):
        raise InputError("spatial.degree", f"{degree:g} is not available. Use 1 or 2.")
    if is_lumped and degree == 2:
        problem = "with the degree 2, the vertices would get no mass or a negative one."
        raise InputError("spatial.lumped", f"{problem} Use the degree 1, or remove the key.")
    return (LumpedElements if is_lumped else QuadraticElements if degree == 2 else Elements).name


def default_space(domain: Domain) -> str:
    return SPACE_OF_A_MESH if domain.is_refined else DEFAULT_SPACE


@lru_cache(maxsize=64)
def make_space(name: str, domain: Domain, J: Size) -> Space:
    """All the schemes of one equation and size share it."""
    if not SPACES[name].counts_cells:
        if domain.needs_a_mesh:
            remedy = (
                "Use `spatial: elements`" + ", with `refinements` in place of J" * domain.is_refined
            )
            raise InputError("spatial", f"{name} cannot take {domain.needs_a_mesh}. {remedy}.")
        require_kind_of_size(domain, J.refinements is not None)
    return SPACES[name](domain, J)
