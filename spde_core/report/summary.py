"""The outcome of a study in sentences, for the terminal and for the top of the page."""

from collections import Counter
from dataclasses import dataclass

from spde_core.analysis.judgement import VIOLATED
from spde_core.report.results import Results
from spde_core.studies.kind import Sentences
from spde_core.studies.wording import count, cut


@dataclass(frozen=True)
class Summary:
    headline: list[str]
    checks: dict[str, Counter[str]]
    results: list[str]
    notes: list[str]
    alarms: list[str]
    failures: list[str]
    has_doubts: bool
    by_kind: dict[str, Sentences]

    @classmethod
    def of(cls, results: Results) -> "Summary":
        by_kind = {
            kind.key: kind.sentences(results.tables, own) for kind, own in results.sections()
        }
        parts, checks = list(by_kind.values()), dict[str, Counter[str]]()
        for part in parts:
            for name, counts in part.checks.items():
                checks.setdefault(name, Counter()).update(counts)
        failures = [f"Failed: {row['title']}: {row['cause']}" for row in results.failures]
        headline = [line for part in parts for line in part.headline]
        if failed := [name for name, counts in checks.items() if counts[VIOLATED]]:
            headline.insert(0, f"Do not use these numbers. Failed checks: {', '.join(failed)}.")
        if failures:
            headline.insert(0, f"{count(len(failures), 'case')} failed, and the tables lack them.")
        return cls(
            headline,
            checks,
            [line for part in parts for line in part.results],
            [line for part in parts for line in part.notes],
            cut([line for part in parts for line in part.alarms]),
            cut(failures),
            any(part.has_doubts for part in parts),
            by_kind,
        )

    def as_text(self) -> str:
        """What went wrong comes last, where a terminal leaves it in view."""
        checks = [f"  {name:<18} {tally(counts)}" for name, counts in self.checks.items()]
        notes = [f"Note: {note}" for note in self.notes]
        results = [f"  {line}" for line in self.results]
        return "\n".join([*self.headline, *checks, *results, *notes, *self.alarms, *self.failures])


def tally(counts: Counter[str]) -> str:
    return ", ".join(f"{verdict}: {number}" for verdict, number in counts.most_common())
