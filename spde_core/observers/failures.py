"""Why a path is not finite, found by following it again."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.values import AT_REST, of_paths
from spde_core.errors import PathOverflowError
from spde_core.observers.ensemble import SharedNode
from spde_core.scheme.brownian import Increments
from spde_core.scheme.extra_draws import SchemeDraws
from spde_core.scheme.own_stepper import method_name
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import Step, steps
from spde_core.usercode.failures import time_in_words

_HUGE = 1e30


def overflow(place: str = "") -> PathOverflowError:
    return PathOverflowError(
        f"a path overflowed{place}. No path is dropped. "
        "If the drift is stiff, use `integrator: drift-implicit`. Otherwise take more steps, or "
        "use functions that grow more slowly in u."
    )


def require_finite(exact_values: Array) -> None:
    if not np.isfinite(exact_values).all():
        raise PathOverflowError(
            "the exact moments overflowed, or `noise` is undefined between the time nodes. "
            "Weaken the noise, or define it on all of (0, end_time)."
        )


class FailureWatch:
    """An observer that raises an error at the first step that goes wrong for one path."""

    def __init__(self, problem: Problem, start: Array, path: int, scheme_name: str = "") -> None:
        self._problem, self._path, self._name = problem, path, scheme_name
        self._state, self._motions = start[:, [path]], AT_REST

    def see(self, step: Step) -> None:
        equation, time = self._problem.equation, step.merged.start
        place = f" at t = {time:.4g}{self._name}"
        is_moderate = abs(self._state).max() < _HUGE
        if self._problem.nodes.are_used:
            values = self._problem.values(time, self._state, self._motions)
            for function in (equation.noise.forcing.g, equation.drift):
                is_undefined = np.zeros(values.nodes.count, dtype=bool)
                for term in function.terms:
                    at_nodes = values.formula(term.tree)[:, 0]
                    is_undefined |= np.isnan(at_nodes)
                    is_moderate &= not (abs(at_nodes) >= _HUGE).any()
                if is_undefined.any() and abs(values.at_nodes).max() < _HUGE:
                    there = equation.fields.by_field(values.at_nodes)[:, is_undefined.argmax(), 0]
                    pairs = zip(equation.fields.names, there, strict=True)
                    state = ", ".join(f"{name} = {value:.3g}" for name, value in pairs)
                    raise PathOverflowError(
                        f"`{function.key}` is undefined at {state}, which "
                        f"a path reached{place}. No path is dropped. The scheme does not keep u "
                        "within a range, so define the function beyond it, as in "
                        "sqrt(max(u, 0)) or where(u > 0, u*log(u), 0)."
                    )
        if any(stage.unsolved[self._path] for stage in step.solved):
            raise PathOverflowError(
                f"an implicit step found no solution{place}. No path is dropped. Take more "
                "steps, since a drift that grows quickly in u leaves a long step none. If a "
                "function jumps in u, smooth it with tanh."
            )
        before, self._state = self._state, step.state[:, [self._path]]
        self._motions = of_paths(step.motions, slice(self._path, self._path + 1))
        if not np.isfinite(self._state).all():
            if is_moderate and self._problem.scheme.has_users_step:
                raise self._failed_step(step, before)
            raise overflow(place)
        if not np.isfinite(step.output[:, self._path]).all():
            raise PathOverflowError(
                f"the integrator's `output` is not finite after the step{place}, although the "
                "state is. No path is dropped. Define it for every state."
            )

    def _failed_step(self, step: Step, before: Array) -> PathOverflowError:
        """Return the error of a user's step that has failed on a state of a moderate size."""
        name = method_name(self._problem.scheme.integrator, "step")
        returned = "NaN" if np.isnan(self._state).any() else "an infinite value"
        when = time_in_words(step.merged.start, step.merged.length)
        return PathOverflowError(
            f"`{name}` returned {returned} {when}{self._name}, from a finite state whose largest "
            f"coefficient has the size {abs(before).max():.3g}. No path is dropped. Look in it for "
            "a root or a logarithm of a negative number, a division by 0, or an exponential that "
            "overflows."
        )


class FailureWatches:
    """A `FailureWatch` for each scheme of an ensemble."""

    def __init__(self, problems: Sequence[Problem], starts: Sequence[Array], path: int) -> None:
        self._watches = [
            FailureWatch(problem, start, path, f", with {problem.scheme.in_words}")
            for problem, start in zip(problems, starts, strict=True)
        ]

    def see(self, node: SharedNode) -> None:
        for index, watch in enumerate(self._watches):
            if index in node.moved:
                watch.see(node.moved[index])


def explain_failure(
    problem: Problem,
    increments: Increments,
    start: Array,
    path: int,
    draws: SchemeDraws | None = None,
) -> NoReturn:
    """Run a batch again, and raise the error that says why one of its paths is not finite."""
    watch = FailureWatch(problem, start, path)
    with np.errstate(all="ignore"):
        for step in steps(problem, increments, start.shape[1], start=start, draws=draws):
            watch.see(step)
    raise overflow()
