"""The words of a verdict, and the checks that every kind of case has."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.checks import replay
from spde_core.notes import Note

HOLDS, VIOLATED, INCONCLUSIVE, UNDEFINED = "holds", "violated", "inconclusive", "undefined"
NOT_APPLICABLE = "not applicable"
EXCEEDED = "exceeded"
"""A bound that is no theorem for this integrator is passed: a finding, and no fault."""
CHECKS = {
    "verdict": "theorem",
    "corollary_verdict": "corollary",
    "sharp_verdict": "sharp bound",
    "exact_verdict": "exact value",
    "limit_verdict": "information limit",
    "budget_verdict": "energy budget",
    "consistency_verdict": "consistency",
    "kurtosis_verdict": "kurtosis",
    "replay_verdict": "replay",
    "stream_verdict": "random streams",
}
"""The columns that hold verdicts, with the name of each check."""

SEPARATOR = " | "
"""What stands between the notes, or the alarms, of one row."""

# Ten million honest paths repeat a draw about once in 200 runs; a shared stream repeats a batch.
_CHANCE_REPEATS = 3


class Alarm(NamedTuple):
    """A violated check, by the column of its verdict."""

    column: str
    finding: str

    def __str__(self) -> str:
        return f"{CHECKS[self.column]}: {self.finding}."


@dataclass
class Judgement:
    """The part of a table's row that the checks fill in: its numbers, notes and alarms."""

    columns: dict[str, float | str] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    alarms: list[Alarm] = field(default_factory=list)

    @classmethod
    def joined(cls, *parts: "Judgement") -> "Judgement":
        """Return a new judgement with the columns, the notes and the alarms of all the parts."""
        return cls(
            {name: value for part in parts for name, value in part.columns.items()},
            [note for part in parts for note in part.notes],
            [alarm for part in parts for alarm in part.alarms],
        )

    @property
    def cells(self) -> dict[str, Any]:
        """The row's cells by column. The notes stay notes until the table is made."""
        alarms = SEPARATOR.join(map(str, dict.fromkeys(self.alarms)))
        return {**self.columns, "alarms": alarms, "notes": list(dict.fromkeys(self.notes))}

    def decide(self, column: str, verdict: str, alarm: str = "") -> None:
        """Record a check's verdict in its column. `alarm` says what was found if it is violated."""
        self.columns[column] = verdict
        if verdict == VIOLATED:
            self.alarms.append(Alarm(column, alarm))

    def check_replay(self, misfit: float, unrepeatable: list[str], has_users_step: bool) -> None:
        """Judge the relative distance between a run and its replay.

        `unrepeatable` names any code that gave other numbers on the same input. That is violated
        and not inconclusive: it cannot be told from a history that all schemes share, or from
        draws that every job repeats, and both make the numbers wrong.
        """
        self.columns["replay_misfit"] = misfit
        alarm = f"the run differs from the scheme's definition by {misfit:.2g} of its size"
        if unrepeatable:
            names = " and ".join(f"`{name}`" for name in unrepeatable)
            alarm = (
                f"{names} gave other numbers on the same input, so the seed does not decide the "
                "paths and they cannot be checked. Take random numbers from `step.normals` in an "
                "integrator, or from `initial_covariance` for the start, and not from np.random. "
                "Keep any history in `step.memory`"
            )
        elif has_users_step:
            alarm += (
                ". Your integrator must treat each path by itself, and take any random numbers "
                "from `step.normals`"
            )
        holds = misfit <= replay.TOLERANCE and not unrepeatable
        self.decide("replay_verdict", HOLDS if holds else VIOLATED, alarm)

    def check_streams(self, first_draws: Array) -> None:
        """Judge whether the paths have distinct random streams, by the first draw of each."""
        repeats = self.columns["repeated_paths"] = len(first_draws) - len(np.unique(first_draws))
        verdict = HOLDS if repeats <= _CHANCE_REPEATS else VIOLATED
        self.decide(
            "stream_verdict",
            verdict if len(first_draws) else NOT_APPLICABLE,
            f"{repeats} of {len(first_draws)} paths repeat the draws of another",
        )
