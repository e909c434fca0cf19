"""Notes: what a user should know about a result, and what to do about it."""

import re
from dataclasses import dataclass, replace
from typing import Literal

Code = Literal[
    # The mesh.
    "flat-mesh-of-a-solid",
    "cracked-mesh",
    "pinched-mesh",
    "ambiguous-part",
    "overlapping-parts",
    # The scheme.
    "unstable-integrator",
    "unstable-drift",
    "unbounded-correction",
    "missed-correction",
    "truncated-noise",
    "aliased-noise",
    "boundary-source",
    "resonant-data",
    "unused-condition",
    "unlike-wave",
    "unheld-value",
    "unresolved-advection",
    "unresolved-coefficient",
    "spurious-growth",
    "inaccurate-quadrature",
    "inaccurate-tail",
    "unseen-step-error",
    "unused-output",
    # The sample.
    "few-paths",
    "heavy-tails",
    "rare-events",
    "one-sided-comparison",
    "constant-sample",
    "precision-not-reached",
    # A sweep.
    "wide-interval",
    "bounded-by-lemma",
    "no-exact-value",
    "no-lemma",
    # A convergence study.
    "failed-paths",
    "surrogate-equation",
    "unstable-reference",
    "unstable-resolution",
    "only-rounding",
    "rough-noise",
    "unresolved-error",
    "changing-sign",
    "unsettled-order",
    "no-convergence",
    "error-floor",
    "quadrature-floor",
    "inaccurate-norm",
    "coarse-reference",
    "unresolved-reference",
    "single-step",
    "damping-step",
    "step-dependent-order",
    # A multilevel estimate.
    "failed-level",
    "level-limit",
    "path-limit",
    "cost-limit",
    "divergence",
    "unseen-jump",
    "unrefined-size",
    # Statistics in time.
    "step-error",
    "large-step-error",
    "infinite-step-error",
    "unsettled-average",
    "between-nodes",
    # A whole study.
    "unidentified-code",
    "changed-values",
    "own-generator",
    "unreproduced-store",
    "out-of-reach",
    "failed-study",
    "unfinished-run",
    "unclassified",
]
"""The cause of a note. An `unclassified` note was read from results that kept only its text."""

_NUMBER = r"(?<![\w.])[-+]?\d+(?:[.,]\d+)*(?:e[-+]?\d+)?"
_FIGURES = re.compile(f"{_NUMBER}(?:, {_NUMBER})*")


@dataclass(frozen=True)
class Note:
    """A finding about a result. Programs go by its code, and people read `str(note)`."""

    code: Code
    text: str
    """What was found."""
    remedy: str = ""
    """What the user can do about it. It is empty if there is nothing to do."""

    def __str__(self) -> str:
        return f"{self.text} {self.remedy}" if self.remedy else self.text

    @property
    def without_figures(self) -> "Note":
        """The note with a blank for each number or list of numbers, which its near-copies share."""
        return Note(self.code, _FIGURES.sub("#", self.text), _FIGURES.sub("#", self.remedy))

    def prefixed(self, words: str) -> "Note":
        """Return the note with words in front that say what it is about."""
        return replace(self, text=words + self.text)

    def followed_by(self, sentence: str) -> "Note":
        """Return the note with one more sentence at its end."""
        return replace(self, remedy=f"{self.remedy} {sentence}".lstrip())
