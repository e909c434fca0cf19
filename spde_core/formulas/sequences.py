"""One value per mode, from a list or a formula."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any, TypeGuard

import numpy as np

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.formulas.expression import Expression, Parameters, number
from spde_core.formulas.trees import Call, evaluate, times
from spde_core.formulas.wide_range import evaluate_widely

_GUARD_ADVICE = "Change the formula, or leave that mode out with a guard, as in (k > 0)*k**-2."


def is_list(source: object) -> TypeGuard[Sequence[Any]]:
    return isinstance(source, list | tuple | range) or np.ndim(source) > 0  # type: ignore[arg-type]


class ModeSequence:
    """One value per mode: a list, or a formula in variables such as the index `l`."""

    def __init__(
        self, key: str, source: object, variables: Sequence[str], parameters: Parameters
    ) -> None:
        self.key = key
        self._values: Expression | list[float]
        if is_list(source):
            self._values = [number(key, entry, parameters) for entry in source]
        else:
            self._values = Expression(key, source, variables, parameters)

    @property
    def length(self) -> int | None:
        """The length of a list, or None for a formula, which never ends."""
        return len(self._values) if isinstance(self._values, list) else None

    def values(self, indices: Array, variable: Callable[[str], Array]) -> Array:
        """Return the values at these indices l. A list goes on with zeros.

        `variable` gives any of a formula's variables at the same modes, by its name.
        """
        if isinstance(self._values, list):
            return np.append(self._values, 0.0).take(indices.astype(np.intp) - 1, mode="clip")
        variables = {name: variable(name) for name in self._values.names}
        values = np.broadcast_to(self.at(variables), len(indices)).copy()
        self.require(np.isfinite(values), values, "is not finite", _GUARD_ADVICE, indices)
        return values

    def at(self, variables: Mapping[str, Array]) -> Array:
        """Evaluate the formula, even where one of its parts overflows."""
        assert isinstance(self._values, Expression)
        values = self._values(variables)
        try:
            with np.errstate(all="ignore", over="raise"):
                evaluate(self._values.tree, variables)
        except FloatingPointError:
            is_lost = (values == 0) | ~np.isfinite(values)
            return np.where(is_lost, evaluate_widely(self._values.tree, variables), values)
        return values

    def require(self, valid: Any, values: Array, cause: str, remedy: str, indices: Array) -> None:
        """Refuse the first of the values that is not `valid`, and name its index l."""
        if not valid.all():
            place = np.argmin(valid)
            subject = f"the value {values[place]:g} at l = {int(indices[place])}"
            raise InputError(self.key, f"{subject} {cause}. {remedy}", code="bad-term")

    def require_length(self, count: int, name: str) -> None:
        """Refuse a list that has fewer values than the size with this `name` needs."""
        if self.length is not None and self.length < count:
            raise InputError(
                self.key,
                f"the list has {self.length} values, but {name} = {count}. "
                f"Give at least {count} values, or a formula.",
                code="too-short",
            )

    def roots(self, share: float) -> "ModeSequence":
        """Return the sequence √(share·value)."""
        roots, values = copy(self), self._values
        if isinstance(values, list):
            roots._values = [math.sqrt(share * value) for value in values]
        else:
            roots._values = values.with_tree(Call("sqrt", (times(share, values.tree),)))
        return roots

    def identity(self) -> object:
        return self._values if isinstance(self._values, list) else self._values.identity()
