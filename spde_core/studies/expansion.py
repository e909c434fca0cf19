"""A study with all of its cases. Making one is the whole check of a study."""

from collections.abc import Mapping
from typing import Any

from spde_core.errors import InputError
from spde_core.notes import Note
from spde_core.running import fingerprint
from spde_core.running.case import Case, CaseResult, Reader
from spde_core.running.gather import failed_cases
from spde_core.running.planning.plan import Plan
from spde_core.running.storage.case_files import CaseFiles
from spde_core.running.storage.folder import Folder
from spde_core.spaces.meshes.domain import mesh_notes
from spde_core.studies import points
from spde_core.studies.kind import Decisions, Kind
from spde_core.studies.part import Part
from spde_core.studies.study import KINDS, Study, validate_study

SUMMARIES = (
    *(f"{table}.csv" for kind in KINDS for table in kind.tables),
    *(f"{kind.main_table}.zarr" for kind in KINDS),
    *(name for kind in KINDS for name in (*kind.documents, *kind.arrays)),
    *("study.json", "failures.csv", "report.html", "figures"),
)
"""All that a run makes from the stores of its cases."""


class Expansion:
    """It is the `Work` that a plan is made for."""

    def __init__(self, study: Study, decisions: Mapping[str, Decisions] | None = None) -> None:
        self.study = study
        self.parts: dict[Kind, Part[Any]] = {}
        for kind, section in study.sections():
            with points.keys_within(kind.key):
                own = dict((decisions or {}).get(kind.key, {}))
                self.parts[kind] = kind.part(kind, study, section, own)
        self.cases = self._all_cases()
        self.is_adaptive = any(part.is_adaptive for part in self.parts.values())
        self.decisions = {kind.key: part.decisions for kind, part in self.parts.items()}
        self.given, self.recorded = study.as_data(), study.as_recorded()
        self.equation = study.equation.model_dump(mode="json", exclude_none=True)
        self.execution, mesh = study.execution, study.equation.mesh
        self.inputs: dict[str, bytes] = {mesh.name_of_copy: mesh.content} if mesh else {}
        self.summary_stores = [f"{kind.main_table}.zarr" for kind in self.parts]

    @classmethod
    def of_plan(cls, plan: Plan) -> "Expansion":
        if plan.code != fingerprint.numerical_code():
            raise InputError("code", "it is not the code that began this run. Start the run again.")
        return cls(validate_study(plan.study), plan.decisions)

    @property
    def warnings(self) -> list[Note]:
        """The notes that the user should hear before any work starts."""
        cases = self.cases.values()
        on_meshes = (note for case in cases for note in mesh_notes(case.equation.domain))
        on_cases = (
            note.prefixed(f"At {case.title}: ") for case in cases for note in case.warnings()
        )
        return [*dict.fromkeys(on_meshes), *on_cases]

    def decide(self, read: Reader) -> None:
        for part in self.parts.values():
            part.decide(read)
        self.cases = self._all_cases()

    def write_tables(self, folder: Folder, kind: Kind, read: Reader) -> None:
        from spde_core.studies.tables import (
            make_tables,
            write_arrays,
            write_tables,
        )  # planning needs no pandas

        for name, case, variables in self.parts[kind].arrays(read):
            write_arrays(folder, name, case, variables)
        write_tables(folder, kind, make_tables(kind, self.parts[kind], read), self.recorded)

    def _all_cases(self) -> dict[str, Case]:
        return {case.name: case for part in self.parts.values() for case in part.cases}


def stored_results(folder: Folder) -> Reader:
    failed = {row["case"] for row in failed_cases(folder)}

    def read(case: Case) -> CaseResult | None:
        return None if case.name in failed else CaseFiles(folder, case).read()

    return read
