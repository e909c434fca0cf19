"""Rough time and memory of a case on one current core, to size tasks and jobs."""

from dataclasses import dataclass

from spde_core.analysis.exact_regularity import exact_cost
from spde_core.model.energy import FORM_BYTES
from spde_core.scheme.problem import Problem

_MULTIPLY_ADD = 5e-11
_ELEMENT = 1e-9
_DRAW = 4e-9
_PYTHON_A_KICK = 5e-5


@dataclass(frozen=True)
class Estimate:
    facts_seconds: float = 0.0
    batch_seconds: float = 0.0
    memory: int = 0

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(
            self.facts_seconds + other.facts_seconds,
            self.batch_seconds + other.batch_seconds,
            self.memory + other.memory,
        )


def estimate_run(problem: Problem, paths: int, iotas: int) -> Estimate:
    """Stepping a batch, with the regularity terms for that many values of ι."""
    scheme, nodes = problem.scheme, problem.nodes
    transform = 0.0
    if nodes:
        transform = problem.equation.space.transform_cost(nodes, scheme.J) + 20 * nodes
    kick = _MULTIPLY_ADD * 3 * transform + _ELEMENT * scheme.J * (2 if iotas else 0.5)
    path = _DRAW * int(scheme.steps.sum()) + kick * scheme.grid_steps
    forms = 0
    if iotas and not problem.equation.is_diagonal:
        entries = nodes**2 // 4 ** len(problem.equation.space.axes)
        for levels, steps in zip(scheme.groups, scheme.group_steps, strict=True):
            path += _MULTIPLY_ADD * steps * min(iotas * entries, len(levels) * transform)
        forms = iotas * min(8 * entries * len(scheme.groups), max(FORM_BYTES, 8 * entries))
    python = _PYTHON_A_KICK * scheme.grid_steps
    return Estimate(
        facts_seconds=0.02 + 4 * python + _ELEMENT * 20 * scheme.J * scheme.grid_steps,
        batch_seconds=python * (2 if iotas else 1) + path * paths,
        memory=problem.memory + forms,
    )


def estimate_exact(problem: Problem) -> Estimate:
    scheme = problem.scheme
    matrices = 0 if problem.equation.is_diagonal else scheme.J**2 * (4 + len(scheme.groups))
    seconds = 2 * _PYTHON_A_KICK * scheme.grid_steps + 2 * _MULTIPLY_ADD * exact_cost(problem)
    return Estimate(facts_seconds=seconds, memory=8 * matrices)
