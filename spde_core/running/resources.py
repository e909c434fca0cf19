"""Rough time and memory of a case on one current core, to size tasks and jobs."""

import math
from dataclasses import dataclass

from spde_core.conventions import FEW_LEVELS
from spde_core.equation.linear.fitting import USUAL_DEGREE
from spde_core.equation.noise.shortcuts.quadratic_form import FORM_BYTES
from spde_core.exact.ratios import exact_bytes, exact_cost
from spde_core.scheme.memory import batch_bytes
from spde_core.scheme.problem import Problem
from spde_core.scheme.requirements import takes_series, turns_of_a_step
from spde_core.spaces import costs

# The seconds of one operation: in a matrix product, on an array's element, in a sparse solve, and
# for a normal draw.
_MULTIPLY_ADD, _ELEMENT, _SPARSE_ENTRY, _DRAW = 3e-11, 5e-10, 2.5e-10, 2e-9
# The seconds of a formula at one node: within a fused kernel, compiled by itself, and in NumPy.
_FUSED_NODE, _UNFUSED_NODE, _NUMPY_NODE = 5e-10, 2e-9, 6e-9
# The seconds of the interpreter for each kick of a batch, and for its replay.
_PYTHON_PER_KICK, _REPLAY_PER_KICK = 2.5e-5, 2.5e-4
_IMPLICIT_ITERATIONS = 8


@dataclass(frozen=True)
class Resources:
    """What a case needs: core time once and for each batch, and bytes of memory."""

    setup_seconds: float = 0.0
    batch_seconds: float = 0.0
    memory: int = 0

    def __add__(self, other: "Resources") -> "Resources":
        return Resources(
            self.setup_seconds + other.setup_seconds,
            self.batch_seconds + other.batch_seconds,
            self.memory + other.memory,
        )

    def seconds_for(self, batches: int) -> float:
        """Return the core time of a case's own values and of so many batches."""
        return self.setup_seconds + batches * self.batch_seconds


def estimate_run(problem: Problem, paths: int, iotas: int) -> Resources:
    """Estimate a batch of so many paths, with the regularity terms for so many values of ι."""
    scheme = problem.scheme
    kick = _kick_seconds(problem, with_terms=bool(iotas))
    path = _DRAW * int(scheme.steps.sum()) * scheme.motions + kick * scheme.grid_steps
    memory = batch_bytes(problem, bool(iotas))
    if iotas:
        of_rhs = _estimate_rhs(problem, iotas, kick)
        path += of_rhs.batch_seconds
        memory += of_rhs.memory
    if problem.solves_for_factors:  # a kick is solved for at every step that it waits
        solves = problem.timeline.steps * (len(scheme.groups) + (4 if iotas else 0))
        if takes_series(problem):  # which takes all the steps of a wait at once
            solves = scheme.grid_steps * (4 if iotas else 1) * len(scheme.integrator.noise_times)
            solves *= USUAL_DEGREE + round(turns_of_a_step(problem))
        entries = costs.factor_entries(problem.space) * problem.spaces.components
        path += _SPARSE_ENTRY * solves * entries

    python = _PYTHON_PER_KICK * scheme.grid_steps * (1 if problem.equation.is_scalar else 4)
    if scheme.integrator.has_implicit_drift:
        python *= _IMPLICIT_ITERATIONS
    checks = _REPLAY_PER_KICK * scheme.grid_steps + (30 if paths > 1 else 6) * path
    return Resources(
        setup_seconds=0.03 + _MULTIPLY_ADD * costs.setup_cost(problem.space) + checks,
        batch_seconds=python * (1.5 if iotas else 1) + path * paths,
        memory=memory,
    )


def _transform_seconds(problem: Problem) -> float:
    """Estimate one path's way from the state to the nodes, or back."""
    nodes = problem.nodes.count
    return _MULTIPLY_ADD * costs.transform_cost(problem.space, nodes) if nodes else 0.0


def _kick_seconds(problem: Problem, with_terms: bool) -> float:
    """Estimate one path's step of one grid: its passes over the nodes, and its linear part."""
    scheme, equation, nodes = problem.scheme, problem.equation, problem.nodes.count
    if not scheme.is_linear:
        per_node = _NUMPY_NODE
    elif equation.is_scalar and not equation.slopes:
        per_node = _FUSED_NODE
    else:
        per_node = _UNFUSED_NODE
    passes = 2.0 if equation.has_drift else 0.0
    if problem.noise.uses_nodes or not scheme.is_linear:
        passes += 2.5
    passes *= len(scheme.integrator.noise_times) * problem.spaces.components
    if scheme.integrator.has_implicit_drift:
        passes += 2 * _IMPLICIT_ITERATIONS
    linear = _ELEMENT * problem.spectral_bounds.factor_size * (2 if with_terms else 0.5)
    return passes * (_transform_seconds(problem) + per_node * nodes / 2) + linear


def _estimate_rhs(problem: Problem, iotas: int, kick_seconds: float) -> Resources:
    """Estimate the integrand of RHS for a batch of one path."""
    scheme, equation, nodes = problem.scheme, problem.equation, problem.nodes.count
    increments = int(scheme.steps.sum())
    if problem.conventions.samples_rhs:
        return Resources(batch_seconds=_DRAW * increments + kick_seconds * scheme.grid_steps / 2)
    if problem.noise.is_diagonal:
        return Resources()
    if not equation.noise.forcing.scalar:  # each motion of each level takes a kick of its own
        return Resources(batch_seconds=kick_seconds * increments * scheme.motions / 2)

    # One real field goes level by level, or through a quadratic form if that is cheaper.
    form_entries, seconds = nodes**2 // 4**equation.domain.dimension, 0.0
    per_level = (_transform_seconds(problem) + _ELEMENT * nodes) / 3
    for levels, steps in zip(scheme.groups, scheme.group_steps, strict=True):
        is_periodic = bool(equation.domain.periodic_axes)
        products = form_entries if is_periodic else problem.space.rows * len(levels)
        by_level, by_form = len(levels) * per_level, _MULTIPLY_ADD * iotas * products
        seconds += steps * (by_level if equation.noise.has_own_modes else min(by_form, by_level))
    if scheme.has_sides and scheme.L <= FEW_LEVELS:
        return Resources(batch_seconds=seconds)
    form_bytes = 8 * form_entries
    kept_bytes = min(form_bytes * len(scheme.groups), max(FORM_BYTES, form_bytes))
    return Resources(batch_seconds=seconds, memory=iotas * kept_bytes)


def estimate_field(problem: Problem) -> float:
    """Estimate the seconds for one path's values on the fine grid of a maximum norm."""
    modes, domain = problem.space.size, problem.equation.domain.spatial
    if problem.space.mesh:
        return 16 * _ELEMENT * modes.count
    nodes = 2 * math.prod(domain.node_counts(modes, modes, problem.equation.node_options)) + 1
    return 2 * _MULTIPLY_ADD * domain.transform_cost(nodes, modes) + 4 * _ELEMENT * nodes


def estimate_exact(problem: Problem) -> Resources:
    """Estimate the exact values of a case."""
    scheme = problem.scheme
    seconds = 2 * _PYTHON_PER_KICK * scheme.grid_steps + 2 * _MULTIPLY_ADD * exact_cost(problem)
    return Resources(setup_seconds=seconds, memory=exact_bytes(problem))
