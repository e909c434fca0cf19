"""Formulas as data: their values on arrays, and how they depend on a variable."""

import unicodedata
from collections.abc import Collection, Mapping
from copy import copy
from numbers import Real
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.errors import InputError
from spde_core.formulas.parsing import Parser
from spde_core.formulas.trees import IMAGINARY_UNIT, Tree, degree, evaluate, names_in

Parameters = Mapping[str, float]


class Expression:
    """A formula in `variables`, with named parameters replaced by their values."""

    def __init__(
        self,
        key: str,
        source: Any,
        variables: Collection[str] = (),
        parameters: Parameters | None = None,
    ) -> None:
        if getattr(source, "ndim", None) == 0:
            source = source.item()
        if isinstance(source, complex | np.complexfloating) and IMAGINARY_UNIT in variables:
            source = str(source)
        if isinstance(source, bool) or not isinstance(source, str | Real):
            raise InputError(key, f"{source!r} is not allowed here. Give a number or a formula.")
        self.text = source if isinstance(source, str) else repr(float(source))
        written, self.tree = Parser(key, variables, parameters or {}).parse(self.text)
        self.names = names_in(self.tree)
        self.written_names = names_in(written)
        """The variables as written, with those that a factor of 0 has switched off."""

    def __call__(self, values: Mapping[str, Any]) -> Array:
        """Evaluate the formula. The result is broadcast only over the variables that occur."""
        with np.errstate(all="ignore"):
            result = np.asarray(evaluate(self.tree, values))
        return result if result.dtype.kind == "c" else result.astype(float, copy=False)

    def with_tree(self, tree: Tree) -> "Expression":
        """Return a formula that is derived from this one, and keeps its text for messages."""
        other = copy(self)
        other.tree, other.names = tree, names_in(tree)
        return other

    def is_affine_in(self, variable: str) -> bool:
        return degree(self.tree, variable) <= 1

    def identity(self) -> object:
        """Return plain data that is equal for formulas that give the same numbers from a seed."""
        return [self.tree, sorted(self.written_names)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and (self.text, self.tree) == (other.text, other.tree)

    def __hash__(self) -> int:
        return hash((self.text, self.tree))

    def __repr__(self) -> str:
        return repr(self.text)


def number(key: str, source: object, parameters: Parameters | None = None) -> float:
    """Read a finite number, given as such or as a formula without variables."""
    return float(Expression(key, source, (), parameters)({})) + 0.0  # which turns −0 into 0


def truth(key: str, source: object) -> bool:
    """Read true or false, in any of the spellings that YAML has."""
    words = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
    if (word := str(source).strip().lower()) not in words:
        raise InputError(key, f"{source!r} is not allowed. Give true or false.")
    return words[word]


def choice(key: str, source: object, known: Collection[str]) -> str:
    """Read one of the known words, whatever its case and accents."""
    plain = unicodedata.normalize("NFKD", str(source)).encode("ascii", "ignore").decode()
    if (word := plain.strip().lower()) not in known:
        *others, last = known
        raise InputError(
            key, f"{source!r} is unknown. Use {', '.join(others)} or {last}.", code="unknown"
        )
    return word
