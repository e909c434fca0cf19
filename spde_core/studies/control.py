"""A control run, for errors of the time step that halving the steps does not show.

A scheme and its halved twin agree if both damp an oscillation away, if a noise level has a single
step in both, or if both step over a pulse. Where the equation and the grids allow for that, a few
paths also run with a scheme that has no such fault. The difference is measured in the user's own
observables, so a fault that they do not feel raises no doubt.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence

from spde_core.arrays import Array
from spde_core.equation.functions import PointFunction
from spde_core.errors import InputError, PathOverflowError
from spde_core.formulas.expression import Expression
from spde_core.notes import Note
from spde_core.observers.ensemble import Ensemble
from spde_core.observers.functionals import Source, make_functional
from spde_core.observers.time_series import StatesByScheme, TimeSeries, entry_weights
from spde_core.scheme.discretisation import Discretisation
from spde_core.scheme.grids import LevelGrids
from spde_core.scheme.integrators import make_integrator
from spde_core.scheme.integrators.base import Integrator, LinearIntegrator
from spde_core.scheme.problem import Problem, initial_states
from spde_core.spaces.forms import named_by_axis
from spde_core.spaces.meshes.domain import as_meshed
from spde_core.spaces.meshes.named_parts import NamedParts
from spde_core.spaces.quadrature.region import Points

_FEW_STEPS = 4
_STEPS_FOR_PULSES, _POINTS_IN_SPACE = 1024, 23
_NEGLIGIBLE_SHARE = 0.01
_UPDATES, _LEAST_PATHS, _MOST_PATHS = 2**24, 32, 256
_RESOLVED_Z = 3
ERROR_PER_CHANGE = 3
"""An error of weak order 1/2 is 2.4 times the change from half the steps."""


class Control(NamedTuple):
    """How the means of a control run differ from a scheme's. Arrays are (observable, entry)."""

    keys: str
    """The keys that turn the scheme into the control, as the user would write them."""
    causes: str
    """Why the scheme may need those keys, in words."""
    change: Array
    standard_error: Array
    least_error: Array
    """The least error of the scheme, allowing for the sampling and the control's own step."""

    def note(self, index: int, entry: int, subject: str) -> Note:
        """Return the note on one observable's entry, which `subject` names in words."""
        change, error = self.change[index, entry], self.standard_error[index, entry]
        spread = f" ± {error:.2g}" if error > 1e-6 * abs(change) else ""
        return Note(
            "unseen-step-error",
            f"The time step leaves an error that halving it does not show, since {self.causes}. "
            f"In a control run with {self.keys}, {subject} changes by {change:+.3g}{spread}.",
            f"Use {self.keys}.",
        )


def control_run(
    problem: Problem,
    observables: Sequence[Source],
    seed: int,
    times: Array,
    average_from: float | None = None,
) -> Control | None:
    """Compare the scheme with a control at these nodes, or return None if it needs none."""
    with np.errstate(all="ignore"):
        if (plan := _plan(problem, times)) is None:
            return None
        controls, remedies = plan
        try:
            ours, coarse, fine = _values(
                [problem, *controls], observables, seed, times, average_from
            )
        except PathOverflowError:
            return None  # a control that fails is no evidence against the scheme
        change = (fine - ours).mean(axis=-1)
        error = (fine - ours).std(axis=-1) / math.sqrt(max(ours.shape[-1] - 1, 1))
        doubt = _RESOLVED_Z * error + ERROR_PER_CHANGE * abs((fine - coarse).mean(axis=-1))
        least = np.nan_to_num(abs(change) - doubt, posinf=0).clip(min=0)
    return Control(" and ".join(remedies), " and ".join(remedies.values()), change, error, least)


def _plan(problem: Problem, times: Array) -> tuple[list[Problem], dict[str, str]] | None:
    """Return the control and the same with twice the steps, and the cause for each changed key."""
    scheme, timeline, remedies = problem.scheme, problem.timeline, {}
    if scheme.integrator.is_users:
        return None  # its code would be run beyond the paths that the user has asked for
    nodes = timeline.times[max(timeline.positions, key=len)]
    if parts := _parts_for_pulses(problem, nodes):
        nodes = _subdivided(nodes, parts)
        varying = "the noise or the drift"
        if problem.boundary_data:
            varying = "the noise, the drift or a value or flux on the boundary"
        remedies[f"`n: {len(nodes) - 1}`"] = f"{varying} varies between the time nodes"
    integrators = _undamped_integrators(problem)
    if len(timeline.positions) > 1 and (remedies or integrators or scheme.steps.min() < _FEW_STEPS):
        remedies["`schedule: uniform`"] = "some noise levels take few steps"
        nodes = np.union1d(nodes, times) if not parts else nodes
    for integrator in [*integrators, scheme.integrator]:
        changed = {}
        if integrator is not scheme.integrator:
            cause = f"{scheme.integrator.label} damps or slows the oscillations"
            changed[f"`integrator: {integrator.label}`"] = cause
        if not (changed or remedies):
            break
        try:
            controls = [
                _on_one_grid(problem, _subdivided(nodes, cuts), integrator) for cuts in (1, 2)
            ]
        except InputError:
            continue  # the equation or the space does not take that integrator
        return controls, changed | remedies
    return None


def _undamped_integrators(problem: Problem) -> list[Integrator]:
    """Return those to try in turn, if the scheme loses track of a mode that oscillates."""
    integrator, end = problem.scheme.integrator, problem.equation.end_time
    spectrum = problem.spectral_bounds.spectrum
    z = spectrum[spectrum.imag != 0] * end / problem.timeline.steps
    if isinstance(integrator, LinearIntegrator):
        error_per_step = abs(integrator.propagator(z) - np.exp(-z))
    else:
        error_per_step = np.minimum(abs(z) ** (1 + integrator.order_without_noise), 2)
    steps_alive = problem.timeline.steps / np.maximum(1, z.real * problem.timeline.steps)
    # A small error is in proportion to the step, and so halving shows it.
    if integrator.is_exponential or not (error_per_step * steps_alive > 0.5).any():
        return []
    names = [name for name in ("exponential-euler", "crank-nicolson") if name != integrator.name]
    return [make_integrator({"kind": name, "tamed": integrator.tamed}) for name in names]


def _parts_for_pulses(problem: Problem, nodes: Array) -> int:
    """Return into how many parts to cut each step if the nodes miss a feature in time, or 0."""
    if (steps := len(nodes) - 1) >= _STEPS_FOR_PULSES:
        return 0
    parts: int = 2 ** math.ceil(math.log2(_STEPS_FOR_PULSES / steps))
    for function in functions_in_time(problem):
        fine, ours, halved = (
            np.diff(grid) @ np.nan_to_num(function(grid[:-1]) ** 2, posinf=0)
            for grid in (_subdivided(nodes, parts), nodes, np.append(nodes[:-1:2], nodes[-1]))
        )
        shown = ERROR_PER_CHANGE * abs(ours - halved)
        if (abs(fine - ours) > shown + _NEGLIGIBLE_SHARE * fine).any():
            return parts
    return 0


def functions_in_time(
    problem: Problem, state: Array | None = None
) -> Iterator[Callable[[Array], Array]]:
    """Yield each f, g, value and flux that has t, as a map from times to values (time, point)."""
    equation = problem.equation
    for function in (
        *equation.noise.forcing.g.scalar_surrogates,
        *equation.drift.scalar_surrogates,
    ):
        if "t" in function.names:
            yield partial(_values_in_time, problem, function, state=state)
    for conditions in equation.operator.conditions.distinct:
        for condition in conditions.parts:
            for component in condition.components_in_time:
                places = NamedParts(as_meshed(equation.domain)).midpoints(condition.part)
                chosen = np.linspace(0, len(places) - 1, _POINTS_IN_SPACE).astype(int)
                points = named_by_axis(places[chosen].T)
                yield partial(_data_in_time, condition.data[component], points)


def _data_in_time(formula: Expression, points: Points, times: Array) -> Array:
    return formula({**points, "t": times[:, None]})


def _values_in_time(
    problem: Problem, function: PointFunction, times: Array, state: Array | None = None
) -> Array:
    """Return f or g as (time, point) at a few of the nodes in space, with u held fixed.

    u is that of the `state`'s last path. Without a state, u and its derivatives are all 0.7.
    """
    if function.depends_on_time_alone:
        return function.at_times(times)[:, None]
    nodes = problem.nodes.quadrature
    chosen = np.linspace(0, nodes.count - 1, _POINTS_IN_SPACE).astype(int)
    if state is None:
        u = np.full((len(chosen), 1), 0.7)
        points = {name: values[chosen] for name, values in nodes.points.items()}
        points |= dict.fromkeys(function.slopes, u)
    else:
        u = problem.values(0.0, state).of_component(0)[chosen]
        everywhere = nodes.points_with(function.slopes, state)
        points = {name: values[chosen] for name, values in everywhere.items()}
    return np.array([function(points, time, u)[:, -1] for time in times.tolist()])


def _subdivided(nodes: Array, parts: int) -> Array:
    """Cut each step between the nodes into so many equal parts."""
    places = np.arange((len(nodes) - 1) * parts + 1) / parts
    return np.asarray(np.interp(places, np.arange(len(nodes)), nodes))


def _on_one_grid(problem: Problem, nodes: Array, integrator: Integrator) -> Problem:
    """Return the problem with this integrator, and with these nodes for every level."""
    given = problem.scheme
    scheme = Discretisation(
        given.solution_size,
        L=given.noise_size,
        nodes=LevelGrids([nodes], np.zeros_like(problem.scheme.group_of_level)),
        quadrature=given.quadrature,
        integrator=integrator,
        spatial=given.spatial,
    )
    return Problem(problem.equation, scheme)


def _values(
    problems: Sequence[Problem],
    sources: Sequence[Source],
    seed: int,
    times: Array,
    average_from: float | None,
) -> list[Array]:
    """Return each scheme's observables on the same paths, as (observable, entry, path)."""
    last, equation = problems[-1], problems[0].equation
    affordable = _UPDATES // (last.timeline.steps * last.spaces.rows) // 8 * 8
    paths = min(max(affordable, _LEAST_PATHS), _MOST_PATHS) if equation.is_random else 8
    paths = min(paths, max(8, *(problem.conventions.batch_paths for problem in problems)))
    series = [
        TimeSeries(
            problem,
            [make_functional(problem.equation, source, problem.spaces) for source in sources],
            entry_weights(problem.timeline.times, times, average_from),
            paths,
        )
        for problem in problems
    ]
    stream = SeedSequence(seed)
    starts = initial_states(problems, stream, paths)
    observer = StatesByScheme([of_scheme.see for of_scheme in series], starts)
    Ensemble(problems).run(stream, paths, [observer])
    return [of_scheme.values for of_scheme in series]
