"""The sizes J and L: a number of modes, so many per side of a box, or a refinement of a mesh."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spde_core import limits
from spde_core.arrays import Indices
from spde_core.errors import InputError
from spde_core.formulas.expression import number
from spde_core.formulas.sequences import is_list

# The numbers must not be part of a name.
# 0x4 has a side of 0, although Python would read it as hexadecimal.
_NUMBERS_WITH_X = re.compile(r"(?<![\w.])\d+([xX]\d*)+(?![\w.])")


@dataclass(frozen=True, slots=True)
class Size:
    """A size says which modes, grid points or cells a scheme has. Arrays take its `count`.

    `Size(256)` stands for the first 256 modes of a domain. `Size.per_side((128, 2))` stands for the
    products of the first modes of each side, and is another size although its count is the same.
    """

    count: int
    """The number of modes. On a refined mesh it is how many pieces each edge is cut into."""
    sides: tuple[int, ...] = ()
    """The number for each side of a box, if the size is given per side."""
    skips: tuple[bool, ...] = ()
    """For each side, whether its last mode gives way to the next, as on an even periodic grid."""
    refinements: int | None = None
    """How often every edge of a first mesh is halved, if the size is given so."""

    @classmethod
    def per_side(cls, sides: Sequence[int], skips: Sequence[bool] = ()) -> "Size":
        return cls(math.prod(sides), tuple(sides), tuple(skips or [False] * len(sides)))

    @classmethod
    def refined(cls, refinements: float) -> "Size":
        """Return the size of a mesh whose edges are halved that often."""
        times = limits.count("refinements", refinements, limits.REFINEMENTS, least=0)
        return cls(2**times, refinements=times)

    @classmethod
    def with_pieces(cls, pieces: int) -> "Size":
        """Return the size of a refined mesh that has so many pieces in each edge of the first."""
        return cls(pieces, refinements=pieces.bit_length() - 1)

    def __str__(self) -> str:
        return format(self)

    def __format__(self, specification: str) -> str:
        """Write it as a study file does: "256", "128x2", or "1024x" on an interval."""
        if not self.sides:
            return format(self.count, specification)
        return "x".join(map(str, self.sides)) if len(self.sides) > 1 else f"{self.count}x"

    @property
    def key(self) -> str:
        """The key by which a user gives the solution's space this size."""
        return "J" if self.refinements is None else "refinements"

    @property
    def as_typed(self) -> str:
        """The value that a user gives to that key."""
        return f"{self:,}" if self.refinements is None else str(self.refinements)

    @property
    def in_words(self) -> str:
        """The size as a user would state it, such as "J = 128x2" or "refinements = 4"."""
        return f"{self.key} = {self.as_typed}"

    @property
    def plain_data(self) -> int | tuple[int, ...]:
        """The sides or else the count, as identities and tables have them."""
        return self.sides or self.count

    @property
    def last_indices(self) -> Indices:
        """The index, from 0, of the last function of each side."""
        return np.add(self.sides, self.skips, dtype=np.intp) - 1

    def along(self, dimension: int) -> tuple[int, ...]:
        """Return a number for each direction, where one number stands for all of them."""
        return self.sides or (self.count,) * dimension

    def at_most(self, count: int | None) -> "Size":
        """Return this size, or the first `count` modes if it has more. None sets no limit."""
        return self if count is None or self.count <= count else Size(count)

    def contains(self, smaller: "Size") -> bool:
        """Tell whether it is at least as large on every side, or else in its count."""
        return side_by_side(max, self, smaller).count == self.count


def side_by_side(function: Callable[..., int], *sizes: Size) -> Size:
    """Apply a function to each side's numbers if all sizes have sides, and else to the counts."""
    if all(size.sides for size in sizes):
        return Size.per_side([*map(function, *(size.sides for size in sizes))])
    return Size(function(*(size.count for size in sizes)))


def side_formulas(text: str) -> list[str] | None:
    """Split "128x256", or "1024x" for an interval, into sides. Return None if it has no sides."""
    spaced = _NUMBERS_WITH_X.sub(lambda match: match[0].lower().replace("x", " x "), text)
    parts = [part.strip() for part in re.split(r"\bx\b", spaced)]
    if len(parts) == 1 or not parts[0]:
        return None
    return parts[:1] if parts[1:] == [""] else parts


def checked_size(key: str, source: Any, limit: int = limits.MODES, origin: str = "") -> Size:
    """Read a size from a number, from one for each side, or from text such as "128x256"."""
    if isinstance(source, Size):
        if source.sides or source.refinements is not None:
            return source
        source = source.count
    if isinstance(source, str) and (formulas := side_formulas(source)):
        source = [number(key, text) for text in formulas]
    if not is_list(source):
        return Size(limits.count(key, source, limit, origin=origin))
    if not 1 <= len(source) <= 3:
        raise InputError(
            key,
            f"it has {len(source)} sides. Give one number, or one per side.",
            code="wrong-sides",
        )
    size = Size.per_side([limits.count(key, side, limit, origin=origin) for side in source])
    if size.count > limit:
        subject = f"{origin} gives {size}, which" if origin else str(size)
        cause = f"{subject} makes {size.count:,} modes, past the limit of {limit:,}."
        raise InputError(key, f"{cause} Use fewer.", code="past-limit")
    return size
