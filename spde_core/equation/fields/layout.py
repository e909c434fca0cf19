"""How fields lie in a state. Each has a real *component*, or two if it is complex.

A state (row, path) has all rows of one component and then those of the next, and so have the
values at the nodes. Users see the fields along an axis of their own, and complex numbers.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from keyword import iskeyword
from numbers import Number
from typing import Any, cast

import numpy as np

from spde_core import limits
from spde_core.arrays import Array, MaybeComplex
from spde_core.equation.functions import checked_values
from spde_core.errors import InputError
from spde_core.formulas.sequences import is_list
from spde_core.formulas.spelling import plain_text, words
from spde_core.formulas.trees import IMAGINARY_UNIT


@dataclass(frozen=True)
class Fields:
    """The unknowns of an equation."""

    names: tuple[str, ...] = ("u",)
    is_complex: bool = False
    are_named: bool = False
    """True if the user has listed the fields, and so sees an axis of fields."""

    @property
    def parts(self) -> int:
        """The number of real components of each field."""
        return 2 if self.is_complex else 1

    @property
    def components(self) -> int:
        return len(self.names) * self.parts

    def label(self, component: int) -> str:
        field, part = divmod(component, self.parts)
        if not self.is_complex:
            return self.names[field]
        return f"{('Re', 'Im')[part]} {self.names[field]}"

    def each(self, key: str, source: Any, otherwise: object = 0) -> list[tuple[str, Any]]:
        """Return the key and the value for each field from a mapping. One number serves all."""
        if not isinstance(source, Mapping):
            is_number = isinstance(source, Number) or (
                isinstance(source, str) and not words(source)
            )
            if len(self.names) > 1 and not is_number:
                example = ", ".join(f"{name}: ..." for name in self.names)
                cause = f"there are {len(self.names)} fields."
                raise InputError(
                    key, f"{cause} Give it by field, as in {{{example}}}.", code="needs-fields"
                )
            return [(key, source)] * len(self.names)
        given = {plain_text(str(name)): value for name, value in source.items()}
        for name in sorted(given.keys() - set(self.names)):
            advice = f"The fields are {', '.join(self.names)}. Add it to `fields`, or correct it."
            raise InputError(key, f"'{name}' is not a field. {advice}", code="unknown-field")
        return [(f"{key}.{name}", given.get(name, otherwise)) for name in self.names]

    def by_field(self, stacked: Array) -> MaybeComplex:
        """Return a state, or its values at the nodes, as (field, row, path)."""
        parts = stacked.reshape(len(self.names), self.parts, -1, stacked.shape[1])
        return parts[:, 0] + 1j * parts[:, 1] if self.is_complex else parts[:, 0]

    def shown(self, stacked: Array) -> MaybeComplex:
        """Return a state as users see it: (path, field, row), or (path, row) without `fields`."""
        if not (self.are_named or self.is_complex):
            return stacked.T
        values = self.by_field(stacked).transpose(2, 0, 1)
        return values if self.are_named else values[:, 0]

    def stacked(
        self,
        key: str,
        shown: object,
        paths: int,
        rows: int,
        axis: str,
        source: str = "the callable",
    ) -> Array:
        """Check a user's array and undo `shown`, perhaps with no copy. `axis` names the rows."""
        shape = (paths, len(self.names), rows) if self.are_named else (paths, rows)
        axes = f"(path, field, {axis})" if self.are_named else f"(path, {axis})"
        values = checked_values(key, shown, shape, axes, self.is_complex, source)
        if not (self.are_named or self.is_complex):
            return np.ascontiguousarray(values.T)
        by_field = values.reshape(paths, len(self.names), rows).transpose(1, 2, 0)
        if self.is_complex:
            by_field = np.stack([by_field.real, by_field.imag], axis=1)
        return np.ascontiguousarray(by_field.reshape(-1, paths))


def checked_names(source: object, taken: Collection[str]) -> tuple[str, ...]:
    listed = source if is_list(source) else re.split(r"[\s,]+", str(source).strip())
    names = tuple(plain_text(str(name)) for name in listed)
    if not names or isinstance(source, Mapping):
        raise InputError("fields", "give a list of names, such as [u, v].", code="wrong-type")
    for place, name in enumerate(names):
        if name in taken or not name.isidentifier() or iskeyword(name) or name in names[:place]:
            cause = f"'{name}' is taken, or is not a name."
            raise InputError("fields", f"{cause} Choose one such as v, w or rho.", code="bad-name")
        if re.search(r"_[txyz]+$", name):
            cause = f"'{name}' would read as a derivative."
            raise InputError(
                "fields", f"{cause} Choose a name such as v, w or rho.", code="reads-as-derivative"
            )
    if len(names) > limits.FIELDS:
        raise InputError(
            "fields", f"there are over {limits.FIELDS}, which is the limit. Use fewer."
        )
    return names


def has_imaginary_unit(source: object, parameters: Collection[str]) -> bool:
    """Tell whether `i` or a complex number occurs anywhere in a formula, a list or a mapping."""
    if isinstance(source, Mapping) or (is_list(source) and not isinstance(source, np.ndarray)):
        items = source.values() if isinstance(source, Mapping) else source
        return any(has_imaginary_unit(item, parameters) for item in items)
    if not isinstance(source, str):
        return bool(np.iscomplexobj(cast(Any, source)))
    has_literal = re.search(r"(?<![\w.])[\d.][\d._]*([eE][-+]?\d+)?[jJ]\b", source)
    return IMAGINARY_UNIT not in parameters and bool(has_literal or IMAGINARY_UNIT in words(source))
