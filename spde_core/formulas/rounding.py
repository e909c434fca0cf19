"""How far rounding can move the value of a formula, by a running error analysis."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from spde_core.formulas.derivatives import partial_derivatives
from spde_core.formulas.trees import OPERATIONS, Call, Tree, evaluate


def rounding_scale(tree: Tree, values: Mapping[str, Any], scale_of: Callable[[str], Any]) -> Any:
    """Return the size s for which the formula's rounding error is about s times the machine's ε.

    It is far above the value where terms cancel, as in 1 − exp(u) at a small u. `scale_of` gives
    that size for a variable.
    """

    def with_scale(part: Tree) -> tuple[Any, Any]:
        if isinstance(part, str):
            return values[part], scale_of(part)
        if not isinstance(part, Call):
            return part, 0.0
        arguments, scales = zip(*map(with_scale, part.arguments), strict=True)
        value = OPERATIONS[part.name](*arguments)
        if part.name == "where":
            return value, np.where(arguments[0], *scales[1:])
        scale, operands = _modulus_if_finite(value), dict(zip("ab", arguments, strict=False))
        for partial, inherited in zip(partial_derivatives(part.name), scales, strict=False):
            scale = scale + _modulus_if_finite(evaluate(partial, operands) * inherited)
        return value, scale

    with np.errstate(all="ignore"):
        return with_scale(tree)[1]


def _modulus_if_finite(values: Any) -> Any:
    return np.where(np.isfinite(values), abs(values), 0.0)
