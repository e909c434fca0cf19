"""Whole studies with no files and no processes, for the benchmarks and the tests."""

import time
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.report.summary import Results
from spde_core.running.case import Case, CaseResult, CaseValues
from spde_core.running.sums import Sums, added
from spde_core.studies.expansion import Expansion
from spde_core.studies.kind import Tables
from spde_core.studies.study import validate_study
from spde_core.studies.tables import make_tables


class Computer:
    """Reads a case by computing the batches that it asks for, each of them once."""

    def __init__(self) -> None:
        self.batches: dict[str, list[Array]] = defaultdict(list)
        self.sums: dict[str, Sums] = defaultdict(dict)
        self.case_values: dict[str, CaseValues] = {}
        self.cpu_seconds = 0.0

    def so_far(self, case: Case) -> CaseResult | None:
        if case.name not in self.case_values:
            return None
        rows = np.concatenate([np.empty((0, case.columns)), *self.batches[case.name]])
        return case.result(rows, self.case_values[case.name], self.sums[case.name])

    def compute(self, case: Case) -> bool:
        """Whether anything was missing."""
        own, is_new, start = (
            self.batches[case.name],
            case.name not in self.case_values,
            time.process_time(),
        )
        missing = range(len(own), case.batches)
        for rows, sums in map(case.batch_with_sums, missing):
            own.append(rows)
            self.sums[case.name] = added(self.sums[case.name], sums)
        if is_new:
            self.case_values[case.name] = case.case_values()
        self.cpu_seconds += time.process_time() - start
        return is_new or bool(missing)

    def __call__(self, case: Case) -> CaseResult:
        self.compute(case)
        return self.so_far(case).first(case.paths)


def in_memory(study: Mapping[str, Any], computer: Computer | None = None) -> Results:
    expansion, computer, tables = Expansion(validate_study(study)), computer or Computer(), Tables()
    while expansion.is_adaptive:
        expansion.decide(computer.so_far)
        if not sum(map(computer.compute, expansion.cases.values())):
            break
    for kind, part in expansion.parts.items():
        tables.include(make_tables(kind, part, computer))
    return Results(expansion.study, {}, [], tables)
