"""A size is a number of modes: the first so many of a domain, or so many per side of a box."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from spde_core import limits
from spde_core.arrays import Indices
from spde_core.errors import InputError
from spde_core.formulas.expression import number
from spde_core.formulas.sequences import is_list

# Not within a name. 0x4 has a side of 0, although Python would read it as hexadecimal.
_NUMBERS_WITH_X = re.compile(r"(?<![\w.])\d+([xX]\d*)+(?![\w.])")


class PerSide(int):
    """The products of the first modes of each side. As a number it is how many those are."""

    sides: tuple[int, ...]
    skips: tuple[bool, ...]
    """For each side, whether its last mode gives way to the next, as on an even periodic grid."""

    def __new__(cls, sides: Sequence[int], skips: Sequence[bool] = ()) -> Self:
        size = super().__new__(cls, math.prod(sides))
        size.sides, size.skips = tuple(sides), tuple(skips or [False] * len(sides))
        return size

    def __reduce__(self) -> tuple[Any, ...]:
        return PerSide, (self.sides, self.skips)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, PerSide):
            return (self.sides, self.skips) == (other.sides, other.skips)
        return int(self) == other

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = int.__hash__

    def __repr__(self) -> str:
        return "x".join(map(str, self.sides)) + "x" * (len(self.sides) == 1)

    def __format__(self, _: str) -> str:
        return repr(self)

    @property
    def last_indices(self) -> Indices:
        return np.add(self.sides, self.skips, dtype=np.intp) - 1


class Refined(int):
    """A mesh that is refined uniformly. As a number it is how many pieces each edge is cut into."""

    @classmethod
    def times(cls, given: float, origin: str = "") -> Self:
        return cls(2 ** limits.count("refinements", given, limits.REFINEMENTS, 0, origin))

    @property
    def refinements(self) -> int:
        return self.bit_length() - 1


def side_formulas(text: str) -> list[str] | None:
    """Those of "128x256", or of "1024x" for an interval. None if the text has no sides."""
    spaced = _NUMBERS_WITH_X.sub(lambda found: found[0].lower().replace("x", " x "), text)
    parts = [part.strip() for part in re.split(r"\bx\b", spaced)]
    if len(parts) == 1 or not parts[0]:
        return None
    return parts[:1] if parts[1:] == [""] else parts


def checked_size(key: str, given: Any, limit: int = limits.MODES, origin: str = "") -> int:
    """From a number, from one for each side, or from text such as "128x256"."""
    if isinstance(given, PerSide | Refined):
        return given
    if isinstance(given, str) and (formulas := side_formulas(given)):
        given = [number(key, text) for text in formulas]
    if not is_list(given):
        return limits.count(key, given, limit, origin=origin)
    if not 1 <= len(given) <= 3:
        raise InputError(key, f"it has {len(given)} sides. Give one number, or one per side.")
    size = PerSide([limits.count(key, side, limit, origin=origin) for side in given])
    if size > limit:
        subject = f"{origin} gives {size}, which" if origin else str(size)
        problem = f"{subject} makes {int(size):,} modes, past the limit of {limit:,}."
        raise InputError(key, f"{problem} Use fewer.")
    return size


def side_by_side(function: Callable[..., int], *sizes: int) -> int:
    """The function of each side's numbers if all sizes have sides, and otherwise of the sizes."""
    sides = [size.sides for size in sizes if isinstance(size, PerSide)]
    return (
        PerSide([*map(function, *sides)])
        if len(sides) == len(sizes)
        else function(*map(int, sizes))
    )


def as_given(size: int) -> int | tuple[int, ...]:
    """Plain data."""
    return size.sides if isinstance(size, PerSide) else size


def size_in_words(J: int) -> str:
    return f"refinements = {J.refinements}" if isinstance(J, Refined) else f"J = {J:,}"
