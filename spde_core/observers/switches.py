"""Where a functional switches. A side that no path reaches is missing from the sample's mean."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.values import state_inputs
from spde_core.formulas.trees import (
    COMPARISONS,
    INTEGRAL,
    Call,
    Tree,
    as_text,
    evaluate,
    names_in,
    subtrees,
)
from spde_core.notes import Note

_MOST_SWITCHES = 26
"""A float holds two bits for each of so many switches."""
_TRUE, _FALSE = 1, 2
_JUMPS = (*COMPARISONS, "heaviside", "sign")
_MOST_COMBINED = 10


class Switch(NamedTuple):
    """A comparison in a functional, whose outcome depends on the state."""

    condition: Call
    flipped: Tree | None
    """The whole formula with this switch the other way. None where that is only a kink."""

    @property
    def text(self) -> str:
        return as_text(self.condition)


def switches_in(tree: Tree) -> list[Switch]:
    switches = []
    for part in dict.fromkeys(subtrees(tree)):
        if not isinstance(part, Call) or not _follows_the_state(part):
            continue
        if part.name in ("min", "max"):
            switches.append(Switch(Call("Gt", part.arguments), None))
        elif part.name in _JUMPS:
            condition = part if part.name in COMPARISONS else Call("Gt", (part.arguments[0], 0.0))
            other_way = Call("Sub", (float(part.name != "sign"), part))
            switches.append(Switch(condition, _replaced(tree, part, other_way)))
    return switches[:_MOST_SWITCHES]


def outcomes(switches: list[Switch], values: Mapping[str, Any], paths: int) -> Array:
    """Pack two bits per path for each switch: whether it was true anywhere, and whether false."""
    packed = np.zeros(paths)
    for index, switch in enumerate(switches):
        results = np.atleast_2d(evaluate(switch.condition, values))
        sides = _TRUE * (results == 1).any(axis=0) + _FALSE * (results == 0).any(axis=0)
        packed += 4.0**index * sides
    return packed


def possible_values(tree: Tree, values: Mapping[str, Any], weights: Array | None) -> Array | None:
    """Return what a formula can be if it takes the state only through comparisons, or else None.

    `values` has its other variables, and `weights` those of its integrals. An integral may also lie
    anywhere between its least and its largest value, which are the two that count here.
    """
    tree, count = _with_free_switches(tree)
    integrals = sum(isinstance(part, Call) and part.name == INTEGRAL for part in subtrees(tree))
    if _follows_the_state(tree) or count + integrals > _MOST_COMBINED:
        return None
    bits = iter(np.indices([2] * (count + integrals), dtype=float).reshape(count + integrals, -1))
    free: dict[str, Any] = {f"switch {index}": next(bits) for index in range(count)}

    def integral(inner: Any) -> Array:
        assert weights is not None
        inner = inner + np.zeros((len(weights), 1))
        least, most = weights @ inner.min(axis=1), weights @ inner.max(axis=1)
        return np.asarray(np.where(next(bits), most, least))

    with np.errstate(all="ignore"):
        possible = np.unique(evaluate(tree, {**values, **free, INTEGRAL: integral}))
    return possible if np.isfinite(possible).all() else None


def _with_free_switches(tree: Tree) -> tuple[Tree, int]:
    """Put a numbered variable that is 0 or 1 for each comparison, and say how many there are."""
    numbers: dict[Tree, int] = {}

    def freed(part: Tree) -> Tree:
        if not isinstance(part, Call):
            return part
        if part.name in _JUMPS and _follows_the_state(part):
            bit = f"switch {numbers.setdefault(part, len(numbers))}"
            return Call("Sub", (Call("Mult", (2.0, bit)), 1.0)) if part.name == "sign" else bit
        return part._replace(arguments=tuple(map(freed, part.arguments)))

    return freed(tree), len(numbers)


def _follows_the_state(tree: Tree) -> bool:
    return bool(state_inputs(tree)) or "norm" in names_in(tree)


def differ(first: Array, second: Array, index: int) -> bool:
    """Tell whether one switch differs between two arrays of packed outcomes, on any path."""
    return bool((_sides(first, index) != _sides(second, index)).any())


def one_sided_notes(switches: list[Switch], packed: Array) -> list[Note]:
    """Return a note for each comparison that came out the same on every path."""
    notes = []
    for index, switch in enumerate(switches):
        if (sides := np.bitwise_or.reduce(_sides(packed, index))) in (_TRUE, _FALSE):
            text = (
                f"The comparison `{switch.text}` came out the same on every path: it was "
                f"{'true' if sides == _TRUE else 'false'} on all {len(packed):,}. The estimate "
                "leaves out what the other outcome would add."
            )
            notes.append(Note("one-sided-comparison", text))
    return notes


def _sides(packed: Array, index: int) -> Any:
    return (packed.astype(np.int64) >> 2 * index) & 3


def _replaced(tree: Tree, part: Call, other: Tree) -> Tree:
    if tree == part or not isinstance(tree, Call):
        return other if tree == part else tree
    return tree._replace(arguments=tuple(_replaced(item, part, other) for item in tree.arguments))
