"""What watching a scheme run adds to its row, in either kind of table."""

from spde_core.analysis.accuracy import accuracy_notes
from spde_core.analysis.first_batch import Inspection
from spde_core.analysis.judgement import Judgement
from spde_core.scheme.problem import Problem
from spde_core.studies.columns import SEPARATOR

UNSTABLE = (
    "The explicit drift is unstable at these steps: a step overshoots, and magnifies any change "
    "of the state. Raise `n`, or move the drift's linear part to `damping`, which is implicit."
)


def is_unstable(found: Inspection) -> bool:
    return found.drift_overshoot > 1 + 1e-6


def add_accuracy(judgement: Judgement, problem: Problem, found: Inspection) -> None:
    error = max(found.quadrature_errors.values(), default=0.0)
    known = float(judgement.columns.get("quadrature_error", 0.0))
    judgement.columns["quadrature_error"] = max(error, known)
    judgement.notes += accuracy_notes(problem, found.quadrature_errors)
    if is_unstable(found):
        judgement.notes.append(UNSTABLE)
    if problem.instability:
        judgement.notes.append(problem.instability)


def cells(judgement: Judgement) -> dict[str, float | str]:
    texts = {"alarms": judgement.alarms, "notes": judgement.notes}
    return judgement.columns | {key: SEPARATOR.join(dict.fromkeys(v)) for key, v in texts.items()}
