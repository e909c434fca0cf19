"""The n, L and J that spend a budget of Brownian increments best, by exact errors."""

import math
from bisect import bisect_right
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from spde_core import conventions, limits
from spde_core.arrays import Array
from spde_core.equation.equation import Equation
from spde_core.errors import InputError
from spde_core.exact.errors import final_by_mode, moments_by_mode
from spde_core.exact.tails import initial_by_mode, noise_by_mode, tail
from spde_core.exact.time_integrals import NoiseInTime
from spde_core.notes import Note
from spde_core.scheme.integrators import DEFAULT, make_integrator
from spde_core.scheme.integrators.base import LinearIntegrator
from spde_core.scheme.schedules import level_steps
from spde_core.spaces.registry import why_not
from spde_core.spaces.sizes import Size
from spde_core.studies.methods import Method

SURROGATE = Note(
    "surrogate-equation",
    "n, L and J are the best for additive noise with this covariance and no drift.",
)
_NEGLIGIBLE = 0.01
_FINEST_FACTOR = 1.04


class BudgetSearch:
    """Finds the sizes with the least `error`, final or integrated, for one equation."""

    def __init__(self, equation: Equation, error: str) -> None:
        self.equation = equation
        self._error = ("final", "integrated").index(error)
        """The place of the error in the pairs that the exact sums give."""
        ends = (conventions.LISTED_MODES, equation.noise.most_levels, equation.domain.mode_count)
        self._most_levels = min(end for end in ends if end)

    @cached_property
    def _surrogate(self) -> Equation:
        """The equation itself if its errors have a closed form, or else one with unit noise."""
        equation = self.equation
        is_exact = (
            equation.is_scalar and equation.noise.is_diagonal and not equation.initial_deviations
        )
        return equation if is_exact and not equation.has_drift else equation.with_unit_noise()

    def needs_surrogate(self, method: Method) -> bool:
        """Tell whether the sizes are chosen for another equation or integrator than the study's."""
        return self._surrogate is not self.equation or not isinstance(
            method.integrator, LinearIntegrator
        )

    def best(self, method: Method, budget: int) -> dict[str, int]:
        """Return the counts J, L and n with the least error among those within the budget."""
        if reason := why_not(method.spatial, "cost"):
            raise InputError("cost", f"it {reason}", code="wrong-space")
        if keys := self._surrogate.following_keys:
            raise InputError(
                "cost",
                f"it chooses the sizes by `{keys[0]}`, which itself follows J, L or n. List them.",
                code="follows-the-scheme",
            )
        if isinstance(method.schedule, list):
            raise InputError(
                "schedule",
                "a list leaves `cost` nothing to choose. Name a schedule.",
                code="conflict",
            )
        if not isinstance(method.integrator, LinearIntegrator):
            method = replace(method, integrator=make_integrator(DEFAULT))
        most = min(budget, self._most_levels)
        beyond = self._noise_beyond

        @cache
        def squared_error(L: int) -> float:
            return self._within(method, L, budget) + float(beyond[L])

        # The error falls and then rises in L. Double or halve while that helps, and then close in.
        L = first = min(most, math.ceil(budget ** (1 / 3)))
        while most > L and any(squared_error(min(f * L, most)) < squared_error(L) for f in (2, 3)):
            L = min(2 * L, most)
        while first >= L > 1 and squared_error(L // 2) <= squared_error(L):
            L //= 2
        factor = 2.0
        while (factor := math.sqrt(factor)) > _FINEST_FACTOR:
            nearby = (min(most, math.ceil(L * factor)), max(1, math.floor(L / factor)))
            L = next((other for other in nearby if squared_error(other) < squared_error(L)), L)
        if math.isinf(squared_error(L)):
            raise InputError(
                "cost",
                f"no scheme of this kind costs only {budget}. Raise it.",
                code="out-of-range",
            )
        # Further modes cost no increments, and the initial value may need them.
        needed = np.flatnonzero(self._initial_beyond <= _NEGLIGIBLE * squared_error(L))[0]
        return {"J": max(L, int(needed)), "L": L, "n": self._most_steps(method, L, budget)}

    def _within(self, method: Method, L: int, budget: int) -> float:
        """Return the squared error of the first L modes, when they spend the budget."""
        if (n := self._most_steps(method, L, budget)) == 0:
            return math.inf
        try:
            problem = method.problem(self._surrogate, {"J": Size(L), "L": Size(L), "n": n})
        except InputError:
            if L == 1:
                raise
            return math.inf  # past a limit
        with np.errstate(all="ignore"):
            if self._error == 0:
                by_mode = final_by_mode(problem, self._noise)
            else:
                by_mode = moments_by_mode(problem, self._noise)[1]
        return float(by_mode.sum()) if np.isfinite(by_mode).all() else math.inf

    def _most_steps(self, method: Method, L: int, budget: int) -> int:
        """Return the largest n whose L levels fit the budget, or 0 if none does."""
        assert isinstance(method.schedule, str)
        schedule = method.schedule

        def cost(n: int) -> int:
            try:
                return int(level_steps(self._surrogate, schedule, n, Size(L)).sum())
            except InputError:
                if n == 1:
                    raise
                return budget + 1

        return bisect_right(range(1, limits.MERGED_STEPS + 1), budget, key=cost)

    @cached_property
    def _noise(self) -> NoiseInTime:
        return NoiseInTime(self._surrogate)

    @cached_property
    def _noise_beyond(self) -> Array:
        """For each L, what the noise of the modes past it adds to the squared error."""
        by_mode = noise_by_mode(self._surrogate, self._most_levels)
        rest = tail(self._surrogate, np.arange(self._most_levels), of_noise_alone=True).value
        return _sums_from(by_mode[self._error], rest[self._error])

    @cached_property
    def _initial_beyond(self) -> Array:
        """For each J, what the initial value's modes past it add to the squared error."""
        return _sums_from(initial_by_mode(self._surrogate)[self._error])


def _sums_from(terms: Array, rest: float = 0.0) -> Array:
    """Return the sum from each term on, and last the `rest` that follows them all."""
    return np.append(np.cumsum(terms[::-1])[::-1] + rest, rest)
