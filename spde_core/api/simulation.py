"""Sample paths."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from spde_core import limits
from spde_core.analysis.accuracy import (
    Visits,
)
from spde_core.analysis.first_batch import explain_failure
from spde_core.analysis.regularity import TERMS, Regularity
from spde_core.api.cautions import checked_problem, warned_quadrature_error
from spde_core.arrays import Array, Indices
from spde_core.errors import InputError
from spde_core.model.equation import Equation
from spde_core.model.expression import number
from spde_core.model.functions import is_list
from spde_core.scheme import brownian
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import Step, steps

if TYPE_CHECKING:
    import xarray as xr

_TIME_ROUNDING = 1e-13


def simulate(
    equation: Equation,
    scheme: Discretisation,
    *,
    paths: int | None = None,
    seed: int | None = None,
    iota: float = 0.0,
    keep: Literal["all", "final"] | Sequence[float] | float = "all",
    increments: Sequence[Any] | None = None,
) -> "xr.Dataset":
    """Sample paths of the scheme from a seed, or follow given Brownian increments.

    Args:
        equation: The stochastic PDE.
        scheme: Its modes, time grids and integrator.
        paths: How many to sample. The default is 1.
        seed: A whole number, 0 by default. A study with the same seed has the same paths.
        iota: The exponent ι of the norms in `lhs` and `rhs`.
        keep: The times at which to keep the solution: "all" merged nodes, the "final" one, or
            those of a list. Between nodes the solution is held at the last node before, which the
            coordinate `node_time` shows.
        increments: In place of `paths` and `seed`, the increments of standard Brownian motions,
            as one array (path, step) per noise level.

    Returns:
        A dataset with `coefficients` over path, time and mode. With a linear integrator it also
        has, per path, `lhs`, `rhs`, `solution_lhs` and the energy budget's `terminal`,
        `dissipation` and `waiting`. The ratio is the mean of `lhs` over the mean of `rhs`.

    Raises:
        InputError: An argument is not valid, or the result would not fit in memory.
        PathOverflowError: A path overflowed, or a function was undefined along it.

    Warns:
        AccuracyWarning: A function is integrated in space less accurately than 1e-4.
        StabilityWarning: The integrator is unstable at these steps.

    Example:
        >>> from spde_core import Discretisation, Equation, simulate
        >>> equation = Equation(covariance="l**-2", noise="cos(u)", initial="sin(pi*x)")
        >>> run = simulate(equation, Discretisation(8, [16] * 8), paths=100, keep=[0, 0.5, 1])
        >>> run["coefficients"].shape
        (100, 3, 8)
    """
    import xarray as xr  # it is slow to import, and exact values do not need it

    problem = checked_problem(equation, scheme)
    scheme, iota = problem.scheme, number("iota", iota)
    times, nodes = _kept_times(keep, problem.timeline.times)
    if increments is None:
        paths = limits.count("paths", 1 if paths is None else paths, limits.PATHS)
        seed = limits.count("seed", 0 if seed is None else seed, 2**128, least=0)
        batches = _drawn_batches(problem, paths, seed)
    else:
        levels = _checked_increments(increments, problem.scheme, paths, seed)
        paths, batches = len(levels[0]), _given_batches(problem, levels)

    problem.require_memory()
    problem.require_defined_at_nodes()
    if 8 * paths * len(times) * scheme.J > limits.WORKER_BYTES:
        raise InputError("keep", "the coefficients need over 16 GiB. Use 'final', or fewer paths.")
    coefficients = np.empty((paths, len(times), scheme.J))
    coefficients[:, nodes == 0] = problem.initial
    names = TERMS if problem.is_linear else ()
    terms = np.empty((paths, len(names)))
    regularity = Regularity(problem, np.array([iota])) if names else None
    visits = Visits(problem)
    for rows, size, source in batches:
        kept, stepping = coefficients[rows], steps(problem, source(), size, bool(regularity))
        if rows.start == 0:
            stepping = visits.watch(stepping)
        recorded = _recorded(stepping, kept, nodes, final := np.empty((len(kept), scheme.J)))
        if regularity:
            terms[rows] = regularity.measure(recorded, size)[: len(kept), :, 0]
        else:
            with np.errstate(all="ignore"):
                deque(recorded, maxlen=0)
        for path in np.flatnonzero(~np.isfinite(np.hstack([terms[rows], final])).all(axis=1)):
            explain_failure(problem, source(), size, int(path))
    error = warned_quadrature_error(problem, visits.kept, iota)

    variables: dict[str, Any] = {name: ("path", terms[:, i]) for i, name in enumerate(names)}
    return xr.Dataset(
        {"coefficients": (("path", "time", "mode"), coefficients), **variables},
        coords={"path": np.arange(paths), "time": times, "mode": np.arange(1, scheme.J + 1)}
        | ({} if isinstance(keep, str) else {"node_time": ("time", problem.timeline.times[nodes])}),
        attrs={"iota": iota, "c_disc": problem.timeline.c_disc, "quadrature_error": error}
        | ({} if seed is None else {"seed": seed}),
    )


_Batches = Iterator[tuple[slice, int, Callable[[], brownian.Increments]]]
"""The rows of each batch, its size, and what starts its increments."""


def _drawn_batches(problem: Problem, paths: int, seed: int) -> _Batches:
    """Whole batches, so that a path does not depend on how many are asked for."""
    size, scheme = problem.batch_paths, problem.scheme

    def increments(batch: int) -> brownian.Increments:
        drawn = brownian.drawn(brownian.stream(seed, scheme, batch), scheme, size)
        return brownian.leading(drawn, paths - batch * size)

    for batch, first in enumerate(range(0, paths, size)):
        yield slice(first, first + size), size, partial(increments, batch)


def _given_batches(problem: Problem, levels: Sequence[Array]) -> _Batches:
    for first in range(0, len(levels[0]), problem.batch_paths):
        rows = slice(first, first + problem.batch_paths)
        part = [level[rows] for level in levels]
        yield rows, len(part[0]), partial(brownian.given, part, problem.scheme)


def _kept_times(keep: object, merged: Array) -> tuple[Array, Indices]:
    """With the index of the last merged node up to each of them."""
    if isinstance(keep, str):
        if keep not in ("all", "final"):
            raise InputError("keep", f"{keep!r} is unknown. Use 'all', 'final' or a list of times.")
        times = merged if keep == "all" else merged[-1:]
        return times, np.arange(len(merged) - len(times), len(merged))
    times = np.unique([number("keep", time) for time in (keep if is_list(keep) else [keep])])
    if not len(times) or times[0] < 0 or times[-1] > merged[-1] * (1 + _TIME_ROUNDING):
        raise InputError("keep", f"give one or more times from 0 to the end time {merged[-1]:g}.")
    return times, np.searchsorted(merged, times * (1 + _TIME_ROUNDING), side="right") - 1


def _recorded(source: Iterator[Step], kept: Array, nodes: Indices, final: Array) -> Iterator[Step]:
    """Pass the steps on. Copy the states at `nodes` into `kept` (path, time, mode)."""
    place = int(np.searchsorted(nodes, 1))
    for index, step in enumerate(source, start=1):
        while place < len(nodes) and nodes[place] == index:
            kept[:, place] = step.state.T[: len(kept)]
            place += 1
        yield step
    final[:] = step.state.T[: len(final)]


def _checked_increments(
    increments: Sequence[Any], scheme: Discretisation, paths: int | None, seed: int | None
) -> list[Array]:
    if brownian.takes_convolutions(scheme):
        problem = f"{scheme.integrator.label} needs each step's convolution, which they do not fix."
        raise InputError("increments", f"{problem} Give `seed`, or use a convergence study.")
    if seed is not None:
        raise InputError("seed", "given increments leave nothing to draw. Leave `seed` out.")
    if not is_list(increments) or len(increments) != scheme.L:
        raise InputError("increments", f"give a list of {scheme.L} arrays, one per level.")
    try:
        levels = [np.atleast_2d(np.asarray(level, dtype=float)) for level in increments]
    except (TypeError, ValueError):
        raise InputError("increments", "a level is not an array of numbers. Convert it.") from None
    paths = limits.count("paths", len(levels[0]) if paths is None else paths, limits.PATHS)
    for index, (level, count) in enumerate(zip(levels, scheme.steps.tolist(), strict=True), 1):
        if level.shape != (paths, count) or not np.isfinite(level).all():
            raise InputError(
                "increments",
                f"level {index} has the shape {level.shape}. "
                f"Give finite values of the shape (paths, n_l) = {(paths, count)}.",
            )
    return levels
