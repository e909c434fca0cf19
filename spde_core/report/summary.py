"""A finished folder's tables, and its outcome in sentences for the terminal and the page."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from spde_core.checks.judgement import HOLDS, NOT_APPLICABLE, VIOLATED
from spde_core.errors import InputError
from spde_core.notes import Note
from spde_core.running.failures import failure_texts
from spde_core.running.gather import failed_cases, read_record
from spde_core.running.storage.drafts import has_unfinished_run, last_finished
from spde_core.running.storage.folder import Folder
from spde_core.studies.kind import Kind, Sentences, Tables
from spde_core.studies.study import Study, validate_study
from spde_core.studies.tables import read_tables
from spde_core.studies.wording import count, cut


@dataclass(frozen=True)
class Results:
    """What a finished run has left: its study, its record, its failures and its tables."""

    study: Study
    record: dict[str, Any]
    failures: list[dict[str, str]]
    tables: Tables
    folder: Folder | None = None
    notice: Note | None = None
    """What a reader must know about the state of the folder."""

    @classmethod
    def read(cls, folder: Folder) -> "Results":
        """Read a folder's last finished run, and start again if another finishes meanwhile."""
        while True:
            before = _stamp(source := last_finished(folder))
            try:
                results = cls._read(source, _notice(folder))
            except (InputError, OSError):
                if _stamp(last_finished(folder)) == before:
                    raise
            else:
                if _stamp(last_finished(folder)) == before:
                    return results

    @classmethod
    def _read(cls, folder: Folder, notice: Note | None) -> "Results":
        record, tables = read_record(folder), Tables()
        study = validate_study(record["study"], folder=None)
        for kind, _ in study.sections():
            if not (folder / f"{kind.main_table}.csv").exists():
                raise InputError(
                    str(folder.path),
                    "its run has not finished. Run the study again.",
                    code="no-run",
                )
            tables.include(read_tables(folder, kind))
        return cls(study, record, failed_cases(folder), tables, folder, notice)

    def sections(self) -> list[tuple[Kind, Any]]:
        """Return the sections that have rows. Every case of a section may have failed."""
        return [
            (kind, section)
            for kind, section in self.study.sections()
            if len(self.tables[kind.main_table])
        ]


def _stamp(source: Folder) -> tuple[Folder, int | None]:
    """Return a value that changes whenever another run's summaries are published."""
    try:
        return source, source.record.stat().st_mtime_ns
    except OSError:
        return source, None


def _notice(folder: Folder) -> Note | None:
    """Return a note if the folder's latest run has stopped short, or is still at work."""
    if has_unfinished_run(folder):
        text = "A later run has begun and not finished. These are the results of the run before."
        return Note("unfinished-run", text)
    if folder.incoming.exists():
        text = f"These results are in {folder.incoming}, until the next run moves them into place."
        return Note("unfinished-run", text)
    return None


PLUS_MINUS = "± is one standard error, and a 95 % interval reaches about twice as far."


@dataclass(frozen=True)
class Summary:
    """The outcome of a whole study in words."""

    warnings: list[str]
    """Lines on a later run, failures and violated checks, which come before what any kind says."""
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
            kind.key: kind.sentences(results.tables, section)
            for kind, section in results.sections()
        }
        parts, checks = list(by_kind.values()), dict[str, Counter[str]]()
        for part in parts:
            for name, counts in part.checks.items():
                checks.setdefault(name, Counter()).update(counts)
        failures = failure_texts(results.failures)
        warnings = [str(results.notice)] if results.notice else []
        if failures:
            cases = count(len(results.failures), "case")
            warnings.append(f"{cases} failed, and the tables lack them.")
        if failed := [name for name, counts in checks.items() if counts[VIOLATED]]:
            warnings.append(f"Do not use these numbers. Failed checks: {', '.join(failed)}.")
        return cls(
            warnings=warnings,
            checks=checks,
            results=[line for part in parts for line in part.results],
            notes=[line for part in parts for line in part.notes],
            alarms=cut([line for part in parts for line in part.alarms]),
            failures=cut(failures),
            has_caveats=any(part.has_caveats for part in parts),
            by_kind=by_kind,
        )

    @property
    def headline(self) -> list[str]:
        return [*self.warnings, *(line for part in self.by_kind.values() for line in part.headline)]

    @property
    def check_lines(self) -> list[str]:
        """One line for all the checks that hold, and a tally for each of the others."""
        passed, tallies = [], []
        for name, counts in self.checks.items():
            verdicts = set(counts) - {NOT_APPLICABLE}
            if verdicts == {HOLDS}:
                passed.append(name)
            elif verdicts:
                tallies.append(f"Check of the {name}: {tally(counts)}.")
        return [f"These checks hold: {', '.join(passed)}.", *tallies] if passed else tallies

    @property
    def has_plus_minus(self) -> bool:
        """Whether the sign ± is shown, and so needs its legend."""
        return any("±" in line for line in (*self.headline, *self.results, *self.alarms))

    def as_text(self, most_lines: int | None = None) -> str:
        """Return the text for a terminal, which leaves what went wrong in view at its end.

        With `most_lines`, it has no remarks, and its longest lists are cut.
        """
        checks, faults = self.check_lines, [*self.alarms, *self.failures]
        results = [f"  {line}" for line in self.results]
        notes = [f"Note: {line}" for line in self.notes]
        hidden = 0
        if most_lines:
            lists, room = [checks, results, notes, faults], most_lines - len(self.headline)
            while sum(map(len, lists)) > room and any(lists):
                max(lists, key=len).pop()
                hidden += 1
        else:
            notes += [f"Remark: {line}" for part in self.by_kind.values() for line in part.remarks]
        footer = [PLUS_MINUS] if self.has_plus_minus else []
        if hidden:
            footer.append(f"`spde-sweep show` prints {count(hidden, 'more line')}.")
        return "\n".join([*self.headline, *checks, *results, *notes, *footer, *faults])


def tally(counts: Counter[str]) -> str:
    """List each verdict with its number of rows, the commonest first."""
    return ", ".join(f"{verdict}: {number}" for verdict, number in counts.most_common())
