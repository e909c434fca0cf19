"""Where a level puts its nodes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from spde_core import limits
from spde_core.arrays import Array, even_points
from spde_core.errors import InputError, suggestion
from spde_core.model.expression import number

KINDS = ("equidistant", "graded", "jittered")
_KEYS = ("kind", "c_disc", "seed")
_LARGEST_C_DISC = 1e6


@dataclass(frozen=True)
class Grid:
    kind: str = "equidistant"
    c_disc: float = 1.0
    seed: int | None = None

    @property
    def label(self) -> str:
        if self.kind == "equidistant":
            return self.kind
        seed = "" if self.seed is None else f", seed {self.seed}"
        return f"{self.kind}({repr(self.c_disc).removesuffix('.0')}{seed})"

    def as_given(self) -> object:
        """What `make_grid` turns back into this grid."""
        given = {key: value for key, value in vars(self).items() if value is not None}
        return self.kind if self == Grid() else given

    def nodes(self, steps: int, end_time: float = 1.0) -> Array:
        if self.c_disc == 1 or steps == 1:
            return even_points(end_time, steps)
        if self.kind == "graded":
            exponents = np.arange(steps) / (steps - 1)
        else:
            exponents = np.random.default_rng([self.seed or 0, steps]).random(steps)
        ends = np.cumsum(self.c_disc**exponents)
        return np.concatenate([[0.0], end_time * (ends / ends[-1])])


def make_grid(source: object) -> Grid:
    """From "equidistant", or a mapping such as {"kind": "graded", "c_disc": 4}."""
    if isinstance(source, Grid):
        return source
    given = dict(source) if isinstance(source, Mapping) else {"kind": source}
    for key in given.keys() - set(_KEYS):
        raise InputError("grid", f"the key '{key}' is unknown. {suggestion(str(key), _KEYS)}")
    kind = str(given.get("kind", "")).strip().lower()
    if kind not in KINDS:
        raise InputError("grid", f"the kind '{kind}' is unknown. {suggestion(kind, KINDS)}")
    if kind != "equidistant" and "c_disc" not in given:
        raise InputError("grid", f"c_disc is missing. Write {{kind: {kind}, c_disc: 4}}, say.")
    c_disc = number("grid.c_disc", given.get("c_disc", 1))
    if kind == "equidistant" and c_disc != 1:
        raise InputError("grid.c_disc", "it is 1 on equidistant grids. Use graded or jittered.")
    if not 1 <= c_disc <= _LARGEST_C_DISC:
        problem = f"{c_disc:g} is out of range."
        raise InputError("grid.c_disc", f"{problem} Give 1 to {_LARGEST_C_DISC:,.0f}.")
    if "seed" not in given:
        return Grid(kind, c_disc)
    if kind != "jittered":
        raise InputError("grid.seed", "only jittered grids are random. Remove the key.")
    return Grid(
        kind, c_disc, limits.count("grid.seed", number("grid.seed", given["seed"]), 2**53, 0)
    )
