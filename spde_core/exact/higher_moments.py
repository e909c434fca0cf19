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
    return (
        problem.rows_are_modes and problem.noise.is_diagonal and len(set(motions)) == len(motions)
    )


def exact_moments(problem: Problem, iotas: Array, moments: Sequence[float]) -> Array:
    """Return the means of both sides for even moments p, as (moment, side, ι)."""
    weights, noise = problem.linear.norm_weights(iotas), problem.noise
    strong, sums = weights * problem.linear.eigenvalues, np.zeros((len(moments), 2, len(iotas)))
    # By row, the group that drives it or −1, and its q_ℓ in each term.
    group_of_row = np.full(problem.spaces.rows, -1)
    q_by_term = np.zeros((len(noise.direct_terms), problem.spaces.rows))
    for q, (term, motion, _) in zip(q_by_term, noise.direct_terms, strict=True):
        modes = noise.modes_by_motion[motion]
        has_row = modes.row_of_level >= 0
        rows = problem.spaces.blocks[term.component].start + modes.row_of_level[has_row]
        group_of_row[rows] = problem.scheme.group_of_level[has_row]
        q[rows] = modes.variances[has_row]
    reached = [np.flatnonzero(group_of_row == group) for group in range(len(problem.scheme.groups))]
    rates, variances = np.zeros((2, problem.spaces.rows))
    with np.errstate(all="ignore"):
        for factors in problem.factors():
            merged = factors.merged
            g = [evaluate(term.tree, {"t": merged.start}) for term, _, _ in noise.direct_terms]
            for rows in (reached[span.group] for span in merged.starting):
                rates[rows] = np.square(g) @ q_by_term[:, rows]
            variances *= factors.propagator**2
            for span, gain, _ in factors.entries:
                rows = reached[span.group]
                variances[rows] += gain[rows] ** 2 * span.length * rates[rows]
            for sides, p in zip(sums, moments, strict=True):
                sides[0] += merged.length * _moment(strong * variances, round(p / 2))
                sides[1] += merged.length * (weights @ rates) ** (p / 2)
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
