"""What the states that a run meets say of its quadrature, and of its explicit drift."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.model.functions import PointFunction
from spde_core.model.quadrature import Quadrature
from spde_core.model.resolution.integrands import (
    ACCURACY,
    Trial,
    random_signs,
    relative_difference,
)
from spde_core.scheme.integrators.exponential_euler import ExponentialEuler
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import Step

_TIMES, _PATHS = 8, 8
_POWER_STEPS = 12


class Visit(NamedTuple):
    """A step's start, its length, and the state of a few paths there."""

    time: float
    length: float
    state: Array


class Visits:
    """A few of a run's states, spread evenly over its steps."""

    def __init__(self, problem: Problem) -> None:
        self._times, self._index = problem.timeline.times, 0
        self._wanted = set(np.linspace(0, problem.timeline.steps - 1, _TIMES).astype(int).tolist())
        self.kept: list[Visit] = []
        self._keep(np.repeat(problem.initial[:, None], _PATHS, axis=1))

    def see(self, step: Step) -> None:
        self._index += 1
        if self._index in self._wanted:
            self._keep(step.state[:, :_PATHS])

    def watch(self, steps: Iterable[Step]) -> Iterator[Step]:
        for step in steps:
            self.see(step)
            yield step

    def _keep(self, state: Array) -> None:
        start, end = self._times[self._index : self._index + 2].tolist()
        if (sound := (abs(state) < 1e100).all(axis=0)).any():
            self.kept.append(Visit(start, end - start, np.ascontiguousarray(state[:, sound])))


def visits_without_paths(problem: Problem) -> list[Visit]:
    """For exact values. Their g is affine in u, so any state shows how well it is integrated."""
    times, J = problem.timeline.times, problem.scheme.J
    size = max(float(abs(problem.initial).max()), 1e-3)
    state = problem.initial[:, None] + size * random_signs(J, _PATHS, 0) / np.c_[1 : J + 1] ** 2
    indices = np.unique(np.linspace(0, len(times) - 2, _TIMES).astype(int))
    return [Visit(times.item(i), times.item(i + 1) - times.item(i), state) for i in indices]


def quadrature_errors(problem: Problem, visits: list[Visit], iotas: Array) -> dict[str, float]:
    """By the key of the function: the relative difference from a finer rule."""
    equation, scheme, errors = problem.equation, problem.scheme, {}
    if equation.noise_modes:
        errors[equation.noise_modes.key] = equation.noise_modes.error(scheme.L)
    if problem.lattice:  # taking values at the grid points is part of that scheme
        return errors
    if isinstance(equation.initial, PointFunction) and not equation.initial.is_zero:
        errors["initial"] = equation.projection.error(scheme.J)
    if not equation.needs_quadrature:
        return errors
    choice = problem.rule_choice
    rules = (
        problem.quadrature,
        Quadrature(equation.space, choice.finer_rules(), scheme.J, equation.noise_modes),
    )
    if equation.noise_uses_points:
        deviations = np.sqrt(problem.variances)[:, None]
        trials = (
            Trial(
                equation.noise,
                time,
                state,
                deviations * random_signs(scheme.L, state.shape[1], i),
                equation.noise.slopes,
            )
            for i, (time, _, state) in enumerate(visits)
        )
        errors["noise"] = relative_difference(trials, *rules, problem.mode_weights(iotas))
    if equation.has_drift:
        trials = (
            Trial(equation.drift, time, state, None, equation.drift.slopes)
            for time, _, state in visits
        )
        errors["drift"] = relative_difference(
            trials, *rules, equation.source_weights(scheme.J)[None]
        )
    return errors | {key: max(errors[key], error) for key, error in choice.unresolved.items()}


def accuracy_notes(problem: Problem, errors: Mapping[str, float]) -> list[str]:
    """A sentence for each function that misses the documented accuracy."""
    return [
        f"`{key}` is integrated in space less accurately than 1e-4. {_remedy(problem, key)}"
        for key, error in errors.items()
        if error > ACCURACY
    ]


def _remedy(problem: Problem, key: str) -> str:
    if key == "initial":
        return "Smooth its jumps with tanh, or give its coefficients as a list."
    if key == "kernel":
        return "Give it a longer correlation length, or make it smoother where x = x2."
    if key == "noise_modes":
        return "Smooth their jumps with tanh."
    if key == "functional":
        return "Smooth its jumps and kinks with tanh."
    if getattr(problem.equation, key).tree is None:
        return "Give it as a formula, whose jumps we can see, or raise `quadrature`."
    return f"Smooth its jumps and kinks, or raise `quadrature`, to {_finer_count(problem)} say."


def _finer_count(problem: Problem) -> int:
    """Not a power of two, which would select the midpoint rule."""
    rules = problem.rule_choice.rules
    count = problem.space.nodes_per_direction(rules)
    return 10 * (1 + {1: 8, 2: 3, 3: 2}[len(rules)] * count // 10)


def drift_overshoot(problem: Problem, visits: list[Visit]) -> float:
    """The largest factor by which a step flips a small change of the state and magnifies it.

    Above 1 the explicit drift is unstable. The factor is the Rayleigh quotient of the linearised
    step after some power iterations, and so is never overstated.
    """
    drift, largest = problem.equation.drift, 0.0
    if "u" not in drift.names or problem.scheme.integrator.tamed:
        return largest
    # An integrator that is not linear is taken to treat the drift as exponential Euler does.
    integrator = problem.linear_integrator if problem.is_linear else ExponentialEuler()
    nodes = problem.quadrature
    with np.errstate(all="ignore"):
        for time, length, state in visits:
            u = nodes.solution.synthesise(state)
            nudge = 1e-6 * abs(u).max(axis=0) + 1e-12
            # The lesser of the two one-sided slopes, so that a jump does not count as one.
            points = nodes.points_with(drift.slopes, state)
            at_u = drift(points, time, u)
            sides = [(drift(points, time, u + h) - at_u) / h for h in (nudge, -nudge)]
            slope = np.nan_to_num(np.maximum(*sides), posinf=0, neginf=0)
            if length * slope.min() > -1:
                continue
            z = problem.eigenvalues[:, None] * length
            propagator, root = integrator.propagator(z), np.sqrt(abs(integrator.drift_factor(z)))
            change = root * random_signs(len(state), state.shape[1], 0)
            for _ in range(_POWER_STEPS):
                change /= np.linalg.norm(change, axis=0)
                pull = nodes.solution.analyse(slope * nodes.solution.synthesise(root * change))
                image = propagator * change + length * root * pull
                largest = max(largest, -np.nan_to_num((change * image).sum(axis=0)).min())
                change = image
    return float(largest)
