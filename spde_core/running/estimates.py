"""Rough time and memory of a case on one current core, to size tasks and jobs."""

import math
from dataclasses import dataclass

from spde_core.analysis.exact_regularity import exact_cost
from spde_core.model.energy import FORM_BYTES
from spde_core.scheme.problem import Problem

_MULTIPLY_ADD, _ELEMENT, _DRAW = 3e-11, 5e-10, 2e-9
_PYTHON_PER_KICK, _REPLAY_PER_KICK = 2.5e-5, 2.5e-4
_FUSED_NODE, _NUMPY_NODE = 5e-10, 6e-9


@dataclass(frozen=True)
class Estimate:
    setup_seconds: float = 0.0
    batch_seconds: float = 0.0
    memory: int = 0

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(
            self.setup_seconds + other.setup_seconds,
            self.batch_seconds + other.batch_seconds,
            self.memory + other.memory,
        )


def estimate_run(problem: Problem, paths: int, iotas: int) -> Estimate:
    """Stepping a batch, with the regularity terms for that many values of ι."""
    scheme, nodes = problem.scheme, problem.nodes
    equation, transform, node = problem.equation, 0.0, 0.0
    if nodes:
        transform = _MULTIPLY_ADD * equation.space.transform_cost(nodes, scheme.J)
        node = _FUSED_NODE if problem.is_linear and not equation.slopes else _NUMPY_NODE
    passes = 2 * equation.has_drift + 2.5 * (equation.noise_uses_points or not problem.is_linear)
    kick = passes * (transform + node * nodes / 2) + _ELEMENT * scheme.J * (2 if iotas else 0.5)
    path, forms = _DRAW * int(scheme.steps.sum()) + kick * scheme.grid_steps, 0
    if iotas and not equation.is_diagonal:
        entries = nodes**2 // 4 ** len(equation.space.axes)
        has_structure = getattr(equation.space, "boundary", None) != "periodic"
        for levels, steps in zip(scheme.groups, scheme.group_steps, strict=True):
            by_level = len(levels) * (transform + _ELEMENT * nodes) / 3
            by_form = _MULTIPLY_ADD * iotas * (scheme.J * len(levels) if has_structure else entries)
            path += steps * (by_level if equation.noise_modes else min(by_form, by_level))
        forms = iotas * min(8 * entries * len(scheme.groups), max(FORM_BYTES, 8 * entries))
    python = _PYTHON_PER_KICK * scheme.grid_steps
    return Estimate(
        setup_seconds=0.03 + _REPLAY_PER_KICK * scheme.grid_steps + 30 * path,
        batch_seconds=python * (1.5 if iotas else 1) + path * paths,
        memory=problem.memory + forms,
    )


def estimate_field(problem: Problem) -> float:
    """The seconds for one path's values on the fine grid of a maximum norm."""
    modes, space = problem.scheme.J, problem.equation.space
    nodes = 2 * math.prod(space.node_counts(modes, modes, None)) + 1
    return 2 * _MULTIPLY_ADD * space.transform_cost(nodes, modes) + 4 * _ELEMENT * nodes


def estimate_exact(problem: Problem) -> Estimate:
    scheme = problem.scheme
    matrices = 0 if problem.equation.is_diagonal else scheme.J**2 * (4 + len(scheme.groups))
    seconds = 2 * _PYTHON_PER_KICK * scheme.grid_steps + 2 * _MULTIPLY_ADD * exact_cost(problem)
    return Estimate(setup_seconds=seconds, memory=8 * matrices)
