"""What the states that a run meets say of its quadrature, and of its explicit drift."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.projection import Projection
from spde_core.equation.fields.values import AT_REST, Motions, Values, of_paths
from spde_core.equation.functions import PointFunction
from spde_core.notes import Note
from spde_core.scheme.integrators.exponential_euler import ExponentialEuler
from spde_core.scheme.integrators.implicit_euler import ImplicitEuler
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import Step
from spde_core.spaces.integrands import Integrand
from spde_core.spaces.nodes import Quadrature
from spde_core.spaces.quadrature.fine_features import merged_panels
from spde_core.spaces.quadrature.region import Points
from spde_core.spaces.quadrature.rules import node_weights
from spde_core.spaces.rule_errors import ACCURACY, largest_by_key, random_signs, relative_difference
from spde_core.spaces.sizes import Size

_TIMES, _PATHS = 8, 8
_TIMES_IF_LARGE, _MANY_NODES = 3, 4096
_POWER_STEPS = 12


class Visit(NamedTuple):
    """A step's start, its length, and the state of a few paths there."""

    time: float
    length: float
    state: Array
    has_explicit_drift: bool = False
    """Whether that step took the drift explicitly, which a user's integrator does not declare."""
    motions: Motions = AT_REST


class Visits:
    """A few of a run's states, spread evenly over its steps."""

    def __init__(self, problem: Problem) -> None:
        self._times, self._index = problem.timeline.times, 0
        self._wanted, self._paths = _visited(problem)
        self.kept: list[Visit] = []
        self._keep(np.repeat(problem.initial.mean[:, None], self._paths, axis=1), AT_REST)

    def see(self, step: Step) -> None:
        if self.kept and self.kept[-1].time == step.merged.start:
            self.kept[-1] = self.kept[-1]._replace(has_explicit_drift=step.has_explicit_drift)
        self._index += 1
        if self._index in self._wanted:
            self._keep(step.state[:, : self._paths], step.motions)

    def watch(self, steps: Iterable[Step]) -> Iterator[Step]:
        """Pass the run's steps on, and keep the wanted states."""
        for step in steps:
            self.see(step)
            yield step

    def _keep(self, state: Array, motions: Motions) -> None:
        start, end = self._times[self._index : self._index + 2].tolist()
        if (sound := (abs(state) < 1e100).all(axis=0)).any():
            state, motions = (
                np.ascontiguousarray(state[:, sound]),
                of_paths(motions, np.flatnonzero(sound)),
            )
            self.kept.append(Visit(start, end - start, state, motions=motions))


def _visited(problem: Problem) -> tuple[list[int], int]:
    """Return the steps to visit, and how many paths to keep.

    A large state needs fewer of both, since its error is itself a mean over many nodes.
    """
    is_large = problem.conventions.is_large or (
        problem.scheme.has_sides and problem.nodes.count >= _MANY_NODES
    )
    times, paths = (_TIMES_IF_LARGE, 1) if is_large else (_TIMES, _PATHS)
    return np.unique(np.linspace(0, problem.timeline.steps - 1, times).astype(int)).tolist(), paths


def visits_without_paths(problem: Problem) -> list[Visit]:
    """Make up visits for a case of exact values.

    Its g is affine in u, so any state shows how well it is integrated.
    """
    indices, paths = _visited(problem)
    mean, times = problem.initial.mean, problem.timeline.times
    ranks = np.concatenate([1.0 + np.arange(space.rows) for space in problem.spaces.by_component])
    size = max(float(abs(mean).max()), 1e-3)
    state = mean[:, None] + size * random_signs(problem.spaces.rows, paths, 0) / ranks[:, None] ** 2
    is_explicit = not problem.scheme.integrator.has_implicit_drift
    return [
        Visit(times.item(i), times.item(i + 1) - times.item(i), state, is_explicit) for i in indices
    ]


def quadrature_errors(problem: Problem, visits: list[Visit], iotas: Array) -> dict[str, float]:
    """Return the relative error of each function's integrals in space, by the function's key.

    It is the difference from a finer rule at the visited states, or the size of a missed feature.
    """
    equation, space, L = problem.equation, problem.space, problem.scheme.noise_size
    errors = equation.noise.errors(L)
    integrands = _integrands(problem)
    snapshots = [snapshot for integrand in integrands for snapshot in integrand.snapshots]
    missed = (
        of_field.integration.missed_features(integrands + snapshots).items()
        for of_field in problem.spaces.distinct
    )
    errors |= largest_by_key(chain.from_iterable(missed))
    for of_field in problem.spaces.distinct:
        if in_time := of_field.liftings.moving:
            of_data = in_time.missed_features(equation.end_time)
            errors = largest_by_key([*errors.items(), *of_data.items()])
    for (target, _), form in equation.operator.forms_on(problem.spaces).items():
        error = problem.spaces.by_component[target].assembler.error(form)
        errors[form.key] = max(errors.get(form.key, 0), error)
    if space.integration.sample_points:  # taking values at its points is part of that scheme
        return errors
    for of_component, initial in zip(problem.spaces.by_component, equation.initials, strict=True):
        if initial.is_integrated:
            error = of_component.integration.projection_error(initial)
            errors["initial"] = max(errors.get("initial", 0), error)
    if problem.drift.is_zero and not problem.noise.uses_nodes:
        return errors

    choice = problem.nodes.choice
    finer = space.quadrature(choice.finer_rules())
    if problem.noise.uses_nodes:
        errors["noise"] = _error_of_noise(problem, visits, finer, iotas)
        for mode in equation.noise.unfollowed_formulas(L):
            errors[mode.key] = max(errors.get(mode.key, 0), _error_of_norm(problem, mode))
    if not problem.drift.is_zero:
        errors["drift"] = _error_of_drift(problem, visits, finer)
    moving = space.integration.missed_between(problem.nodes.quadrature, snapshots)
    for key, error in [*choice.unresolved.items(), *moving.items()]:
        errors[key] = max(errors.get(key, 0), error)
    return errors


def _error_of_noise(
    problem: Problem, visits: list[Visit], finer: Quadrature, iotas: Array
) -> float:
    """Compare kicks with random signs on the run's rule and on a finer one, in the norms of ι."""
    deviations = np.sqrt(problem.noise.draw_variances)[:, None]
    trials = (
        partial(
            problem.noise.on_trial,
            visit.time,
            visit.state,
            deviations * random_signs(len(deviations), visit.state.shape[1], index),
            motions=visit.motions,
        )
        for index, visit in enumerate(visits)
    )
    weights = np.ones((1, problem.spaces.rows))
    if problem.rows_are_modes:
        weights = problem.linear.norm_weights(iotas)
    return relative_difference(trials, problem.nodes.quadrature, finer, weights)


def _error_of_drift(problem: Problem, visits: list[Visit], finer: Quadrature) -> float:
    """Compare the drift on the run's rule and on a finer one, by its effect on the solution."""
    trials = (partial(_drift_on_trial, problem.drift, visit) for visit in visits)
    weights = np.ones((1, problem.spaces.rows))
    if problem.space.matrices is None:
        weights_of = problem.equation.integrands.source_weights
        weights = np.hstack([weights_of(space.size) for space in problem.spaces.by_component])[None]
    return relative_difference(trials, problem.nodes.quadrature, finer, weights)


def _drift_on_trial(drift: Projection, visit: Visit, nodes: Quadrature) -> tuple[Array, float]:
    return drift.on_trial(
        Values(nodes, visit.time, drift.spaces, visit.state, motions=visit.motions)
    )


def _error_of_norm(problem: Problem, mode: PointFunction) -> float:
    """Compare ∫ mode² on the run's nodes and on its own panels, which cannot miss a peak."""
    domain, nodes = problem.equation.domain.spatial, problem.nodes.quadrature
    rules = domain.panel_rules(
        merged_panels(domain.axes, [mode.survey(domain.region, 1)]), Size(1), Size(1), 2
    )
    ours, true = (
        float(weights @ np.broadcast_to(mode(points), (len(weights), 1))[:, 0] ** 2)
        for points, weights in [
            (nodes.points, nodes.weights),
            (domain.points(rules), node_weights(rules)),
        ]
    )
    return abs(ours - true) / (max(ours, true) or 1)


def _integrands(problem: Problem) -> list[Integrand]:
    """Return the functions of the equation whose features a rule could miss."""
    equation = problem.equation
    if not equation.domain.coordinates:
        return []
    initials = [
        Integrand("initial", partial(_at_the_start, initial.function), initial.survey)
        for initial in equation.initials
        if initial.function and initial.function.tree is not None
    ]
    return initials + equation.integrands.as_functions(
        problem.space.size, problem.scheme.noise_size
    )


def _at_the_start(initial: PointFunction, points: Points, time: float, u: Array) -> Array:
    return initial(points)


def accuracy_notes(problem: Problem, errors: Mapping[str, float]) -> list[Note]:
    """Return a note for each function whose quadrature error misses the documented accuracy."""
    return [
        Note(
            "inaccurate-quadrature",
            f"`{key}` is integrated in space less accurately than 1e-4.",
            _remedy(problem, key),
        )
        for key, error in errors.items()
        if error > ACCURACY
    ]


def _remedy(problem: Problem, key: str) -> str:
    if key in ("diffusivity", "linear") and not problem.space.mesh:
        return (
            "A coefficient jumps along a curve, or has a layer or a wave that is finer than the "
            "grid or the modes. Raise J, smooth it, or use a mesh whose edges follow it."
        )
    if key in ("diffusivity", "linear", "boundary"):
        return "It jumps or has a thin layer within a cell. Use a mesh whose edges follow that."
    if key in ("functional", "observables"):
        return "Smooth its jumps and kinks with tanh."
    if problem.space.integration.sample_points and key not in ("kernel", "correlation"):
        return (
            "It has a feature that is narrower than the spacing of the points at which this scheme "
            "takes it. Refine the grid, or use `spatial: elements` or spectral, which integrate it."
        )
    if key == "initial":
        return "Smooth its jumps with tanh, or give its coefficients as a list."
    if key in ("kernel", "correlation", "noise_modes"):
        return problem.equation.noise.remedy()
    function = problem.equation.drift if key == "drift" else problem.equation.noise.forcing.g
    if function.has_code:
        return "Give it as a formula, whose jumps we can see, or raise `quadrature`."
    count = problem.nodes.choice.advised_count
    return f"Smooth its jumps, kinks and peaks, or raise `quadrature` to {count} or more."


def drift_overshoot(problem: Problem, visits: list[Visit]) -> float:
    """Return the largest factor by which a step flips a small change of the state.

    Above 1 the explicit drift is unstable. The factor is the Rayleigh quotient of the linearised
    step after some power iterations, and so is never overstated.
    """
    # Only for one real field is the linearised step symmetric.
    is_local = problem.spaces.components == 1 and problem.drift.is_local
    is_symmetric = (
        problem.equation.drift.scalar or is_local
    ) and not problem.equation.operator.why_not_self_adjoint
    if not (is_symmetric and problem.drift.follows_the_state) or problem.scheme.integrator.tamed:
        return 0.0
    largest = 0.0
    with np.errstate(all="ignore"):
        for visit in visits:
            if not visit.has_explicit_drift:
                continue
            derivative = _derivative_of_drift(problem, visit)
            if visit.length * derivative.min() <= -1:
                largest = max(largest, _overshoot(problem, visit, derivative))
    return largest


def _derivative_of_drift(problem: Problem, visit: Visit) -> Array:
    """Return ∂f/∂u at the nodes. Of the two sides the less negative counts, so a jump does not."""
    drift, values = problem.drift, problem.values(visit.time, visit.state, visit.motions)
    u = values.at_nodes
    at_u = drift.at_nodes(values.with_nodes_at(u, visit.state))
    nudge = 1e-6 * abs(u).max(axis=0) + 1e-12
    sides = [
        (drift.at_nodes(values.with_nodes_at(u + h, visit.state)) - at_u) / h
        for h in (nudge, -nudge)
    ]
    return np.asarray(np.nan_to_num(np.maximum(*sides), posinf=0, neginf=0))


def _overshoot(problem: Problem, visit: Visit, derivative: Array) -> float:
    """Return minus the least Rayleigh quotient of one linearised step, or 0 if that is less."""
    if problem.scheme.is_linear:
        integrator = problem.scheme.linear_integrator
    else:  # it is taken to treat the drift as the simplest scheme on this space does
        integrator = ImplicitEuler() if problem.solves_for_factors else ExponentialEuler()
    linear, basis = problem.linear, problem.nodes.quadrature.solution
    norms = linear.norms(np.zeros(1))
    propagator = linear.factor(integrator.propagator, visit.length)
    drift_factor = linear.factor(integrator.drift_factor, visit.length)

    # The state changes by D·change, and the step is self-adjoint in the product with D.
    change, largest = random_signs(len(visit.state), visit.state.shape[1], 0), 0.0
    change[problem.space.liftings.fixed_rows] = 0
    for _ in range(_POWER_STEPS):
        change = change / np.linalg.norm(change, axis=0)
        moved = linear.apply(drift_factor, change)
        pull = basis.analyse(derivative * basis.synthesise(moved))
        image = linear.apply(propagator, change) + visit.length * pull
        quotients = norms.total(norms.products(moved, image)) / norms.total(
            norms.products(moved, change)
        )
        largest, change = max(largest, -np.nan_to_num(quotients).min()), image
    return float(largest)
