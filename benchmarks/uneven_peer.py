"""The scheme with steps of its own for each level, as one would write it with BLAS and Numba."""

from collections.abc import Callable

import numba
import numpy as np

from spde_core.arrays import Array
from spde_core.scheme.problem import Problem
from spde_core.scheme.timeline import GroupStep


@numba.vectorize(fastmath=True)
def _g(u: float) -> float:
    return (1 - u) / (1 + u * u)


def uneven_peer(
    problem: Problem, paths: int
) -> Callable[[Callable[[GroupStep], Array] | None], Array]:
    """From increments (level, path), or None to draw them, to the final state (mode, path).

    It borrows our merged steps and their factors, made once, so that only the stepping is timed.
    """
    J, groups, all_factors = problem.scheme.J, problem.scheme.groups, list(problem.factors())
    sines = np.sqrt(2) * np.sin(
        np.pi * np.outer((np.arange(2 * J) + 0.5) / (2 * J), range(1, J + 1))
    )
    noise = [sines[:, levels] * np.sqrt(problem.noise.variances[levels]) for levels in groups]
    back, generator = sines.T / (2 * J), np.random.Generator(np.random.SFC64(1))
    memory = [np.empty((len(levels), paths)) for levels in groups]

    def drawn(span: GroupStep) -> Array:
        draws = generator.standard_normal(out=memory[span.group])
        draws *= span.length**0.5
        return draws

    def run(increments: Callable[[GroupStep], Array] | None) -> Array:
        x, held = np.tile(problem.initial.mean[:, None], paths), {}
        for factors in all_factors:
            held |= dict.fromkeys(factors.starting, _g(sines @ x))
            x *= factors.propagator[:, None]
            for span, gain, _ in factors.entries:
                w = np.dot(noise[span.group], (increments or drawn)(span))
                w *= held[span.group]
                kick = back @ w
                kick *= gain[:, None]
                x += kick
        return x

    return run
