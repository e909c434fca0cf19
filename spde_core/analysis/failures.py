"""Why a path is not finite, found by following it again."""

import numpy as np

from spde_core.arrays import Array
from spde_core.errors import PathOverflowError
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import Step

_HUGE = 1e30


def overflow(place: str = "") -> PathOverflowError:
    return PathOverflowError(
        f"a path overflowed{place}. No path is dropped. "
        "Take more steps, or use functions that grow more slowly in u."
    )


def require_finite(exact_values: Array) -> None:
    if not np.isfinite(exact_values).all():
        raise PathOverflowError(
            "the exact moments overflowed, or `noise` is undefined between the time nodes. "
            "Weaken the noise, or define it on all of (0, end_time)."
        )


class FailureWatch:
    """Raises at the first step that goes wrong for one path."""

    def __init__(self, problem: Problem, path: int, scheme_name: str = "") -> None:
        self._problem, self._path, self._name = problem, path, scheme_name
        self._state = problem.initial[:, None]

    def see(self, step: Step) -> None:
        equation, time = self._problem.equation, step.tick.start
        place = f" at t = {time:.4g}{self._name}"
        if self._problem.uses_points:
            nodes = self._problem.quadrature
            u = nodes.solution.synthesise(self._state)
            points = nodes.points_with(equation.slopes, self._state)
            for function in (equation.noise, equation.drift):
                values = np.broadcast_to(function(points, time, u), u.shape)
                if np.isnan(values).any() and abs(u).max() < _HUGE:
                    raise PathOverflowError(
                        f"`{function.key}` is undefined at u = {u[np.isnan(values)][0]:.3g}, which "
                        f"a path reached{place}. No path is dropped. The scheme does not keep u "
                        "within a range, so define the function beyond it, as in "
                        "sqrt(max(u, 0)) or where(u > 0, u*log(u), 0)."
                    )
        self._state = step.state[:, [self._path]]
        if not np.isfinite(self._state).all():
            raise overflow(place)
