"""The outcome of a sweep in words."""

from collections import Counter

import pandas as pd

from spde_core.analysis.judgement import (
    CHECKS,
    EXCEEDED,
    HOLDS,
    INCONCLUSIVE,
    NOT_APPLICABLE,
    UNDEFINED,
    VIOLATED,
)
from spde_core.analysis.verdicts import BY_EXACT_VALUE, SHARP_BOUND
from spde_core.studies import wording
from spde_core.studies.kind import Sentences
from spde_core.studies.wording import PageTable, case_keys, count, describe

_POOLED = "pooled budget"
_HUGE_BOUND = 100


def sentences(ratios: pd.DataFrame, pooled: pd.DataFrame) -> Sentences:
    checks, cautions = wording.tallies(ratios), wording.cautions(ratios)
    if len(pooled):
        checks[_POOLED] = Counter(pooled["budget_verdict"])
    return Sentences(
        headline=[
            *_bound_headline(ratios),
            *_largest_ratio(ratios),
            *wording.precision_lines(ratios),
            *cautions,
        ],
        checks=checks,
        results=wording.cut(_findings(ratios)),
        notes=_counted_notes(ratios),
        alarms=_pooled_alarms(pooled) + wording.alarms(ratios, [*case_keys(ratios), "iota"]),
        has_caveats=bool(cautions)
        or wording.lacks_precision(ratios)
        or any(INCONCLUSIVE in counts for counts in checks.values()),
    )


def page_table(ratios: pd.DataFrame) -> PageTable | None:
    others = ratios[[column for column in list(CHECKS)[1:] if column in ratios]].to_dict("records")
    remarkable = [
        "; ".join(f"{CHECKS[k]} {v}" for k, v in row.items() if v not in (HOLDS, NOT_APPLICABLE))
        for row in others
    ]
    columns = [*case_keys(ratios), "iota", "ratio", "ratio_se", "ratio_exact", "bound", "verdict"]
    columns += ["verdict_basis", "corollary_ratio", "max_weight", "budget_z", "quadrature_error"]
    columns += ["paths", "relative_width"] * ("precision_verdict" in ratios)
    table = wording.with_marks(ratios, ["ratio"])
    table = table.assign(**{"other checks": [text or "hold" for text in remarkable]})
    # Rows that need attention come first, so that a cut never hides them.
    attention = (ratios["alarms"] != "").to_numpy(int) + (table["other checks"] != "hold").to_numpy(
        int
    )
    return PageTable.of(table.iloc[(-attention).argsort(kind="stable")], [*columns, "other checks"])


def _pooled_alarms(pooled: pd.DataFrame) -> list[str]:
    return [
        f"Violated at iota = {row.iota:g}: {_POOLED}: over {count(row.cases, 'case')} the shares "
        f"miss RHS by {row.misfit:+.2%}, which is z = {row.budget_z:+.1f}."
        for row in pooled.itertuples()
        if row.budget_verdict == VIOLATED
    ]


def _bound_headline(ratios: pd.DataFrame) -> list[str]:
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
    is_exact = (ratios["verdict_basis"] == BY_EXACT_VALUE) | (ratios["paths"] == 0)
    values = ratios["ratio"].mask(is_exact, ratios["ratio_exact"])
    if values.isna().all():
        return []
    index = values.idxmax()
    row = ratios.loc[index]
    spread = " (exact)" if is_exact[index] else wording.spread(row, "ratio", ".2g")
    return [
        f"The largest ratio is {values[index]:.6g}{spread}, against its bound of "
        f"{row['bound']:.4g}, at {describe(row, [*case_keys(ratios), 'iota'])}."
    ]


def _findings(ratios: pd.DataFrame) -> list[str]:
    """The largest weight of each integrator, where the study compares them."""
    if "integrator" not in ratios:
        return []
    lines = []
    for name, rows in ratios.groupby("integrator", sort=False):
        row = rows.loc[rows["max_weight"].idxmax()]
        weight, line = row["max_weight"], f"{name}: the largest weight is {row['max_weight']:.6g}"
        if (rows["sharp_verdict"] == EXCEEDED).any():
            passed = "the paper's bound and 1/2" if weight > row["bound"] else "1/2"
            keys = [key for key in case_keys(ratios) if key != "integrator"]
            line += f", above {passed}, at {describe(row, keys)}. That is a finding, and no fault."
        lines.append(line)
    return lines


def _counted_notes(ratios: pd.DataFrame) -> list[str]:
    cells = (note for _, row in ratios[["notes"]].iterrows() for note in wording.notes_of(row))
    # A row's own estimate is in the table, and the headline has the lemma's bound.
    notes = Counter(note for note in cells if not note.startswith("The ratio's estimate"))
    return wording.cut([f"{note} ({count(rows, 'row')})" for note, rows in notes.most_common()])
