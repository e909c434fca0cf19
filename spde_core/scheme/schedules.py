"""How many steps n_ℓ each noise level takes."""

from collections.abc import Callable, Sequence

import numpy as np

from spde_core import limits
from spde_core.arrays import Array, Indices
from spde_core.equation.equation import Equation
from spde_core.errors import InputError, suggestion
from spde_core.formulas.expression import Expression
from spde_core.formulas.sequences import is_list
from spde_core.formulas.spelling import plain_text
from spde_core.scheme.integrators.base import phi_1
from spde_core.spaces.sizes import Size, checked_size


def whole_ceiling(values: Array | float) -> Array:
    """Return ⌈value⌉, where a value within rounding of a whole number is that number."""
    return np.asarray(np.ceil(np.multiply(values, 1 - 1e-13)))


def _uniform(n: int, equation: Equation, L: Size) -> Array:
    return np.full(L.count, float(n))


def _optimal(n: int, equation: Equation, L: Size) -> Array:
    q = equation.noise.variances(L)
    return np.maximum(1.0, whole_ceiling(n * np.sqrt(q / (q.max() or 1))))


def _dyadic(n: int, equation: Equation, L: Size) -> Array:
    return np.asarray(2 ** np.ceil(np.log2(_optimal(n, equation, L))))


def _terminal(n: int, equation: Equation, L: Size) -> Array:
    """Give steps in proportion to (q/λ)^{1/3}·(1 − e^{−λT/3}), written so that λ may be 0."""
    eigenvalues = equation.operator.eigenvalues(L)
    shares = np.cbrt(equation.noise.variances(L)) * np.cbrt(eigenvalues) ** 2
    shares *= phi_1(eigenvalues * equation.end_time / 3)
    return np.maximum(1.0, whole_ceiling(n * (shares / (shares.max() or 1))))


SCHEDULES: dict[str, Callable[[int, Equation, Size], Array]] = {
    "uniform": _uniform,
    "optimal": _optimal,
    "dyadic": _dyadic,
    "terminal": _terminal,
}
_VARIABLES = ("n", "l", "q", "lam")


def level_steps(equation: Equation, schedule: str | Sequence[int], n: int, L: Size) -> Indices:
    """Return n_1, …, n_L for a named schedule, a formula in n, l, q and lam, or a list."""
    n, L = limits.count("n", n, limits.MERGED_STEPS), checked_size("L", L)
    equation.noise.require_levels(L)
    if is_list(schedule):
        if len(schedule) != L.count:
            cause = f"the list has {len(schedule)} values, but L = {L}."
            raise InputError("schedule", f"{cause} Give one value per level.", code="wrong-length")
        if isinstance(schedule, np.ndarray) and schedule.dtype.kind == "i":
            return schedule  # the scheme checks the extremes
        return np.array([limits.count("schedule", item, limits.MERGED_STEPS) for item in schedule])
    name = plain_text(str(schedule))
    # `terminal` was free for a parameter before it was a schedule.
    if name.lower() in SCHEDULES and not (
        name.lower() == "terminal" and name in equation.parameters
    ):
        steps = SCHEDULES[name.lower()](n, equation, L)
    elif name.isidentifier() and name not in (*_VARIABLES, *equation.parameters):
        raise InputError(
            "schedule", f"'{name}' is unknown. {suggestion(name, SCHEDULES)}", code="unknown"
        )
    else:
        formula = Expression("schedule", schedule, _VARIABLES, equation.parameters)
        by_level = {"l": equation.noise.modes(L) + 1.0, "q": equation.noise.variances(L)}
        if "lam" in formula.names:
            by_level["lam"] = equation.operator.eigenvalues(L)
        values = formula({"n": float(n), **by_level})
        if not np.all(np.isfinite(values) & (values >= 0)):
            cause = f"'{schedule}' is negative or not finite at some level."
            raise InputError("schedule", f"{cause} Make it positive for all {L.count:,} levels.")
        steps = np.maximum(1, whole_ceiling(np.broadcast_to(values, L.count)))
    limits.count("schedule", float(steps.max()), limits.MERGED_STEPS, origin=f"'{schedule}'")
    return steps.astype(np.intp)
