"""The kinds of space by the names that `spatial` takes, and what each of them cannot do."""

import re
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

from spde_core.errors import InputError, suggestion
from spde_core.formulas.expression import number, truth
from spde_core.spaces.base import Space
from spde_core.spaces.conditions import Conditions
from spde_core.spaces.differences import Differences
from spde_core.spaces.domains.base import Domain, require_kind_of_size
from spde_core.spaces.domains.sides import Boundary
from spde_core.spaces.elements.space import Elements, LumpedElements, QuadraticElements
from spde_core.spaces.integration import Integration
from spde_core.spaces.sizes import Size
from spde_core.spaces.spectral import Spectral

SPACES: dict[str, type[Space]] = {
    kind.name: kind for kind in (Spectral, Differences, Elements, QuadraticElements, LumpedElements)
}
DEFAULT_SPACE, SPACE_OF_A_MESH = Spectral.name, Elements.name
KEYS = ("kind", "degree", "lumped")
SpaceSource: TypeAlias = str | Mapping[str, Any]

_SPELLINGS = {
    Differences.name: "fd|(finite[ _-])?differences?",
    Elements.name: "fem?|p1|(linear[ _-]|finite[ _-])?elements?",
    QuadraticElements.name: "p2|quadratic[ _-]elements?",
    LumpedElements.name: "lumped[ _-]elements?",
}

Task = Literal["convolutions", "cost", "exact errors", "exact errors of spread noise"]
_NOT_WITH_DIFFERENCES: dict[Task, str] = {
    "convolutions": "needs the true eigenvalues. With differences, use etd.",
    "cost": "chooses among spectral schemes. Give n and J instead.",
    "exact errors of spread noise": "needs noise in t alone with differences.",
}


def space_name(source: object) -> str:
    """Read a kind of space from a name, or from a mapping such as {"kind": "elements"}."""
    if isinstance(source, Mapping):
        return _name_from_options(source)
    typed = str(source).strip().lower()
    for name in SPACES:
        if re.fullmatch(_SPELLINGS.get(name, name), typed):
            return name
    raise InputError(
        "spatial", f"'{source}' is unknown. {suggestion(typed, SPACES)}", code="unknown"
    )


def _name_from_options(options: Mapping[str, Any]) -> str:
    for key in options.keys() - set(KEYS):
        raise InputError(
            "spatial", f"the key '{key}' is unknown. {suggestion(str(key), KEYS)}", code="unknown"
        )
    name = space_name(options.get("kind", Elements.name))
    if options.keys() <= {"kind"}:
        return name
    if name != Elements.name:
        raise InputError(
            "spatial",
            "`degree` and `lumped` are for `kind: elements`. Remove them.",
            code="not-for-this-space",
        )
    degree = number("spatial.degree", options.get("degree", 1))
    is_lumped = truth("spatial.lumped", options.get("lumped", False))
    if degree not in (1, 2):
        raise InputError(
            "spatial.degree", f"{degree:g} is not available. Use 1 or 2.", code="unknown"
        )
    if is_lumped and degree == 2:
        cause = "with the degree 2, the vertices would get no mass or a negative one."
        raise InputError(
            "spatial.lumped",
            f"{cause} Use the degree 1, or remove the key.",
            code="not-for-this-space",
        )
    if is_lumped:
        return LumpedElements.name
    return QuadraticElements.name if degree == 2 else Elements.name


def default_space(domain: Domain) -> str:
    return SPACE_OF_A_MESH if domain.is_refined else DEFAULT_SPACE


def takes_a_mesh(name: str) -> bool:
    """Tell whether J counts a kind's cells along an edge, and not all its modes or points."""
    return issubclass(SPACES[name], Elements)


def why_not(name: str, task: Task) -> str | None:
    """Return the reason and the remedy if a kind of space cannot do a task, and else None."""
    if name == Spectral.name:
        return None
    if name == Differences.name:
        return _NOT_WITH_DIFFERENCES.get(task)
    if not takes_a_mesh(name):
        return f"is not available with `spatial: {name}`. Use spectral."
    if task == "convolutions":
        return "needs the true eigenfunctions. With elements, use etd."
    return "chooses among spectral schemes. Give n and the mesh's sizes instead."


def make_space(name: str, domain: Domain, J: Size, conditions: Conditions) -> Space:
    """Build a space for the fields that have these conditions."""
    kind, domain = SPACES[name], domain.with_boundary(conditions.kind)
    if issubclass(kind, Elements):
        return kind(domain, J, conditions)
    if domain.needs_a_mesh:
        remedy = "Use `spatial: elements`"
        if domain.is_refined:
            remedy += ", with `refinements` in place of J"
        raise InputError(
            "spatial", f"{name} cannot take {domain.needs_a_mesh}. {remedy}.", code="needs-a-mesh"
        )
    require_kind_of_size(domain, J.refinements is not None)
    return kind(domain, J)


_Key = tuple[str, Size, Conditions]


class Spaces:
    """The spaces on one domain that an operator has built, so that its schemes share them."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self._built: dict[_Key, Space] = {}
        self._received: dict[tuple[str, Size, Boundary | None], Integration] = {}

    def get(self, name: str, J: Size, conditions: Conditions) -> Space:
        if not takes_a_mesh(name):  # modes depend on the kind of condition alone
            conditions = Conditions.homogeneous(conditions.kind)
        if (name, J, conditions) not in self._built:
            space = make_space(name, self._domain, J, conditions)
            if received := self._received.get((name, J, conditions.kind)):
                space.integration.share_choices_with(received)
            self._built[name, J, conditions] = space
        return self._built[name, J, conditions]

    def __getstate__(self) -> dict[str, object]:
        """Send a worker only the rules that trials have chosen, which are small and slow to find.

        Those of elements hold a mesh, which it builds more quickly than it could be sent.
        """
        rules = dict(self._received)
        for (name, J, conditions), space in list(self._built.items()):
            if space.mesh is None:
                rules[name, J, conditions.kind] = space.integration
        return {"_domain": self._domain, "_built": {}, "_received": rules}
