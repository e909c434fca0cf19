"""The means of the higher terms for diagonal noise, where Y has independent normal modes."""

import math
from collections.abc import Sequence

import numpy as np

from spde_core.arrays import Array
from spde_core.formulas.trees import evaluate
from spde_core.observers.failures import require_finite
from spde_core.scheme.problem import Problem


def is_even(p: float) -> bool:
    return p % 2 == 0


def has_independent_modes(problem: Problem) -> bool:
    motions = [term.motion for term in problem.equation.noise.forcing.terms]
    return problem.noise.is_diagonal and len(set(motions)) == len(motions)


def exact_moments(problem: Problem, iotas: Array, moments: Sequence[float]) -> Array:
    """Return the means of both sides for even moments p, as (moment, side, ι)."""
    weights, rows = problem.linear.norm_weights(iotas), problem.noise.row_of_level
    strong, sums = weights * problem.linear.eigenvalues, np.zeros((len(moments), 2, len(iotas)))
    reached = [levels[rows[levels] >= 0] for levels in problem.scheme.groups]
    rates, variances = np.zeros((2, problem.spaces.components, problem.space.rows))
    with np.errstate(all="ignore"):
        for factors in problem.factors():
            merged, squares = factors.merged, np.zeros((problem.spaces.components, 1))
            for term, *_ in problem.equation.noise.forcing.terms:
                squares[term.component] += evaluate(term.tree, {"t": merged.start}) ** 2
            for levels in (reached[span.group] for span in merged.starting):
                rates[:, rows[levels]] = squares * problem.noise.variances[levels]
            variances *= factors.propagator.reshape(rates.shape) ** 2
            for span, gain, _ in factors.entries:
                kicked = rows[reached[span.group]]
                squared_gain = gain.reshape(rates.shape)[:, kicked] ** 2
                variances[:, kicked] += squared_gain * span.length * rates[:, kicked]
            for sides, p in zip(sums, moments, strict=True):
                sides[0] += merged.length * _moment(strong * variances.ravel(), round(p / 2))
                sides[1] += merged.length * (weights @ rates.ravel()) ** (p / 2)
    require_finite(sums)
    return sums


def _moment(a: Array, order: int) -> Array:
    """Return E (Σ_j a_j ζ_j²)^order for each row, from the cumulants 2^{r−1} (r − 1)! Σ a_j^r."""
    cumulants = [2**r * math.factorial(r) * (a ** (r + 1)).sum(axis=-1) for r in range(order)]
    moments = [np.ones(len(a))]
    for n in range(order):
        terms = (math.comb(n, r) * cumulants[r] * moments[n - r] for r in range(n + 1))
        moments.append(np.asarray(sum(terms)))
    return moments[-1]
