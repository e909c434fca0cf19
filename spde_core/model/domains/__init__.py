"""The registered domains. tests/core/test_domains.py runs its whole suite on each entry."""

from collections.abc import Callable
from functools import partial

from spde_core.errors import InputError, suggestion
from spde_core.model.domains.base import SpatialDomain
from spde_core.model.domains.box import Box
from spde_core.model.domains.interval import Interval
from spde_core.model.domains.sides import BOUNDARIES
from spde_core.model.domains.sphere import Sphere

# Keyed by (domain, boundary); a domain's first entry is its default. Each takes the length.
DOMAINS: dict[tuple[str, str | None], Callable[[float], SpatialDomain]] = {
    **{("interval", boundary): partial(Interval, boundary) for boundary in BOUNDARIES},
    **{("square", boundary): partial(Box, 2, boundary) for boundary in BOUNDARIES},
    **{("cube", boundary): partial(Box, 3, boundary) for boundary in BOUNDARIES},
    ("sphere", None): Sphere,
}


def make_domain(name: str, boundary: str | None, length: float) -> SpatialDomain:
    name = str(name).strip().lower()
    boundaries = [kind for known, kind in DOMAINS if known == name]
    if not boundaries:
        hint = suggestion(name, [known for known, _ in DOMAINS])
        raise InputError("domain", f"'{name}' is unknown. {hint}")
    chosen = boundaries[0] if boundary is None else str(boundary).strip().lower()
    if chosen not in boundaries:
        if boundaries == [None]:
            raise InputError("boundary", f"the {name} has no boundary. Remove the key.")
        hint = suggestion(str(chosen), map(str, boundaries))
        raise InputError("boundary", f"'{boundary}' is unknown. {hint}")
    return DOMAINS[name, chosen](length)
