"""The outcome of a sweep in words."""

from collections import Counter
from typing import Any

import pandas as pd

from spde_core.checks.judgement import (
    CHECKS,
    EXCEEDED,
    HOLDS,
    INCONCLUSIVE,
    NOT_APPLICABLE,
    UNDEFINED,
    VIOLATED,
)
from spde_core.checks.verdicts import BY_EXACT_VALUE, SHARP_BOUND
from spde_core.notes import Code
from spde_core.statistics.estimate import Estimate, error_column
from spde_core.studies import wording
from spde_core.studies.kind import Sentences, Tables
from spde_core.studies.sweep.part import SweepSection, papers_rows
from spde_core.studies.wording import PageTable, case_keys, count, describe, estimate_in_words

_POOLED = "pooled budget"
_HUGE_BOUND = 100
_REMARKS: set[Code] = {"no-exact-value", "no-lemma"}
"""The notes that call for no action."""


def sentences(tables: Tables, section: SweepSection) -> Sentences:
    """Say whether the bound holds, and where the ratios are largest."""
    ratios, pooled = tables["ratios"], tables["pooled_budget"]
    papers = papers_rows(ratios, section)
    headline = [*_bound_headline(papers), *_largest_ratio(papers)] if len(papers) else []
    lines = wording.notes_of_rows(tables, ratios, wording.varying_keys(ratios), "cases")
    # A row's estimate is in the table, and the headline has the lemma's bound.
    lines = {note: line for note, line in lines.items() if note.code != "bounded-by-lemma"}
    verdicts = {*ratios.filter(CHECKS).values.flat, *pooled.filter(CHECKS).values.flat}
    of_sweep = Sentences(
        headline=headline + _higher_ratios(ratios, section),
        checks={_POOLED: Counter(pooled["budget_verdict"])} if len(pooled) else {},
        results=wording.cut(_largest_weights(papers)),
        notes=[line for note, line in lines.items() if note.code not in _REMARKS],
        remarks=[line for note, line in lines.items() if note.code in _REMARKS],
        alarms=_pooled_alarms(pooled),
        has_caveats=INCONCLUSIVE in verdicts,
    )
    return wording.summarised(tables, ratios, of_sweep, ratios, ["iota"])


def page(tables: Tables, section: SweepSection) -> dict[str, Any]:
    """Return the table of ratios for the page, with the rows that need attention first."""
    ratios = tables["ratios"]
    other_columns = [column for column in CHECKS if column != "verdict" and column in ratios]
    remarkable = [
        {
            CHECKS[column]: verdict
            for column, verdict in row.items()
            if verdict not in (HOLDS, NOT_APPLICABLE)
        }
        for row in ratios[other_columns].to_dict("records")
    ]
    columns = [*case_keys(ratios), "iota", "ratio", "ratio_se", "ratio_exact", "bound", "verdict"]
    columns += ["verdict_basis", "corollary_ratio", "max_weight", "budget_z", "quadrature_error"]
    if "precision_verdict" in ratios:
        columns += ["paths", "relative_width"]
    table = wording.with_shown_errors(ratios, ["ratio"])
    if "maximal_ratio" in ratios:
        columns += ["maximal_ratio", error_column("maximal_ratio")]
        table = wording.with_shown_errors(table, ["maximal_ratio"])
    table = table.assign(**{"other checks": list(map(wording.Verdicts, remarkable))})
    # A long table is cut at its end, which must not hide an alarm.
    has_alarms = (ratios["alarms"] != "").to_numpy(dtype=int)
    attention = has_alarms + [bool(verdicts) for verdicts in remarkable]
    table = table.iloc[(-attention).argsort(kind="stable")]
    return {"ratios": PageTable.of(table, [*columns, "other checks"]), "section": section}


def _pooled_alarms(pooled: pd.DataFrame) -> list[str]:
    return [
        f"Violated at iota = {row.iota:g}: {_POOLED}: over {count(row.cases, 'case')} the shares "
        f"miss RHS by {row.misfit:+.2%}, which is z = {row.budget_z:+.1f}."
        for row in pooled.itertuples()
        if row.budget_verdict == VIOLATED
    ]


def _bound_headline(ratios: pd.DataFrame) -> list[str]:
    """Sum up the verdicts on the theorem, and say what they rest on."""
    verdicts, rows = Counter(ratios["verdict"]), len(ratios)
    scope = count(ratios["case"].nunique(), "case")
    if ratios["iota"].nunique() > 1:
        scope += f" at {ratios['iota'].nunique()} values of ι"
    unsure = ratios[ratios["verdict"] == INCONCLUSIVE]
    by_lemma = unsure[unsure["max_weight"] <= unsure["bound"]]
    bound, lines = "The bound LHS/RHS ≤ 2·c_disc", []
    if verdicts[VIOLATED]:
        lines.append(f"{bound} is violated in {verdicts[VIOLATED]} of {rows} rows ({scope}).")
    elif verdicts[EXCEEDED]:
        lines.append(
            f"{bound} is a theorem for implicit Euler, and another integrator exceeds it in "
            f"{verdicts[EXCEEDED]} of {rows} rows ({scope})."
        )
    elif verdicts[HOLDS] == rows:
        lines.append(f"{bound} holds throughout: {scope}.")
    elif verdicts[UNDEFINED] == rows:
        lines.append(f"No noise reaches the solution, so both sides of the bound are 0: {scope}.")
    elif len(by_lemma) == len(unsure):
        lines.append(f"{bound} is met: {scope}.")
    else:
        lines.append(f"{bound} is left open by {len(unsure) - len(by_lemma)} of {rows} rows.")
    if len(by_lemma):
        lines.append(
            f"In {len(by_lemma)} of {count(rows, 'row')} this rests on the lemma, which bounds the "
            f"ratio by {by_lemma['max_weight'].max():.4g} on these grids; the sample cannot tell."
        )
    if 0 < verdicts[UNDEFINED] < rows:
        lines.append(f"In {count(verdicts[UNDEFINED], 'row')} no noise reaches the solution.")
    if len(uneven := ratios[ratios["bound"] > _HUGE_BOUND]):
        below = (uneven["max_weight"] <= SHARP_BOUND).sum()
        lines.append(
            f"In {count(len(uneven), 'row')} the steps are so uneven that 2·c_disc, at up to "
            f"{uneven['bound'].max():.3g}, says little. The bound 1/2 holds in {below} of them."
        )
    return lines


def _largest_ratio(ratios: pd.DataFrame) -> list[str]:
    """Give the largest ratio, by its exact value where its verdict rests on that."""
    is_exact = (ratios["verdict_basis"] == BY_EXACT_VALUE) | (ratios["paths"] == 0)
    values = ratios["ratio"].mask(is_exact, ratios["ratio_exact"])
    if values.isna().all():
        return []
    index = values.idxmax()
    row = ratios.loc[index]
    place = _place(ratios, row)
    if is_exact[index]:
        value = f"{values[index]:.6g} (exact)"
    else:
        value = estimate_in_words(Estimate.read(row, "ratio"))
    return [f"The largest ratio is {value}, against its bound of {row['bound']:.4g}{place}."]


def _higher_ratios(ratios: pd.DataFrame, section: SweepSection) -> list[str]:
    """Give the largest ratio of each higher moment, and the largest maximal ratio."""
    by_moment = ratios.groupby("moment") if section.moment else ()
    higher = [(f"ratio of the moment {p:g}", "ratio", rows) for p, rows in by_moment if p > 2]
    if section.maximal:
        higher.append(("maximal ratio", "maximal_ratio", ratios))
    lines = []
    for title, column, rows in higher:
        if rows[column].notna().any():
            row = rows.loc[rows[column].idxmax()]
            place = _place(rows.drop(columns="moment") if section.moment else rows, row)
            value = estimate_in_words(Estimate.read(row, column))
            lines.append(f"The largest {title} is {value}{place}.")
    if lines:
        lines.append("No theorem is known to bound these, so they get no verdict.")
    return lines


def _place(ratios: pd.DataFrame, row: pd.Series) -> str:
    """Return the end of a sentence that tells this row from the others, if there are any."""
    keys = wording.varying_keys(ratios)
    if ratios["iota"].nunique() > 1:
        keys.append("iota")
    return f", at {describe(row, keys)}" if keys else ""


def _largest_weights(ratios: pd.DataFrame) -> list[str]:
    """Give the lemma's largest weight for each integrator, where the study names them."""
    if "integrator" not in ratios:
        return []
    lines = []
    for name, rows in ratios.dropna(subset="max_weight").groupby("integrator", sort=False):
        row = rows.loc[rows["max_weight"].idxmax()]
        weight, line = row["max_weight"], f"{name}: the largest weight is {row['max_weight']:.6g}"
        if (rows["sharp_verdict"] == EXCEEDED).any():
            passed = "the paper's bound and 1/2" if weight > row["bound"] else "1/2"
            keys = [key for key in case_keys(ratios) if key != "integrator"]
            line += f", above {passed}, at {describe(row, keys)}. That is a finding, and no fault."
        lines.append(line)
    return lines
