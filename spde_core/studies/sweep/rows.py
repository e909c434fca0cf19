"""The rows of a sweep: one for each case and ι, and those of the pooled budget."""

from collections.abc import Iterable, Iterator

import numpy as np

from spde_core.analysis import pooling
from spde_core.analysis.first_batch import Inspection
from spde_core.analysis.stopping import Width
from spde_core.analysis.verdicts import Evidence, false_alarm_rate, judge
from spde_core.arrays import Array
from spde_core.running.case import CaseResult, CaseValues
from spde_core.scheme.brownian import stream_key
from spde_core.studies.inspections import add_accuracy, cells
from spde_core.studies.kind import Row
from spde_core.studies.precision import width_in
from spde_core.studies.sweep.case import RegularityCase


def sweep_rows(
    results: Iterable[tuple[RegularityCase, CaseResult]], cases: list[RegularityCase]
) -> tuple[list[Row], list[Row]]:
    """The cases' rows, and those of the pooled budget. One case is in memory at a time."""
    iotas, rows = cases[0].iotas, list[Row]()
    rate, pools = false_alarm_rate(len(cases) * len(iotas)), [pooling.PooledBudget() for _ in iotas]
    for case, (samples, first_draws, case_values) in results:
        rows += case_rows(case, samples, first_draws, case_values, rate)
        for index, pool in enumerate(pools):
            if not case.problem.instability:
                pool.add(stream_key(case.scheme), samples[:, :, index])
    pooled: list[Row] = [
        {
            **{"iota": iota, "cases": pool.cases, "budget_z": misfit.z},
            **{"misfit": misfit.value, "misfit_se": misfit.standard_error},
            "budget_verdict": pool.verdict(pooling.FALSE_ALARMS / len(iotas)),
        }
        for iota, pool in zip(iotas, pools, strict=True)
        if (misfit := pool.misfit())
    ]
    return rows, pooled


def case_rows(
    case: RegularityCase, samples: Array, first_draws: Array, case_values: CaseValues, rate: float
) -> Iterator[Row]:
    found = Inspection(**case_values["inspection"])
    for index, iota in enumerate(case.iotas):
        evidence = Evidence(
            # Contiguous, so that the sums do not depend on the other values of ι.
            terms=np.asfortranarray(samples[:, :, index]),
            exact=None if case_values["exact"] is None else np.array(case_values["exact"][index]),
            first_draws=first_draws,
            initial_norm=None if case.equation.has_drift else case_values["initial_norms"][index],
            c_disc=case_values["c_disc"],
            max_weight=case_values["max_weight"],
            replay_misfit=found.replay_misfit,
            keeps_the_bound=case.problem.linear_integrator.keeps_the_bound,
        )
        judgement = judge(evidence, rate)
        add_accuracy(judgement, case.problem, found)
        if case_values["exact"] is None:
            judgement.notes.append(f"No exact value: {case.why_no_exact_value}.")
        yield {
            **case.labels,
            **{"c_disc": case_values["c_disc"], "iota": iota, "paths": case.paths},
            **{"cost": case.problem.cost, "merged_steps": case_values["merged_steps"]},
            **cells(judgement),
            "case": case.name,
        }


def ratio_width(case: RegularityCase, result: CaseResult) -> Width:
    """The widest over the values of ι."""
    if not np.isfinite(result.samples).all():
        return Width()  # the case has failed, and publishing it will say why
    rows = case_rows(case, *result, false_alarm_rate(1))
    return Width.widest(width_in(row, ["ratio"]) for row in rows)
