"""Sample paths."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from spde_core import limits
from spde_core.api.cautions import checked_problem, warned_quadrature_error
from spde_core.arrays import Array, Indices, MaybeComplex, union
from spde_core.checks.accuracy import Visits
from spde_core.equation.equation import Equation
from spde_core.errors import InputError
from spde_core.formulas.expression import number, truth
from spde_core.formulas.sequences import is_list
from spde_core.observers.failures import explain_failure
from spde_core.observers.regularity import TERMS, Regularity
from spde_core.scheme import brownian
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.extra_draws import Batch, ExtraDraws, Member, SchemeDraws, SharedGrid
from spde_core.scheme.integrators.options import drawn_substeps
from spde_core.scheme.memory import require_memory
from spde_core.scheme.problem import Problem, initial_states
from spde_core.scheme.requirements import (
    has_terms,
    need_of_norms,
    require_defined_at_nodes,
    require_series,
)
from spde_core.scheme.stepper import Step, steps
from spde_core.scheme.timeline import TIME_ROUNDING, nodes_up_to
from spde_core.usercode.failures import OnlyUsersFrames

if TYPE_CHECKING:
    import xarray as xr


def simulate(
    equation: Equation,
    scheme: Discretisation,
    *,
    paths: int | None = None,
    seed: int | None = None,
    iota: float = 0.0,
    keep: Literal["all", "final"] | Sequence[float] | float = "all",
    increments: Sequence[Any] | None = None,
    terms: bool = True,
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
            as one array (path, step) per noise level. Where a level has several motions, it is
            (path, step, motion). A random initial value still comes from `seed`, and is then the
            same in every scheme. For an integrator with `substeps`, give the increments of all
            substeps in their order, or those of the steps and a `seed` for Brownian bridges.
        terms: Whether to compute `lhs`, `rhs` and the budget too. Without them it only steps.

    Returns:
        A dataset with `coefficients` over path, time and mode, where a mode is known by its l.
        They are the integrator's `output`, if it has one.
        With elements they are the values at the mesh's nodes, which lie at `node_x` and so on.
        With `fields` they have the dimension `field` too, and a field has 0 for a mode that only
        another has. With the terms of a linear integrator,
        and a linear part that the theorem covers, it also has, per path,
        `lhs`, `rhs`, `solution_lhs` and the energy budget's `terminal`,
        `dissipation` and `waiting`. The ratio is the mean of `lhs` over the mean of `rhs`.
        In large cases, and for a system or a mesh with over 16 Brownian motions, a path's `rhs` is
        an unbiased sample.

    Raises:
        InputError: An argument is not valid, or the result would not fit in memory.
        PathOverflowError: A path overflowed, a function was undefined along it, or an implicit
            step had no solution.

    Warns:
        AccuracyWarning: A function is integrated in space less accurately than 1e-4, the
            conversion between Itô and Stratonovich grows without bound in L, or the L levels
            leave out a notable part of a `kernel` or a `correlation`.
        StabilityWarning: The integrator is unstable at these steps.

    Example:
        >>> from spde_core import Discretisation, Equation, simulate
        >>> equation = Equation(covariance="l**-2", noise="cos(u)", initial="sin(pi*x)")
        >>> run = simulate(equation, Discretisation(8, [16] * 8), paths=100, keep=[0, 0.5, 1])
        >>> run["coefficients"].shape
        (100, 3, 8)
    """
    import xarray as xr  # it is slow to import, and exact values do not need it

    iota, terms = number("iota", iota), truth("terms", terms)
    with OnlyUsersFrames():
        problem = checked_problem(equation, scheme, need_of_norms([iota] if terms else []))
        rows = problem.spaces.interpolants.rows
        times, nodes = _kept_times(keep, problem.timeline.times)
        if seed is not None or increments is None:
            seed = limits.count("seed", 0 if seed is None else seed, 2**128, least=0)
        if increments is None:
            paths = limits.count("paths", 1 if paths is None else paths, limits.PATHS)
            batches = _drawn_batches(problem, paths, seed or 0)
        else:
            levels = _checked_increments(increments, problem, paths, seed)
            paths, batches = levels[0].shape[1], _given_batches(problem, levels, seed)

        term_names = TERMS if terms and has_terms(problem) else ()
        require_memory(problem, with_terms=bool(term_names))
        require_defined_at_nodes(problem)
        require_series(problem)
        if 8 * paths * len(times) * rows > limits.WORKER_BYTES:
            raise InputError(
                "keep",
                "the coefficients need over 16 GiB. Use 'final', or fewer paths.",
                code="memory",
            )
        coefficients = np.empty((paths, len(times), rows))
        term_values = np.empty((paths, len(term_names)))
        regularity = Regularity(problem, np.array([iota])) if term_names else None
        visits = Visits(problem)
        for batch, start, stream, source, draws in batches:
            kept, is_first = coefficients[batch], batch.start == 0
            size = start.shape[1]
            kept[:, nodes == 0] = problem.spaces.interpolated(start).T[: len(kept), None]
            stepping = steps(
                problem,
                source(),
                size,
                bool(regularity),
                start,
                leaves_its_history=is_first,
                draws=draws,
            )
            if is_first:
                stepping = visits.watch(stepping)
            final = np.empty((len(kept), problem.spaces.rows))
            recorded = _recorded(problem, stepping, kept, nodes, final)
            if regularity:
                term_values[batch] = regularity.measure(recorded, size, stream)[: len(kept), :, 0]
            else:
                with np.errstate(all="ignore"):
                    deque(recorded, maxlen=0)
            for path in np.flatnonzero(
                ~np.isfinite(np.hstack([term_values[batch], final])).all(axis=1)
            ):
                explain_failure(problem, source(), start, int(path), draws)
        error = warned_quadrature_error(problem, visits.kept, iota if term_names else 0.0)

    variables: dict[str, Any] = {"coefficients": _by_field(problem, coefficients)}
    for name, values in zip(term_names, term_values.T, strict=True):
        variables[name] = "path", values
    coordinates = {"path": np.arange(paths), "time": times, **_coordinates_of_rows(problem, scheme)}
    if not isinstance(keep, str):
        coordinates["node_time"] = "time", problem.timeline.times[nodes]
    attributes = {"iota": iota, "c_disc": problem.timeline.c_disc, "quadrature_error": error}
    if (omitted := equation.noise.omitted_variance(problem.noise.variances)) is not None:
        attributes["omitted_variance"] = omitted
    if seed is not None:
        attributes["seed"] = seed
    return xr.Dataset(variables, coordinates, attributes)


_Batches = Iterator[
    tuple[slice, Array, np.random.SeedSequence, Callable[[], brownian.Increments], SchemeDraws]
]
"""Each batch's rows, first state and stream, what starts its increments, and its extra draws."""


def _drawn_batches(problem: Problem, paths: int, seed: int) -> _Batches:
    """Yield whole batches, so that a path does not depend on how many are asked for."""
    size, scheme = problem.conventions.batch_paths, problem.scheme

    def increments(stream: np.random.SeedSequence, first: int) -> brownian.Increments:
        return brownian.leading(brownian.Drawn(stream, scheme, size), paths - first)

    for batch, first in enumerate(range(0, paths, size)):
        stream = problem.conventions.stream(seed, batch)
        (start,) = initial_states([problem], stream, size)
        columns = np.arange(size)
        columns[paths - first :] = 0  # as `leading` repeats the first path
        draws = SchemeDraws.alone(problem, Batch(stream, size, columns))
        yield slice(first, first + size), start, stream, partial(increments, stream, first), draws


def _given_batches(problem: Problem, by_group: Sequence[Array], seed: int | None) -> _Batches:
    """Yield batches that follow the increments (draw, path, step or substep) of each group."""
    size, grid = problem.conventions.batch_paths, SharedGrid.of(problem)
    substeps = by_group[0].shape[2] // problem.scheme.group_steps[0]
    if substeps > 1:
        (member,) = grid.members
        on_substeps = Member(member.integrator, substeps * member.positions)
        grid = SharedGrid(grid.substep_nodes(member), grid.motions, [on_substeps])

    def one_by_one(given: Array) -> Iterator[Array]:
        if substeps == 1 and seed is None:
            raise InputError(
                "increments",
                "they are those of whole steps, which leaves `step.subincrements` open. Give those "
                "of all substeps, or a `seed` for Brownian bridges.",
                code="lacks-substeps",
            )
        return iter(given.transpose(2, 0, 1))

    for batch, first in enumerate(range(0, by_group[0].shape[1], size)):
        rows, stream = slice(first, first + size), problem.conventions.stream(seed or 0, batch)
        part = [levels[:, rows] for levels in by_group]
        paths = part[0].shape[1]
        extra = ExtraDraws(
            grid, Batch(stream, size, np.arange(paths)), partial(one_by_one, part[0])
        )
        if substeps > 1:
            part = [part[0].reshape(grid.motions, paths, -1, substeps).sum(axis=3)]
        start = problem.initial.drawn_path_by_path(seed or 0, range(first, first + paths))
        yield rows, start, stream, partial(brownian.given, part), SchemeDraws(extra)


def _kept_times(keep: object, merged: Array) -> tuple[Array, Indices]:
    """Return the times that `keep` asks for, and the last merged node up to each of them."""
    if isinstance(keep, str):
        if keep not in ("all", "final"):
            raise InputError(
                "keep",
                f"{keep!r} is unknown. Use 'all', 'final' or a list of times.",
                code="unknown",
            )
        times = merged if keep == "all" else merged[-1:]
        return times, np.arange(len(merged) - len(times), len(merged))
    times = np.unique([number("keep", time) for time in (keep if is_list(keep) else [keep])])
    if not len(times) or times[0] < 0 or times[-1] > merged[-1] * (1 + TIME_ROUNDING):
        raise InputError(
            "keep",
            f"give one or more times from 0 to the end time {merged[-1]:g}.",
            code="outside-the-run",
        )
    return times, nodes_up_to(merged, times)


def _shown_modes(problem: Problem) -> Indices:
    """Return the numbers of the modes that any field has, which differ on sizes per side."""
    return union(*(space.modes for space in problem.spaces.interpolants.distinct))


def _by_field(problem: Problem, coefficients: Array) -> tuple[tuple[str, ...], MaybeComplex]:
    """Return states (path, time, row) as the user's fields, with the names of their dimensions."""
    equation, functions = problem.equation, problem.spaces.interpolants
    paths, times, rows = coefficients.shape
    states, modes = coefficients.reshape(-1, rows).T, _shown_modes(problem)
    if rows < functions.components * len(modes):
        blocks = np.zeros((functions.components, len(modes), paths * times))
        by_component = zip(blocks, functions.by_component, functions.split(states), strict=True)
        for block, space, of_space in by_component:
            block[np.searchsorted(modes, space.modes)] = of_space
        states = blocks.reshape(-1, paths * times)
    shown = equation.fields.shown(states)
    of_state = ("field", "mode") if equation.fields.are_named else ("mode",)
    return ("path", "time", *of_state), shown.reshape(paths, times, *shown.shape[1:])


def _coordinates_of_rows(problem: Problem, asked: Discretisation) -> dict[str, Any]:
    """Return the coordinates that say what each coefficient stands for."""
    space, fields = problem.space.interpolants, problem.equation.fields
    coordinates: dict[str, Any] = {"mode": _shown_modes(problem) + 1}
    if space.mesh is not None:
        for axis, places in zip("xyz", space.mesh.points.T, strict=False):
            coordinates[f"node_{axis}"] = "mode", places
    if fields.are_named:
        coordinates["field"] = list(fields.names)
    if not problem.space.eigenmodes:  # `field` then needs to make the space again
        coordinates["space"] = f"{asked.spatial} {asked.solution_size}"
    return coordinates


def _recorded(
    problem: Problem, source: Iterator[Step], kept: Array, nodes: Indices, final: Array
) -> Iterator[Step]:
    """Pass the steps on, and copy the outputs at `nodes` into `kept` (path, time, row).

    The last output goes into `final`, where the caller looks for paths that have failed.
    """
    place = int(np.searchsorted(nodes, 1))
    for index, step in enumerate(source, start=1):
        while place < len(nodes) and nodes[place] == index:
            kept[:, place] = problem.spaces.interpolated(step.output).T[: len(kept)]
            place += 1
        yield step
    final[:] = step.output.T[: len(final)]


def _checked_increments(
    increments: Sequence[Any], problem: Problem, paths: Any, seed: Any
) -> list[Array]:
    """Return each group's increments as (draw, path, step), from the levels that the user gave."""
    scheme, motions = problem.scheme, problem.scheme.motions
    counts = scheme.asked_steps[: scheme.sources[-1] + 1].tolist()
    if scheme.takes_convolutions:
        cause = f"{scheme.integrator.label} needs each step's convolution, which they do not fix."
        remedy = "Give `seed`, or use a convergence study."
        raise InputError("increments", f"{cause} {remedy}", code="conflict")
    may_draw = problem.equation.initial_deviations or scheme.integrator.is_users
    if seed is not None and not may_draw:
        message = "given increments leave nothing to draw. Leave `seed` out."
        raise InputError("seed", message, code="conflict")
    if not is_list(increments) or len(increments) not in (len(counts), len(scheme.asked_steps)):
        message = f"give a list of {len(counts)} arrays, one per level."
        raise InputError("increments", message, code="wrong-length")
    try:
        arrays = [np.asarray(level, dtype=float) for level in increments]
    except (TypeError, ValueError):
        message = "a level is not an array of numbers. Convert it."
        raise InputError("increments", message, code="wrong-type") from None

    levels = [_with_all_axes(array, motions) for array in arrays]
    paths = limits.count("paths", len(levels[0]) if paths is None else paths, limits.PATHS)
    substeps = drawn_substeps(scheme.integrator, counts[0])
    if levels[0].shape[1:2] == (substeps * counts[0],) and not scheme.is_linear:
        counts = [substeps * count for count in counts]
    for index, (level, count) in enumerate(zip(levels, counts, strict=False)):
        if level.shape != (paths, count, motions) or not np.isfinite(level).all():
            wanted = f"(paths, n_l) = {(paths, count)}"
            if motions > 1:
                wanted = f"(paths, n_l, motions) = {(paths, count, motions)}"
            raise InputError(
                "increments",
                f"level {index + 1} has the shape {arrays[index].shape}. "
                f"Give finite values of the shape {wanted}.",
                code="wrong-shape",
            )
    return [
        np.concatenate([levels[source].transpose(2, 0, 1) for source in scheme.sources[group]])
        for group in scheme.groups
    ]


def _with_all_axes(level: Array, motions: int) -> Array:
    """Return a level as (path, step, motion), if it lacks the axis of one path or of one motion."""
    if motions == 1 and level.ndim < 3:
        return np.atleast_2d(level)[..., None]
    return level[None] if level.ndim == 2 else np.atleast_1d(level)
