"""What the states that a run meets say of its quadrature, and of its explicit drift."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.fields.projection import Projection
from spde_core.equation.fields.values import Values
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
from spde_core.spaces.rule_errors import ACCURACY, random_signs, relative_difference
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
    """As that step showed. A user's integrator does not say so."""


class Visits:
    """A few of a run's states, spread evenly over its steps."""

    def __init__(self, problem: Problem) -> None:
        self._times, self._index = problem.timeline.times, 0
        self._wanted, self._paths = _visited(problem)
        self.kept: list[Visit] = []
        self._keep(np.repeat(problem.initial.mean[:, None], self._paths, axis=1))

    def see(self, step: Step) -> None:
        if self.kept and self.kept[-1].time == step.merged.start:
            self.kept[-1] = self.kept[-1]._replace(has_explicit_drift=step.has_explicit_drift)
        self._index += 1
        if self._index in self._wanted:
            self._keep(step.state[:, : self._paths])

    def watch(self, steps: Iterable[Step]) -> Iterator[Step]:
        for step in steps:
            self.see(step)
            yield step

    def _keep(self, state: Array) -> None:
        start, end = self._times[self._index : self._index + 2].tolist()
        if (sound := (abs(state) < 1e100).all(axis=0)).any():
            self.kept.append(Visit(start, end - start, np.ascontiguousarray(state[:, sound])))


def _visited(problem: Problem) -> tuple[list[int], int]:
    """The steps, and how many paths. The error of a large state is itself a mean."""
    is_large = problem.conventions.is_large or (
        problem.scheme.has_sides and problem.nodes.count >= _MANY_NODES
    )
    times, paths = (_TIMES_IF_LARGE, 1) if is_large else (_TIMES, _PATHS)
    return np.unique(np.linspace(0, problem.timeline.steps - 1, times).astype(int)).tolist(), paths


def visits_without_paths(problem: Problem) -> list[Visit]:
    """For exact values. Their g is affine in u, so any state shows how well it is integrated."""
    times, J = problem.timeline.times, problem.spaces.rows
    ranks = np.tile(np.arange(1.0, problem.space.rows + 1), problem.spaces.components)
    size, (indices, paths) = max(float(abs(problem.initial.mean).max()), 1e-3), _visited(problem)
    state = problem.initial.mean[:, None] + size * random_signs(J, paths, 0) / ranks[:, None] ** 2
    is_explicit = not problem.scheme.integrator.has_implicit_drift
    return [
        Visit(times.item(i), times.item(i + 1) - times.item(i), state, is_explicit) for i in indices
    ]


def quadrature_errors(problem: Problem, visits: list[Visit], iotas: Array) -> dict[str, float]:
    """By the key of the function: the relative difference from a finer rule."""
    equation, space, L = problem.equation, problem.space, problem.scheme.noise_size
    errors, f = equation.noise.errors(L), problem.drift
    integrands = _integrands(problem)
    snapshots = [snapshot for integrand in integrands for snapshot in integrand.snapshots]
    errors |= space.integration.missed_features(integrands + snapshots)
    if space.integration.sample_points:  # taking values at its points is part of that scheme
        return errors
    if integrated := [own for own in equation.initials if own.is_integrated]:
        errors["initial"] = max(map(space.integration.projection_error, integrated))
    if f.is_zero and not problem.noise.uses_nodes:
        return errors
    choice, alike = problem.nodes.choice, np.ones((1, problem.spaces.rows))
    rules = problem.nodes.quadrature, space.quadrature(choice.finer_rules())
    if problem.noise.uses_nodes:
        deviations = np.sqrt(problem.noise.draw_variances)[:, None]
        trials = (
            partial(
                problem.noise.on_trial,
                time,
                state,
                deviations * random_signs(len(deviations), state.shape[1], i),
            )
            for i, (time, _, state, _) in enumerate(visits)
        )
        weights = problem.linear.norm_weights(iotas) if space.matrices is None else alike
        errors["noise"] = relative_difference(trials, *rules, weights)
        for mode in equation.noise.unfollowed_formulas(L):
            errors[mode.key] = max(errors.get(mode.key, 0), _error_of_norm(problem, mode))
    if not f.is_zero:
        trials = (partial(_drift_on_trial, f, visit) for visit in visits)
        weights = np.tile(
            equation.integrands.source_weights(space.size), (1, problem.spaces.components)
        )
        errors["drift"] = relative_difference(
            trials, *rules, weights if space.matrices is None else alike
        )
    moving = space.integration.missed_between(problem.nodes.quadrature, snapshots)
    for key, error in [*choice.unresolved.items(), *moving.items()]:
        errors[key] = max(errors.get(key, 0), error)
    return errors


def _drift_on_trial(drift: Projection, visit: Visit, nodes: Quadrature) -> tuple[Array, float]:
    return drift.on_trial(Values(nodes, visit.time, drift.spaces, visit.state))


def _error_of_norm(problem: Problem, mode: PointFunction) -> float:
    """Compare ∫ mode² on the run's nodes and on its own panels, which cannot miss a peak."""
    domain, nodes = problem.equation.domain.spatial, problem.nodes.quadrature
    rules = domain.panel_rules(
        merged_panels(domain.axes, [mode.survey(domain.region, 1)]), Size(1), Size(1), 2
    )
    found, true = (
        float(weights @ np.broadcast_to(mode(points), (len(weights), 1))[:, 0] ** 2)
        for points, weights in [
            (nodes.points, nodes.weights),
            (domain.points(rules), node_weights(rules)),
        ]
    )
    return abs(found - true) / (max(found, true) or 1)


def _integrands(problem: Problem) -> list[Integrand]:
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
    if key in ("diffusivity", "boundary"):
        return "It jumps or has a thin layer within a cell. Use a mesh whose edges follow that."
    if problem.space.integration.sample_points and key not in (
        "kernel",
        "correlation",
        "functional",
        "observables",
    ):
        return (
            "It has a feature that is narrower than the spacing of the points at which this scheme "
            "takes it. Refine the grid, or use `spatial: elements` or spectral, which integrate it."
        )
    if key == "initial":
        return "Smooth its jumps with tanh, or give its coefficients as a list."
    if key in ("kernel", "correlation", "noise_modes"):
        return problem.equation.noise.remedy()
    function = problem.equation.drift if key == "drift" else problem.equation.noise.forcing.g
    if key in ("functional", "observables"):
        return "Smooth its jumps and kinks with tanh."
    if function.has_code:
        return "Give it as a formula, whose jumps we can see, or raise `quadrature`."
    count = problem.nodes.choice.advised_count
    return f"Smooth its jumps, kinks and peaks, or raise `quadrature` to {count} or more."


def drift_overshoot(problem: Problem, visits: list[Visit]) -> float:
    """The largest factor by which a step flips a small change of the state and magnifies it.

    Above 1 the explicit drift is unstable. The factor is the Rayleigh quotient of the linearised
    step after some power iterations, and so is never overstated.
    """
    drift, largest = problem.drift, 0.0
    # Only for one real field is the linearised step symmetric.
    is_symmetric = problem.equation.drift.scalar and problem.equation.operator.is_diagonal
    if not (is_symmetric and drift.follows_the_state) or problem.scheme.integrator.tamed:
        return largest
    # An integrator that is not linear is taken to treat the drift as exponential Euler does.
    stand_in = ExponentialEuler() if problem.space.matrices is None else ImplicitEuler()
    integrator = problem.scheme.linear_integrator if problem.scheme.is_linear else stand_in
    nodes, linear, norms = (
        problem.nodes.quadrature,
        problem.linear,
        problem.linear.norms(np.zeros(1)),
    )
    with np.errstate(all="ignore"):
        for time, length, state, _ in (own for own in visits if own.has_explicit_drift):
            values = problem.values(time, state)
            u = values.at_nodes
            at_u = drift.at_nodes(values.with_nodes_at(u, state))
            nudge = 1e-6 * abs(u).max(axis=0) + 1e-12
            # The lesser of the two one-sided slopes, so that a jump does not count as one.
            sides = [
                (drift.at_nodes(values.with_nodes_at(u + h, state)) - at_u) / h
                for h in (nudge, -nudge)
            ]
            slope = np.nan_to_num(np.maximum(*sides), posinf=0, neginf=0)
            if length * slope.min() > -1:
                continue
            functions = integrator.propagator, integrator.drift_factor
            propagator, of_drift = (linear.factor(own, length) for own in functions)
            # The state changes by D·change, and the step is self-adjoint in the product with D.
            change = random_signs(len(state), state.shape[1], 0)
            change[problem.space.liftings.fixed_rows] = 0
            for _ in range(_POWER_STEPS):
                moved = linear.apply(of_drift, change := change / np.linalg.norm(change, axis=0))
                pull = nodes.solution.analyse(slope * nodes.solution.synthesise(moved))
                image = linear.apply(propagator, change) + length * pull
                gained, size = (norms.total(norms.products(moved, own)) for own in (image, change))
                largest, change = max(largest, -np.nan_to_num(gained / size).min()), image
    return float(largest)
