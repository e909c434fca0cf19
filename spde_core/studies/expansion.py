"""A study with all of its cases. Making one is the whole check of a study."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from spde_core.equation.parameters import NamedCounts, counts_in_words
from spde_core.errors import InputError
from spde_core.notes import Note
from spde_core.running import fingerprint
from spde_core.running.case import Case, Reader
from spde_core.running.planning.plan import Plan, earlier_decisions
from spde_core.running.planning.tasks import Decisions
from spde_core.running.probe import require_probe
from spde_core.running.storage.folder import Folder
from spde_core.studies.columns import parameter_columns
from spde_core.studies.kind import Kind
from spde_core.studies.part import Part
from spde_core.studies.study import KINDS, Study, validate_study
from spde_core.studyfile.sections import keys_within
from spde_core.studyfile.users_code import UsersCode

SUMMARIES = (
    *(f"{table}.csv" for kind in KINDS for table in kind.tables),
    *(f"{kind.main_table}.zarr" for kind in KINDS),
    *(name for kind in KINDS for name in (*kind.documents, *kind.arrays)),
    *("study.json", "failures.csv", "report.html", "figures"),
)
"""All that a run makes from the stores of its cases."""
_MOST_VALUES_SHOWN = 10
_MOST_NAMED = 6
"""The further cases that a warning lists."""


class Expansion:
    """The cases of all a study's sections. It is the `Work` that a plan is made for."""

    def __init__(self, study: Study, decisions: Mapping[str, Decisions] | None = None) -> None:
        self.study = study
        self.parts: dict[Kind, Part[Any]] = {}
        for kind, section in study.sections():
            with keys_within(kind.key):
                decided = dict((decisions or {}).get(kind.key, {}))
                self.parts[kind] = kind.part(kind.key, kind.columns, study, section, decided)
        self.cases = self._all_cases()
        self.is_adaptive = any(part.is_adaptive for part in self.parts.values())
        self.decisions = {kind.key: part.decisions for kind, part in self.parts.items()}
        self.given, self.recorded = study.as_data(), study.as_recorded()
        self.equation = study.equation.arguments(mode="json")
        self.execution, mesh = study.execution, study.equation.mesh
        self.inputs: dict[str, bytes] = {mesh.name_of_copy: mesh.content} if mesh else {}
        self.code = study.code
        self.inputs |= self.code.copies
        self.summary_stores = [f"{kind.main_table}.zarr" for kind in self.parts]

    @classmethod
    def resumed(cls, study: Study, folder: Folder) -> "Expansion":
        """Expand a study with what its last run in the folder has decided.

        A user's code decides anew, since what it has stored may not be reproduced.
        """
        study.code.require_no_loss_in(folder.path)
        with suppress(OSError):
            record = folder.record.read_text(encoding="utf-8", errors="replace")
            if note := study.code.note_on_changed_values(folder.path, record):
                study.code.notes.append(note)
        return cls(study, {} if study.has_code else earlier_decisions(folder, study.as_recorded()))

    @classmethod
    def of_plan(cls, folder: Folder, plan: Plan) -> "Expansion":
        """Expand the study of a saved plan, for a job that works on that plan."""
        if plan.code != fingerprint.numerical_code():
            raise InputError("code", "it is not the code that began this run. Start the run again.")
        code = UsersCode.restored(plan.saved_code(folder))
        expansion = cls(validate_study(code.put_into(plan.study), code=code), plan.decisions)
        if not code.is_the_original:
            for name in plan.probes.keys() & expansion.cases.keys():
                require_probe(expansion.cases[name], plan.probes[name])
        return expansion

    @property
    def warnings(self) -> list[Note]:
        """The notes that the user should hear before any work starts."""
        cases = self.cases.values()
        on_meshes = (note for case in cases for note in case.equation.operator.notes)
        by_title: dict[Note, dict[str, Note]] = {}
        for case in cases:
            for note in case.warnings():
                by_title.setdefault(note.without_figures, {}).setdefault(case.title, note)
        return [*dict.fromkeys(on_meshes), *map(_said_once, by_title.values())]

    @property
    def parameters_by_scheme(self) -> list[str]:
        """A line for each parameter that depends on J, L or n, with its formula and its values."""
        values: dict[str, dict[NamedCounts, float]] = {}
        for case in self.cases.values():
            swept = ", ".join(
                f"{key} = {case.labels[key]:g}" for key in parameter_columns(case.labels)
            )
            for name, formula in case.equation.numbers.following.items():
                opening = f"With {swept}, the" if swept else "The"
                of_name = values.setdefault(f"{opening} parameter {name} = {formula}", {})
                for numbers in (problem.equation.numbers for problem in case.problems):
                    of_name[numbers.sizes or ()] = numbers.values[name]
        lines = []
        for subject, by_sizes in values.items():
            shown = [
                f"{by_sizes[sizes]:.6g} at {counts_in_words(sizes)}" for sizes in sorted(by_sizes)
            ]
            if len(shown) > _MOST_VALUES_SHOWN:
                shown = [*shown[: _MOST_VALUES_SHOWN - 2], "…", shown[-1]]
            lines.append(f"{subject} follows each scheme: {'; '.join(shown)}.")
        return lines

    def decide(self, read: Reader) -> None:
        """Bring each section's cases and decisions as far as the stored paths allow."""
        for part in self.parts.values():
            part.decide(read)
        self.cases = self._all_cases()

    def write_tables(self, folder: Folder, kind: Kind, read: Reader) -> None:
        """Write the tables and the arrays of one section."""
        from spde_core.studies import tables  # planning need not wait for pandas

        part = self.parts[kind]
        for name, case, variables in part.arrays(read):
            tables.write_arrays(folder, name, case, variables)
        tables.write_tables(folder, kind, tables.make_tables(kind, part, read), self.recorded)

    def _all_cases(self) -> dict[str, Case]:
        return {case.name: case for part in self.parts.values() for case in part.cases}


def _said_once(by_title: dict[str, Note]) -> Note:
    """Return the first case's note, with a sentence that names the other cases that have it."""
    first, *others = by_title
    note = by_title[first].prefixed(f"At {first}: ")
    if len(others) > _MOST_NAMED:
        others[_MOST_NAMED - 1 :] = [f"{len(others) - _MOST_NAMED + 1:,} more cases"]
    return note.followed_by(f"This also concerns: {'; '.join(others)}.") if others else note
