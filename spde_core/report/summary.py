"""A finished folder's tables, and its outcome in sentences for the terminal and the page."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from spde_core.checks.judgement import HOLDS, NOT_APPLICABLE, VIOLATED
from spde_core.errors import InputError
from spde_core.running.gather import failed_cases, read_record
from spde_core.running.storage.folder import Folder
from spde_core.studies.kind import Kind, Sentences, Tables
from spde_core.studies.study import Study, validate_study
from spde_core.studies.tables import read_tables
from spde_core.studies.wording import count, cut


@dataclass(frozen=True)
class Results:
    study: Study
    record: dict[str, Any]
    failures: list[dict[str, str]]
    tables: Tables
    folder: Folder | None = None

    @classmethod
    def read(cls, folder: Folder) -> "Results":
        record, tables = read_record(folder), Tables()
        study = validate_study(record["study"], folder=None)
        for kind, _ in study.sections():
            if not (folder / f"{kind.main_table}.csv").exists():
                raise InputError(str(folder.path), "its run has not finished. Run the study again.")
            tables.include(read_tables(folder, kind))
        return cls(study, record, failed_cases(folder), tables, folder)

    def sections(self) -> list[tuple[Kind, Any]]:
        """Those that have rows: every case of a section may have failed."""
        return [pair for pair in self.study.sections() if len(self.tables[pair[0].main_table])]


PLUS_MINUS = "± is one standard error, and a 95 % interval reaches about twice as far."


@dataclass(frozen=True)
class Summary:
    warnings: list[str]
    """They come before what any kind says."""
    checks: dict[str, Counter[str]]
    results: list[str]
    notes: list[str]
    alarms: list[str]
    failures: list[str]
    has_caveats: bool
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
        warnings = []
        if failures:
            warnings.append(f"{count(len(failures), 'case')} failed, and the tables lack them.")
        if failed := [name for name, counts in checks.items() if counts[VIOLATED]]:
            warnings.append(f"Do not use these numbers. Failed checks: {', '.join(failed)}.")
        return cls(
            warnings,
            checks,
            [line for part in parts for line in part.results],
            [line for part in parts for line in part.notes],
            cut([line for part in parts for line in part.alarms]),
            cut(failures),
            any(part.has_caveats for part in parts),
            by_kind,
        )

    @property
    def headline(self) -> list[str]:
        return [*self.warnings, *(line for own in self.by_kind.values() for line in own.headline)]

    @property
    def check_lines(self) -> list[str]:
        found = {name: set(counts) - {NOT_APPLICABLE} for name, counts in self.checks.items()}
        passed = [name for name, verdicts in found.items() if verdicts == {HOLDS}]
        return [f"These checks hold: {', '.join(passed)}."] * bool(passed) + [
            f"Check of the {name}: {tally(self.checks[name])}."
            for name, verdicts in found.items()
            if verdicts - {HOLDS}
        ]

    @property
    def has_plus_minus(self) -> bool:
        return any("±" in line for line in (*self.headline, *self.results, *self.alarms))

    def as_text(self, most_lines: int | None = None) -> str:
        """What went wrong comes last, where a terminal leaves it in view. A text that is kept
        short has no remarks."""
        results, notes = [f"  {line}" for line in self.results], [f"Note: {n}" for n in self.notes]
        remarks = [line for own in self.by_kind.values() for line in own.remarks]
        notes += [f"Remark: {line}" for line in remarks if not most_lines]
        parts = [self.headline, self.check_lines, results, notes, [*self.alarms, *self.failures]]
        hidden = 0
        while most_lines and sum(map(len, parts)) > most_lines and any(parts[1:]):
            max(parts[1:], key=len).pop()
            hidden += 1
        footer = [PLUS_MINUS] * self.has_plus_minus
        footer += [f"`spde-sweep show` prints {count(hidden, 'more line')}."] * bool(hidden)
        return "\n".join(line for part in (*parts[:-1], footer, parts[-1]) for line in part)


def tally(counts: Counter[str]) -> str:
    return ", ".join(f"{verdict}: {number}" for verdict, number in counts.most_common())
