"""ratios.csv and ratios.zarr: a row for each case and ι."""

from collections.abc import Iterator

import numpy as np

from spde_core.analysis.verdicts import Evidence, false_alarm_rate, judge
from spde_core.arrays import Array
from spde_core.sweep.case_files import CaseFiles
from spde_core.sweep.cases import Facts, RegularityCase
from spde_core.sweep.columns import RATIO_COLUMNS, SEPARATOR, parameter_columns
from spde_core.sweep.folder import Folder
from spde_core.sweep.running.gather import failed_cases
from spde_core.sweep.study.expansion import Expansion
from spde_core.sweep.tables.writing import Row, make_table, write_csv, write_zarr


def write_ratios(folder: Folder, expansion: Expansion) -> None:
    failed = {row["case"] for row in failed_cases(folder)}
    rate = false_alarm_rate(sum(len(case.iotas) for case in expansion.sweep))
    rows = [
        row
        for case in expansion.sweep
        if case.name not in failed
        for row in case_rows(case, *CaseFiles(folder, case).read(), rate)
    ]
    parameters = parameter_columns(list(expansion.sweep[0].labels))
    table = make_table(rows, parameters, RATIO_COLUMNS)
    dimensions = [*parameters, "J", "L", "n", "schedule", "grid", "iota"]
    write_zarr(folder / "ratios.zarr", table, dimensions, expansion.study)
    write_csv(folder / "ratios.csv", table)


def case_rows(
    case: RegularityCase, samples: Array, first_draws: Array, facts: Facts, rate: float
) -> Iterator[Row]:
    for index, iota in enumerate(case.iotas):
        evidence = Evidence(
            # Contiguous, so that the sums do not depend on the other values of ι.
            terms=np.asfortranarray(samples[:, :, index]),
            exact=None if facts["exact"] is None else np.array(facts["exact"][index]),
            first_draws=first_draws,
            initial_norm=None if case.equation.has_drift else facts["initial_norms"][index],
            c_disc=facts["c_disc"],
            max_weight=facts["max_weight"],
            replay_misfit=facts["replay_misfit"],
        )
        judgement = judge(evidence, rate)
        if case.why_no_exact_value:
            judgement.notes.append(f"No exact value: {case.why_no_exact_value}.")
        yield {
            **case.labels,
            **{"c_disc": facts["c_disc"], "iota": iota, "paths": case.paths},
            **{"cost": int(case.scheme.steps.sum()), "merged_steps": facts["merged_steps"]},
            **judgement.columns,
            **{
                "alarms": SEPARATOR.join(judgement.alarms),
                "notes": SEPARATOR.join(judgement.notes),
            },
            "case": case.name,
        }
