"""The named numbers of an equation. Each may be a formula in the others and in a scheme's sizes."""

import math
from collections.abc import Mapping
from typing import Any

from spde_core.equation.linear.operator import MODE_VARIABLES
from spde_core.errors import InputError
from spde_core.formulas.expression import Expression, number
from spde_core.formulas.parsing import ALIASES, FollowsTheScheme
from spde_core.formulas.spelling import plain_text, words
from spde_core.formulas.trees import CONSTANTS, FUNCTIONS, INTEGRAL, SPECIAL_FUNCTIONS

# Names that were free for parameters before they were functions stay free.
RESERVED_NAMES = frozenset(
    {"t", "u", "x", "y", "z", "j", "n", "q", "J", "L", "norm", INTEGRAL}
).union(MODE_VARIABLES, CONSTANTS, FUNCTIONS, ALIASES) - {"where", "heaviside", *SPECIAL_FUNCTIONS}


NamedCounts = tuple[tuple[str, int], ...]
"""Some of a scheme's counts J and L and of its most steps n on any level, each with its name."""
_STAND_INS = {"J": 67.3, "L": 61.7, "n": 131.9}
"""The sizes of an equation that has no scheme yet. No ordinary formula is 0 or infinite there."""


def counts_in_words(sizes: NamedCounts) -> str:
    return ", ".join(f"{name} = {count:,}" for name, count in sizes)


class AtSizes(dict[str, Any]):
    """The `parameters` as they were given, with the sizes at which to evaluate them."""

    sizes: NamedCounts

    @classmethod
    def of(cls, given: Mapping[str, Any], sizes: NamedCounts) -> "AtSizes":
        parameters = cls(given)
        parameters.sizes = sizes
        return parameters


class NamedNumbers:
    """The values of `parameters`. T is the end time, unless a parameter has that name."""

    def __init__(self, given: Mapping[str, Any], end_time: object) -> None:
        self.sizes = given.sizes if isinstance(given, AtSizes) else None
        """The sizes of the scheme that the values are for, if there is one."""
        self._sources = {_checked_name(name): source for name, source in given.items()}
        self._keys = {plain_text(str(name)): f"parameters.{name}" for name in given}
        if "T" not in self._sources:
            self._sources["T"], self._keys["T"] = end_time, "end_time"
        self.values: dict[str, float] = {}
        self.following: dict[str, str] = {}
        """The formula of each parameter that depends on J, L or n, perhaps through others."""
        for name in self._sources:
            self._evaluate(name, ())

    def _evaluate(self, name: str, waiting: tuple[str, ...]) -> None:
        if name in self.values:
            return
        key, source = self._keys[name], self._sources[name]
        if name in waiting:
            circle = " → ".join([*waiting[waiting.index(name) :], name])
            cause = f"it is defined in a circle, {circle}."
            raise InputError(key, f"{cause} Give a number there.", code="circular")
        used = words(source) if isinstance(source, str) else set()
        for other in sorted(used & self._sources.keys()):
            # A parameter named gamma may call the function of that name.
            if other != name or other not in FUNCTIONS:
                self._evaluate(other, (*waiting, name))
        if used.isdisjoint([*_STAND_INS, *self.following]):
            self.values[name] = number(key, source, self.values)
            return
        if key == "end_time":
            raise cannot_follow(key, min(used & {*_STAND_INS, *self.following}), _SHARED_TIMES)
        sizes = _STAND_INS | {size: float(count) for size, count in self.sizes or ()}
        value = float(Expression(key, source, list(sizes), self.values)(sizes))
        if not math.isfinite(value):
            message = f"'{source}' is not finite. Define it for every scheme."
            raise InputError(key, message, code="not-finite")
        self.values[name], self.following[name] = value + 0.0, source

    @property
    def for_other_formulas(self) -> dict[str, float]:
        """The values for formulas outside the equation. Without a scheme, some are mere marks."""
        marked = {} if self.sizes else dict.fromkeys(self.following, FollowsTheScheme())
        return self.values | marked

    def sizes_used(self, J: int, L: int, n: int) -> NamedCounts:
        """Return those of a scheme's sizes on which any parameter depends."""
        used = words_in(self.following)
        return tuple(
            (name, count) for name, count in (("J", J), ("L", L), ("n", n)) if name in used
        )

    def followers_in(self, source: object) -> list[str]:
        """List the parameters in a key's formulas that depend on J, L or n."""
        return sorted(self.following.keys() & words_in(source)) if self.following else []


_SHARED_TIMES = "the time grids are laid out before J, L and n are known"
FIXED_KEYS = {
    "end_time": _SHARED_TIMES,
    **dict.fromkeys(("length", "eigenvalues"), "schemes that are compared share one domain"),
    "boundary": "schemes that are compared share the function that carries the boundary's data",
    **dict.fromkeys(("kernel", "correlation"), "schemes that are compared share the noise's modes"),
    "initial_covariance": "schemes that are compared share their random initial value",
}
"""The keys that cannot follow a scheme, each with the reason."""


def cannot_follow(key: str, name: str, reason: str) -> InputError:
    return InputError(
        key,
        f"it cannot use {name}, which differs from scheme to scheme, since {reason}. Use a number.",
        code="follows-the-scheme",
    )


def words_in(data: object) -> set[str]:
    """Return the names in all the formulas of some nested lists and dictionaries."""
    if isinstance(data, Mapping):
        data = list(data.values())
    if isinstance(data, list | tuple):
        return set().union(*map(words_in, data))
    return set(words(data)) if isinstance(data, str) else set()


def _checked_name(given: object) -> str:
    name = plain_text(str(given))
    if name in RESERVED_NAMES or not name.isidentifier():
        raise InputError(
            "parameters",
            f"'{given}' is taken or is not a name. Choose one such as sigma.",
            code="bad-name",
        )
    return name
