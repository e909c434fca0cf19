"""Rough time and memory of a case on one current core, to size tasks and jobs."""

import math
from dataclasses import dataclass

from spde_core.conventions import FEW_LEVELS
from spde_core.equation.noise.shortcuts.quadratic_form import FORM_BYTES
from spde_core.exact.ratios import exact_bytes, exact_cost
from spde_core.scheme.memory import batch_bytes
from spde_core.scheme.problem import Problem
from spde_core.spaces import costs

_MULTIPLY_ADD, _ELEMENT, _DRAW = 3e-11, 5e-10, 2e-9
_PYTHON_PER_KICK, _REPLAY_PER_KICK = 2.5e-5, 2.5e-4
_IMPLICIT_ITERATIONS, _SPARSE_ENTRY = 8, 2.5e-10
_FUSED_NODE, _UNFUSED_NODE, _NUMPY_NODE = 5e-10, 2e-9, 6e-9


@dataclass(frozen=True)
class Resources:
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
    """Stepping a batch, with the regularity terms for that many values of ι."""
    scheme, nodes = problem.scheme, problem.nodes.count
    equation, transform, node = problem.equation, 0.0, 0.0
    if nodes:
        transform = _MULTIPLY_ADD * costs.transform_cost(problem.space, nodes)
        is_fused = problem.scheme.is_linear and equation.is_scalar and not equation.slopes
        node = (
            _FUSED_NODE if is_fused else _UNFUSED_NODE if problem.scheme.is_linear else _NUMPY_NODE
        )
    passes = 2 * equation.has_drift + 2.5 * (
        problem.noise.uses_nodes or not problem.scheme.is_linear
    )
    passes *= len(scheme.integrator.noise_times) * problem.spaces.components
    passes += 2 * _IMPLICIT_ITERATIONS * (scheme.integrator.has_implicit_drift and bool(nodes))
    kick = passes * (
        transform + node * nodes / 2
    ) + _ELEMENT * problem.spectral_bounds.factor_size * (2 if iotas else 0.5)
    path, forms = _DRAW * int(scheme.steps.sum()) * scheme.motions + kick * scheme.grid_steps, 0
    if iotas and problem.conventions.samples_rhs:
        path += _DRAW * int(scheme.steps.sum()) + kick * scheme.grid_steps / 2
    elif iotas and not equation.noise.forcing.scalar:
        path += (
            kick * int(scheme.steps.sum()) * scheme.motions * (not problem.noise.is_diagonal) / 2
        )
    elif iotas and not problem.noise.is_diagonal:
        entries = nodes**2 // 4**equation.domain.dimension
        has_structure = equation.domain.boundary != "periodic"
        for levels, steps in zip(scheme.groups, scheme.group_steps, strict=True):
            by_level = len(levels) * (transform + _ELEMENT * nodes) / 3
            by_form = (
                _MULTIPLY_ADD
                * iotas
                * (problem.space.rows * len(levels) if has_structure else entries)
            )
            path += steps * (by_level if equation.noise.has_own_modes else min(by_form, by_level))
        forms = iotas * min(8 * entries * len(scheme.groups), max(FORM_BYTES, 8 * entries))
        forms *= scheme.L > FEW_LEVELS or not scheme.has_sides
    if problem.space.matrices:  # a kick is solved for at every step that it waits
        solves = problem.timeline.steps * (len(scheme.groups) + 4 * bool(iotas))
        path += (
            _SPARSE_ENTRY * solves * costs.factor_entries(problem.space) * problem.spaces.components
        )
    python = _PYTHON_PER_KICK * scheme.grid_steps * (1 if equation.is_scalar else 4)
    python *= _IMPLICIT_ITERATIONS if scheme.integrator.has_implicit_drift else 1
    return Resources(
        setup_seconds=0.03
        + _MULTIPLY_ADD * costs.setup_cost(problem.space)
        + _REPLAY_PER_KICK * scheme.grid_steps
        + (30 if paths > 1 else 6) * path,
        batch_seconds=python * (1.5 if iotas else 1) + path * paths,
        memory=batch_bytes(problem, bool(iotas)) + forms,
    )


def estimate_field(problem: Problem) -> float:
    """The seconds for one path's values on the fine grid of a maximum norm."""
    modes, space = problem.space.size, problem.equation.domain.spatial
    if problem.space.mesh:
        return 16 * _ELEMENT * modes.count
    nodes = 2 * math.prod(space.node_counts(modes, modes, problem.equation.node_options)) + 1
    return 2 * _MULTIPLY_ADD * space.transform_cost(nodes, modes) + 4 * _ELEMENT * nodes


def estimate_exact(problem: Problem) -> Resources:
    scheme = problem.scheme
    seconds = 2 * _PYTHON_PER_KICK * scheme.grid_steps + 2 * _MULTIPLY_ADD * exact_cost(problem)
    return Resources(setup_seconds=seconds, memory=exact_bytes(problem))
