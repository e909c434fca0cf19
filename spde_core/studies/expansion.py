"""A study with all of its cases. Making one is the whole check of a study."""

from collections.abc import Mapping

from spde_core.errors import InputError
from spde_core.running import fingerprint
from spde_core.running.case import Case, CaseResult
from spde_core.running.case_files import CaseFiles
from spde_core.running.folder import Folder
from spde_core.running.gather import failed_cases
from spde_core.running.plan import Plan, Work
from spde_core.studies import points
from spde_core.studies.kind import Decisions, Kind, Part, Reader
from spde_core.studies.study import KINDS, Study, validate_study

SUMMARIES = (
    *(f"{table}.csv" for kind in KINDS for table in kind.tables),
    *(f"{kind.main_table}.zarr" for kind in KINDS),
    *(name for kind in KINDS for name in kind.documents),
    *("study.json", "failures.csv", "report.html", "figures"),
)
"""All that a run makes from the stores of its cases."""


class Expansion:
    def __init__(self, study: Study, decisions: Mapping[str, Decisions] | None = None) -> None:
        self.study = study
        self.parts: dict[Kind, Part] = {}
        for kind, section in study.sections():
            with points.keys_within(kind.key):
                self.parts[kind] = kind.expand(
                    study, section, dict((decisions or {}).get(kind.key, {}))
                )
        self.cases: dict[str, Case] = {
            case.name: case for part in self.parts.values() for case in part.cases
        }

    @classmethod
    def of_plan(cls, plan: Plan) -> "Expansion":
        if plan.code != fingerprint.numerical_code():
            raise InputError("code", "it is not the code that began this run. Start the run again.")
        return cls(validate_study(plan.study), plan.decisions)

    def part(self, key: str) -> Part:
        return next(part for kind, part in self.parts.items() if kind.key == key)

    @property
    def warnings(self) -> list[str]:
        """What the user should hear before any work starts."""
        found = ((case.title, text) for case in self.cases.values() for text in case.warnings())
        return [f"At {title}: {text}" for title, text in found]

    @property
    def work(self) -> Work:
        return Work(
            cases=self.cases,
            study=self.study.as_data(),
            recorded=self.study.as_recorded(),
            equation=self.study.equation.model_dump(exclude_none=True),
            execution=self.study.execution,
            decisions={kind.key: part.decisions for kind, part in self.parts.items()},
            summary_stores=[f"{kind.main_table}.zarr" for kind in self.parts],
        )


def stored_results(folder: Folder) -> Reader:
    failed = {row["case"] for row in failed_cases(folder)}

    def read(case: Case) -> CaseResult | None:
        return None if case.name in failed else CaseFiles(folder, case).read()

    return read
