"""What is learnt of a scheme by watching its first batch: its replay, and its accuracy."""

from dataclasses import asdict, dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.checks.accuracy import (
    Visit,
    Visits,
    accuracy_notes,
    drift_overshoot,
    quadrature_errors,
    visits_without_paths,
)
from spde_core.checks.cautions import cautions
from spde_core.checks.judgement import Judgement
from spde_core.checks.replay import TermsReplay, largest_misfit, seeded_replay
from spde_core.notes import Note
from spde_core.observers.regularity import Regularity
from spde_core.scheme.problem import Problem
from spde_core.scheme.stepper import seeded_steps
from spde_core.usercode.repeats import unrepeatable_code, watching_repeats

_UNSTABLE_DRIFT = Note(
    "unstable-drift",
    "The explicit drift is unstable at these steps: a step overshoots, and magnifies any change "
    "of the state.",
    "Use `integrator: drift-implicit`, or raise `n`.",
)
_PATHS_OF_A_TRIAL, _STEPS_OF_A_TRIAL = 8, 2048


@dataclass(frozen=True)
class Inspection:
    """The findings on one scheme's run. They are stored with its case."""

    replay_misfit: float
    quadrature_errors: dict[str, float]
    drift_overshoot: float
    unrepeatable: list[str] = field(default_factory=list)
    """The names of any code of the user's that gave other numbers on the same input."""

    @classmethod
    def of(cls, problem: Problem, misfit: float, visits: list[Visit], iotas: Array) -> "Inspection":
        """Complete a replay's misfit with what the visited states and the repeated calls show."""
        errors = quadrature_errors(problem, visits, iotas)
        overshoot = drift_overshoot(problem, visits)
        for initial in problem.equation.initials:
            if initial.function and initial.function.tree is None:
                # Its coefficients are kept, and so the batch may not have called it.
                initial.values(initial.rules(problem.scheme.solution_size))
        return cls(misfit, errors, overshoot, unrepeatable_code(problem.scheme.integrator.label))

    @property
    def is_unstable(self) -> bool:
        return self.drift_overshoot > 1 + 1e-6

    def notes(self, problem: Problem) -> list[Note]:
        """Return the notes on what was measured of this problem's run."""
        notes = accuracy_notes(problem, self.quadrature_errors)
        if self.is_unstable:
            notes.append(_UNSTABLE_DRIFT)
        return notes


def as_stored(inspection: Any) -> dict[str, Any]:
    """Return an inspection, or a dataclass that holds some, as the plain data of a store."""

    def kept(fields: list[tuple[str, Any]]) -> dict[str, Any]:
        return {name: value for name, value in fields if name != "unrepeatable" or value}

    return asdict(inspection, dict_factory=kept)


def judge_run(
    judgement: Judgement, first_draws: Array, *watched: tuple[Problem, Inspection]
) -> None:
    """Add the checks and the notes that every kind of row has.

    `watched` has the row's scheme, and then its reference if it has one.
    """
    problems, inspections = zip(*watched, strict=True)
    judgement.check_replay(
        largest_misfit(*(inspection.replay_misfit for inspection in inspections)),
        sorted({name for inspection in inspections for name in inspection.unrepeatable}),
        has_users_step=any(problem.scheme.has_users_step for problem in problems),
    )
    judgement.check_streams(first_draws)
    errors = [
        error for inspection in inspections for error in inspection.quadrature_errors.values()
    ]
    judgement.columns["quadrature_error"] = float(np.max(errors, initial=0.0))
    omitted = problems[0].equation.noise.omitted_variance(problems[0].noise.variances)
    if omitted is not None:
        judgement.columns["omitted_variance"] = omitted
    judgement.notes += cautions(
        problems, [inspection.notes(problem) for problem, inspection in watched]
    )


def inspected_batch(
    problem: Problem, regularity: Regularity, seed: np.random.SeedSequence
) -> tuple[Array, Array, Inspection]:
    """Run a batch under watch. Return its terms (path, term, ι), first draws and inspection."""
    paths = problem.conventions.batch_paths
    stepping, increments = seeded_steps(problem, seed, paths, with_energies=True)
    replay, visits = TermsReplay(problem, regularity, seed, paths), Visits(problem)
    stepping = replay.watch(visits.watch(stepping))
    terms = regularity.measure(stepping, paths, seed, replay.see_energy)
    inspection = Inspection.of(problem, replay.misfit(terms), visits.kept, regularity.iotas)
    return terms, increments.first_draws, inspection


def inspected_trial(problem: Problem, seed: np.random.SeedSequence, iotas: Array) -> Inspection:
    """Inspect a short trial run, for a case of exact values that has no batch to watch."""
    paths = min(_PATHS_OF_A_TRIAL, problem.conventions.batch_paths)
    replay = seeded_replay(problem, seed, paths)
    stepping, _ = seeded_steps(problem, seed, paths)
    with watching_repeats():
        with np.errstate(all="ignore"):
            for step in islice(stepping, _STEPS_OF_A_TRIAL):
                replay.see(step)
        return Inspection.of(problem, replay.misfit, visits_without_paths(problem), iotas)
