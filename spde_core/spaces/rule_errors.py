"""The two ways in which a rule's error is measured, on every kind of space.

`relative_difference` compares it with a finer rule. But two rules that both miss a thin feature
agree with each other, so `missed_mass` compares it with one that follows the formula's features.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from spde_core.arrays import Array
from spde_core.spaces.domains.base import Basis, SpatialDomain
from spde_core.spaces.integrands import AtNodes, Integrand
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.rules import Rules, node_weights

ACCURACY = 1e-4
"""The documented relative error of an integral in space."""
NOTABLE_ERROR = 0.01
"""A missed feature is reported from this relative error on."""
_VALUES_AT_ONCE = 2**14

OnTrial = Callable[[Quadrature], tuple[Array, float]]
"""A map from a rule to some coefficients, and to a floor below which they are only rounding."""


@dataclass(frozen=True)
class Trial:
    """P_J (function(t, x, u)·w), where u and w are given by their coefficients (mode, column)."""

    function: AtNodes
    time: float
    state: Array
    factor: Array | None = None
    """The coefficients of w, or None for w = 1."""
    slopes: frozenset[str] = frozenset()
    """The names among u_x, u_y and u_z that the function takes."""
    modes: Callable[[Quadrature], Basis] = attrgetter("solution")
    """The map from a quadrature to the functions in which w is expanded."""

    def __call__(self, nodes: Quadrature) -> tuple[Array, float]:
        u = nodes.solution.synthesise(self.state)
        points = nodes.points_with(self.slopes, self.state)
        w = np.broadcast_to(1.0, u.shape)
        if self.factor is not None:
            w = self.modes(nodes).synthesise(self.factor)
        # A formula is quicker on chunks that stay in the cache. A callable may need all nodes.
        is_callable = getattr(self.function, "tree", "") is None
        chunk_length = len(u) if is_callable else _VALUES_AT_ONCE // u.shape[1] + 1
        floors = np.zeros(u.shape[1])
        with np.errstate(all="ignore"):
            for first in range(0, len(u), chunk_length):
                chunk = slice(first, first + chunk_length)
                chunk_points = {name: column[chunk] for name, column in points.items()}
                values = self.function(chunk_points, self.time, u[chunk]) * w[chunk]
                values[~np.isfinite(values)] = 0
                negligible = 1e-4 * abs(values) + 1e-10 * abs(u[chunk] * w[chunk])
                floors += np.einsum("n,np->p", nodes.weights[chunk], negligible)  # small for BLAS
                u[chunk] = values  # which saves a second large array
            floor = np.linalg.norm(floors) / math.sqrt(nodes.weights.sum())
            return nodes.solution.analyse(u), float(floor)


def relative_difference(
    trials: Iterable[OnTrial], nodes: Quadrature, finer: Quadrature, mode_weights: Array
) -> float:
    """Compare two rules over all trials together, in the worst of the norms (norm, mode)."""
    differences, scales = np.zeros((2, len(mode_weights)))
    with np.errstate(all="ignore"):
        for trial in trials:
            (tried, _), (better, floor) = trial(nodes), trial(finer)
            differences += mode_weights @ ((tried - better) ** 2).sum(axis=1)
            scales += mode_weights @ (better**2).sum(axis=1) + mode_weights.mean(axis=1) * floor**2
        return float(np.nan_to_num(np.sqrt(differences / scales), posinf=1).max())


def missed_mass(
    integrand: Integrand, domain: SpatialDomain, rules: Rules, resolving_rules: Rules
) -> float:
    """Return the relative error of a rule in the integrals of a function and of its modulus."""
    sampled = _masses(integrand, domain, rules)
    true = _masses(integrand, domain, resolving_rules)
    return float(abs(sampled - true).max() / (true.max() or sampled.max() or 1))


def _masses(integrand: Integrand, domain: SpatialDomain, rules: Rules) -> Array:
    """Integrate a function and its modulus against the lowest mode, where that is known."""
    points, weights = domain.points(rules), node_weights(rules)
    if not domain.needs_a_mesh:
        weights = weights * domain.eigenfunctions(points, np.arange(1))[:, 0]
    values = integrand.sampled(points)
    return np.array([weights @ values, weights @ abs(values)])


def largest_by_key(errors: Iterable[tuple[str, float]]) -> dict[str, float]:
    """Keep the largest of the errors that belong to each key."""
    largest: dict[str, float] = {}
    for key, error in errors:
        largest[key] = max(largest.get(key, 0.0), error)
    return largest


def random_signs(rows: int, columns: int, seed: int) -> Array:
    """Draw columns w for Hutchinson's estimator: the mean of |Mw|² is M's squared norm."""
    return np.random.default_rng(seed).choice([-1.0, 1.0], size=(rows, columns))
