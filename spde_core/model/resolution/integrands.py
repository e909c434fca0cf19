"""The functions that a scheme integrates in space, and how far two rules differ on them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from spde_core.arrays import Array
from spde_core.model.functions import Points
from spde_core.model.quadrature import Quadrature

AtNodes = Callable[[Points, float, Array], Array]
"""(points, t, u) to values (node, path)."""

ACCURACY = 1e-4
"""The documented relative error of an integral in space."""


@dataclass(frozen=True)
class Trial:
    """P_J (function(t, x, u)·w), where u and w are given by their coefficients (mode, column)."""

    function: AtNodes
    time: float
    state: Array
    factor: Array | None = None
    """None for w = 1."""
    slopes: frozenset[str] = frozenset()

    def on(self, nodes: Quadrature) -> tuple[Array, float]:
        """The coefficients, and a size below which they are only cancellation or rounding."""
        u, points = (
            nodes.solution.synthesise(self.state),
            nodes.points_with(self.slopes, self.state),
        )
        w: Array | float = 1.0
        if self.factor is not None:
            w = nodes.levels(np.arange(len(self.factor))).synthesise(self.factor)
        with np.errstate(all="ignore"):
            values = np.broadcast_to(self.function(points, self.time, u) * w, u.shape)
            values = np.where(np.isfinite(values), values, 0.0)
            sizes = nodes.weights @ (1e-4 * abs(values) + 1e-10 * abs(u * w))
            floor = np.linalg.norm(sizes) / math.sqrt(nodes.weights.sum())
            return nodes.solution.analyse(values), float(floor)


def relative_difference(
    trials: Iterable[Trial], nodes: Quadrature, finer: Quadrature, mode_weights: Array
) -> float:
    """Over all the trials together; the largest for any row of weights (norm, mode)."""
    differences, sizes = np.zeros((2, len(mode_weights)))
    with np.errstate(all="ignore"):
        for trial in trials:
            (ours, _), (better, floor) = trial.on(nodes), trial.on(finer)
            differences += mode_weights @ ((ours - better) ** 2).sum(axis=1)
            sizes += mode_weights @ (better**2).sum(axis=1) + mode_weights.mean(axis=1) * floor**2
        return float(np.nan_to_num(np.sqrt(differences / sizes), posinf=1).max())


def random_signs(rows: int, columns: int, seed: int) -> Array:
    """The mean of |Mw|² over such columns w is the squared Frobenius norm of M."""
    return np.random.default_rng(seed).choice([-1.0, 1.0], size=(rows, columns))
