"""The tables of a finished results folder."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from spde_core.errors import InputError
from spde_core.running.folder import Folder
from spde_core.running.gather import failed_cases, read_record
from spde_core.studies.kind import Kind, Tables
from spde_core.studies.study import Study, validate_study
from spde_core.studies.tables import read_tables


@dataclass(frozen=True)
class Results:
    study: Study
    record: dict[str, Any]
    failures: list[dict[str, str]]
    tables: Tables

    @classmethod
    def read(cls, folder: Folder) -> "Results":
        record, tables = read_record(folder), dict[str, pd.DataFrame]()
        study = validate_study(record["study"])
        for kind, _ in study.sections():
            if not (folder / f"{kind.main_table}.csv").exists():
                raise InputError(str(folder.path), "its run has not finished. Run the study again.")
            tables |= read_tables(folder, kind)
        return cls(study, record, failed_cases(folder), tables)

    def sections(self) -> list[tuple[Kind, Any]]:
        """Those that have rows: every case of a section may have failed."""
        return [pair for pair in self.study.sections() if len(self.tables[pair[0].main_table])]
