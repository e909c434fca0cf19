"""The rows of a sweep: one for each case and ι, and those of the pooled budget."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from spde_core import limits
from spde_core.checks import pooling
from spde_core.checks.higher_moments import judge_maximal, judge_moment
from spde_core.checks.inspection import Inspection, judge_run
from spde_core.checks.judgement import Judgement
from spde_core.checks.verdicts import Evidence, false_alarm_rate, judge
from spde_core.notes import Note
from spde_core.observers.higher_moments import MAXIMAL, side_of_moment
from spde_core.observers.regularity import TERMS
from spde_core.running.case import CaseResult, CaseValues
from spde_core.scheme.stability import instability
from spde_core.statistics.estimate import Estimate
from spde_core.statistics.stopping import Width
from spde_core.studies.columns import Row
from spde_core.studies.precision import width_in
from spde_core.studies.space_sizes import size_columns
from spde_core.studies.sweep.case import RegularityCase

_NO_LEMMA = Note(
    "no-lemma",
    f"No `max_weight`: the lemma needs all eigenpairs, and so at most {limits.EIGENPAIRS:,} "
    "unknowns. The sampled ratio decides alone.",
)


def sweep_rows(
    results: Iterable[tuple[RegularityCase, CaseResult]],
    cases: list[RegularityCase],
    moments: Sequence[float],
) -> tuple[list[Row], list[Row]]:
    """Return the cases' rows, and those of the pooled budget. One case is in memory at a time."""
    iotas = cases[0].iotas
    rate = false_alarm_rate(len(cases) * len(iotas) * len(moments))
    pools = [pooling.PooledBudget() for _ in iotas]
    rows: list[Row] = []
    for case, result in results:
        rows += case_rows(case, result, rate, moments)
        if not instability(case.problem):
            for index, pool in enumerate(pools):
                pool.add(
                    case.problem.conventions.stream_key, result.samples[:, : len(TERMS), index]
                )
    pooled: list[Row] = [
        {
            "iota": iota,
            "cases": pool.cases,
            **Estimate.of(misfit).columns("misfit", with_interval=False),
            "budget_z": misfit.z,
            "budget_verdict": pool.verdict(pooling.FALSE_ALARMS / len(iotas)),
        }
        for iota, pool in zip(iotas, pools, strict=True)
        if (misfit := pool.misfit())
    ]
    return rows, pooled


def case_rows(
    case: RegularityCase, result: CaseResult, rate: float, moments: Sequence[float] = (2,)
) -> Iterator[Row]:
    """Yield a row for each ι and moment. `rate` is that of false alarms in each test."""
    samples, first_draws, case_values, _ = result
    of_run = Judgement()
    judge_run(of_run, first_draws, (case.problem, Inspection(**case_values["inspection"])))
    exact_sides = dict(zip(case.exact_moments, case_values.get("exact_moments", ()), strict=True))
    for index, iota in enumerate(case.iotas):
        paper = judge(_evidence(case, result, index), rate)
        terms = dict(zip(case.variables, samples[..., index].T, strict=True))
        maximal = [judge_maximal(terms[MAXIMAL], terms["rhs"])] if case.higher.maximal else []
        for p in moments:
            if p == 2:
                of_moment, remarks = paper, _remarks(case, case_values)
            else:
                sides = np.column_stack([terms[side_of_moment(side, p)] for side in ("lhs", "rhs")])
                exact = np.array(exact_sides[p])[:, index] if p in exact_sides else None
                of_moment, remarks = judge_moment(paper, p, sides, exact, rate), []
            yield {
                "moment": p,
                **size_columns(case.problem),
                **case.labels,
                "c_disc": case_values["c_disc"],
                "iota": iota,
                "paths": case.paths,
                "cost": case.problem.noise.cost,
                "merged_steps": case_values["merged_steps"],
                **Judgement.joined(of_moment, *maximal, of_run, Judgement(notes=remarks)).cells,
                "case": case.name,
            }


def _evidence(case: RegularityCase, result: CaseResult, index: int) -> Evidence:
    """Collect what is known of a case at the ι with this index."""
    case_values = result.case_values
    exact, weight = case_values["exact"], case_values["max_weight"]
    return Evidence(
        # Contiguous, so that the sums do not depend on the other values of ι.
        terms=np.asfortranarray(result.samples[:, : len(TERMS), index]),
        exact=None if exact is None else np.array(exact[index]),
        initial_norm=None
        if case.problem.equation.has_drift
        else case_values["initial_norms"][index],
        c_disc=case_values["c_disc"],
        max_weight=math.nan if weight is None else weight,
        keeps_the_bound=case.problem.scheme.linear_integrator.keeps_the_bound,
    )


def _remarks(case: RegularityCase, case_values: CaseValues) -> list[Note]:
    """Say why a case lacks its exact ratio or the lemma's weight, if it does."""
    remarks = []
    if case_values["exact"] is None:
        remarks.append(Note("no-exact-value", f"No exact value: {case.why_no_exact_value}."))
    if case_values["max_weight"] is None:
        remarks.append(_NO_LEMMA)
    return remarks


def row_width(row: Row) -> Width:
    """Return the wider interval of a row's ratio and of any maximal ratio."""
    return width_in(row, [name for name in ("ratio", "maximal_ratio") if name in row])


def ratio_width(moments: Sequence[float], case: RegularityCase, result: CaseResult) -> Width:
    """Return the widest interval of all a case's rows."""
    if not np.isfinite(result.samples).all():
        return Width()  # the case has failed, and publishing it will say why
    return Width.widest(map(row_width, case_rows(case, result, false_alarm_rate(1), moments)))
