"""The words of a verdict, and the checks that every kind of case has."""

from dataclasses import dataclass, field

import numpy as np

from spde_core.arrays import Array
from spde_core.checks import replay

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
"""Between the notes, or the alarms, of one row."""

# Ten million honest paths repeat a draw about once in 200 runs; a shared stream repeats a batch.
_CHANCE_REPEATS = 3


@dataclass
class Judgement:
    columns: dict[str, float | str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    alarms: list[str] = field(default_factory=list)

    @classmethod
    def joined(cls, *parts: "Judgement") -> "Judgement":
        return cls(
            {name: value for own in parts for name, value in own.columns.items()},
            [note for own in parts for note in own.notes],
            [alarm for own in parts for alarm in own.alarms],
        )

    @property
    def cells(self) -> dict[str, float | str]:
        texts = {"alarms": self.alarms, "notes": self.notes}
        return self.columns | {key: SEPARATOR.join(dict.fromkeys(v)) for key, v in texts.items()}

    def estimate(self, name: str, value: float, standard_error: float, *others: float) -> None:
        """The others are the ends of its interval, and the widening."""
        names = (name + end for end in ("", "_se", "_low", "_high", "_widening"))
        self.columns |= dict(zip(names, (value, standard_error, *others), strict=True))

    def decide(self, column: str, verdict: str, alarm: str = "") -> None:
        self.columns[column] = verdict
        if verdict == VIOLATED:
            self.alarms.append(f"{CHECKS[column]}: {alarm}.")

    def check_replay(self, misfit: float) -> None:
        self.columns["replay_misfit"] = misfit
        self.decide(
            "replay_verdict",
            HOLDS if misfit <= replay.TOLERANCE else VIOLATED,
            f"the run differs from the scheme's definition by {misfit:.2g} of its size",
        )

    def check_streams(self, first_draws: Array) -> None:
        repeats = self.columns["repeated_paths"] = len(first_draws) - len(np.unique(first_draws))
        verdict = HOLDS if repeats <= _CHANCE_REPEATS else VIOLATED
        self.decide(
            "stream_verdict",
            verdict if len(first_draws) else NOT_APPLICABLE,
            f"{repeats} of {len(first_draws)} paths repeat the draws of another",
        )
