"""Where a functional switches. A side that no path reaches is missing from the sample's mean."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.values import state_inputs
from spde_core.formulas.trees import COMPARISONS, Call, Tree, as_text, evaluate, names_in, subtrees

_MOST_SWITCHES = 26
"""Two bits for each fit a float."""
_TRUE, _FALSE = 1, 2


class Switch(NamedTuple):
    condition: Call
    flipped: Tree | None
    """The whole formula with this switch the other way. None where that is only a kink."""

    @property
    def text(self) -> str:
        return as_text(self.condition)


def switches_in(tree: Tree) -> list[Switch]:
    found = []
    for part in dict.fromkeys(subtrees(tree)):
        if not isinstance(part, Call) or not (state_inputs(part) or "norm" in names_in(part)):
            continue
        if part.name in ("min", "max"):
            found.append(Switch(Call("Gt", part.arguments), None))
        elif part.name in (*COMPARISONS, "heaviside", "sign"):
            condition = part if part.name in COMPARISONS else Call("Gt", (part.arguments[0], 0.0))
            other_way = Call("Sub", (float(part.name != "sign"), part))
            found.append(Switch(condition, _replaced(tree, part, other_way)))
    return found[:_MOST_SWITCHES]


def outcomes(switches: list[Switch], values: Mapping[str, Any], paths: int) -> Array:
    """Per path, two bits for each switch: whether it was true anywhere, and whether false."""
    packed = np.zeros(paths)
    for index, switch in enumerate(switches):
        results = np.atleast_2d(evaluate(switch.condition, values))
        sides = _TRUE * (results == 1).any(axis=0) + _FALSE * (results == 0).any(axis=0)
        packed += 4.0**index * sides
    return packed


def differ(first: Array, second: Array, index: int) -> bool:
    """Whether one switch has other outcomes in the two, on any path."""
    return bool((_sides(first, index) != _sides(second, index)).any())


def one_sided_notes(switches: list[Switch], packed: Array) -> list[str]:
    notes = []
    for index, switch in enumerate(switches):
        if (sides := np.bitwise_or.reduce(_sides(packed, index))) in (_TRUE, _FALSE):
            notes.append(
                f"The comparison `{switch.text}` came out the same on every path: it was "
                f"{'true' if sides == _TRUE else 'false'} on all {len(packed):,}. The estimate "
                "leaves out what the other outcome would add."
            )
    return notes


def _sides(packed: Array, index: int) -> Any:
    return (packed.astype(np.int64) >> 2 * index) & 3


def _replaced(tree: Tree, part: Call, other: Tree) -> Tree:
    if tree == part or not isinstance(tree, Call):
        return other if tree == part else tree
    return tree._replace(arguments=tuple(_replaced(item, part, other) for item in tree.arguments))
