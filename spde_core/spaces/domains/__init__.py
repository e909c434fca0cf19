"""The registered domains. tests/spaces/test_domains.py runs its whole suite on each entry."""

from collections.abc import Callable
from functools import partial
from typing import Any

from spde_core.errors import InputError, suggestion
from spde_core.spaces.domains.base import SpatialDomain
from spde_core.spaces.domains.box import Box
from spde_core.spaces.domains.interval import Interval
from spde_core.spaces.domains.sides import BOUNDARIES
from spde_core.spaces.domains.sphere import Sphere

# Keyed by (domain, boundary); a domain's first entry is its default. Each takes the length.
DOMAINS: dict[tuple[str, str | None], Callable[[Any], SpatialDomain]] = {
    **{("interval", boundary): partial(Interval, boundary) for boundary in BOUNDARIES},
    **{("square", boundary): partial(Box, 2, boundary) for boundary in BOUNDARIES},
    **{("cube", boundary): partial(Box, 3, boundary) for boundary in BOUNDARIES},
    ("sphere", None): Sphere,
}


_NUMBER_OF_SIDES = {"interval": 1, "square": 2, "cube": 3}
_ALIASES = {"rectangle": "square", "box": "cube"}


def make_domain(name: str | None, lengths: list[float]) -> SpatialDomain:
    """Return the domain of these keys, with its default boundary. One length serves every side.

    Without a name, the number of lengths chooses the domain.
    """
    by_sides = {count: known for known, count in _NUMBER_OF_SIDES.items()}
    if len(lengths) not in by_sides:
        raise InputError(
            "length",
            f"it has {len(lengths)} values. Give one, or one per side.",
            code="wrong-length",
        )
    typed = by_sides[len(lengths)] if name is None else str(name).strip().lower()
    name = _ALIASES.get(typed, typed)
    boundaries = [kind for known, kind in DOMAINS if known == name]
    if not boundaries:
        hint = suggestion(name, [*(known for known, _ in DOMAINS), *_ALIASES, "disc", "l-shape"])
        raise InputError("domain", f"'{name}' is unknown. {hint}", code="unknown")
    if len(lengths) not in (1, _NUMBER_OF_SIDES.get(name)):
        remedy = (
            f"Give one, or {_NUMBER_OF_SIDES[name]}." if name in ("square", "cube") else "Give one."
        )
        raise InputError(
            "length", f"{len(lengths)} values do not fit the {typed}. {remedy}", code="wrong-length"
        )
    return DOMAINS[name, boundaries[0]](lengths if len(lengths) > 1 else lengths[0])
