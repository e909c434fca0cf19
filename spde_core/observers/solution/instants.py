"""The times at which a known solution is taken, with the values of its Brownian motions there."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.equation import Equation
from spde_core.formulas.simplification import simplified
from spde_core.formulas.trees import Call, Tree, evaluate, names_in, substituted
from spde_core.spaces.nodes import Quadrature

Instant = dict[str, Any]
"""The values of `t` and of the motions, as numbers or as arrays whose last axis is the path."""

_TRIALS = ((0.0, 0.0), (0.37, -0.8), (1.0, 0.6), (0.13, 1.3), (0.71, 0.2), (0.89, -1.5))
"""Some times as shares of the end time, each with the motions in standard deviations."""
_SURVEYED = 3
"""A rule follows the features at so many trials. The others show if it misses one that moves."""


def at_nodes(tree: Tree, nodes: Quadrature, instant: Instant) -> Array:
    """Evaluate a formula as (node, path), with one column if the paths do not differ."""
    rest, steady = nodes.derived((at_nodes, tree), partial(_with_steady_parts, tree, nodes))
    with np.errstate(all="ignore"):
        values = np.asarray(evaluate(rest, steady | instant), dtype=float)
    return np.broadcast_to(values, (nodes.count, values.shape[-1] if values.ndim else 1))


def _with_steady_parts(tree: Tree, nodes: Quadrature) -> tuple[Tree, dict[str, Any]]:
    """Evaluate the parts in the coordinates alone, and put names for them in the formula."""
    steady: dict[str, Any] = {}

    def replaced(part: Tree) -> Tree:
        if names_in(part) and names_in(part) <= nodes.points.keys():
            name = f"the steady part {len(steady)}"
            with np.errstate(all="ignore"):
                steady[name] = evaluate(part, nodes.points)
            return name
        if isinstance(part, Call):
            return part._replace(arguments=tuple(map(replaced, part.arguments)))
        return part

    return replaced(tree), steady


def trial_instant(equation: Equation) -> Instant:
    """Return a few typical instants as if they were paths, on which quadratures are tried."""
    assert equation.solution is not None
    shares, deviations = np.array(_TRIALS).T
    times = shares * equation.end_time
    instant: Instant = {"t": times}
    for place, motion in enumerate(equation.solution.motions):
        instant[motion] = (-0.83) ** (place % 5) * deviations * np.sqrt(times)
    return instant


def snapshots(trees: Sequence[Tree], equation: Equation) -> list[Tree]:
    """Return the distinct formulas in space that some formulas are at the first trial instants."""
    trial = trial_instant(equation)
    frozen = (
        simplified(substituted(tree, {name: float(values[i]) for name, values in trial.items()}))
        for tree in trees
        for i in range(_SURVEYED)
    )
    return list(dict.fromkeys(frozen))
