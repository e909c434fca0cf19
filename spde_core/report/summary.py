"""The outcome of a study in sentences, for the terminal and for the top of the page."""

from collections import Counter
from dataclasses import dataclass

import pandas as pd

from spde_core.analysis.verdicts import CHECKS, HOLDS, INCONCLUSIVE, UNDEFINED, VIOLATED
from spde_core.report.results import Results, case_keys, describe, with_series
from spde_core.sweep.columns import SEPARATOR

_MOST_LISTED = 10


@dataclass(frozen=True)
class Summary:
    headline: list[str]
    checks: dict[str, Counter[str]]
    orders: list[str]
    notes: list[str]
    alarms: list[str]
    failures: list[str]
    has_doubts: bool

    @classmethod
    def of(cls, results: Results) -> "Summary":
        ratios, orders = results.ratios, results.orders
        failures = [f"Failed: {row['title']}: {row['cause']}" for row in results.failures]
        headline, checks, alarms = [], {}, []
        if len(ratios):
            headline = _headline(ratios)
            checks = {name: Counter(ratios[column]) for column, name in CHECKS.items()}
            keys = [*case_keys(ratios), "iota"]
            alarming = ratios[ratios["alarms"] != ""].iterrows()
            alarms = [f"Violated at {describe(row, keys)}: {row['alarms']}" for _, row in alarming]
        if len(orders):
            headline.append(_convergence_headline(results.errors))
        if failures:
            headline.insert(0, f"{_count(len(failures), 'case')} failed, and the tables lack them.")
        notes = _counted_notes(ratios, "row") + _counted_notes(orders, "fit")
        doubts = any(INCONCLUSIVE in counts for counts in checks.values())
        doubts |= len(orders) > 0 and bool(
            (orders["order"].notna() & (orders["notes"] != "")).any()
        )
        return cls(headline, checks, _orders(orders), notes, _cut(alarms), _cut(failures), doubts)

    def as_text(self) -> str:
        """What went wrong comes last, where a terminal leaves it in view."""
        checks = [f"  {name:<15} {tally(counts)}" for name, counts in self.checks.items()]
        notes = [f"Note: {note}" for note in self.notes]
        orders = [f"  {line}" for line in self.orders]
        return "\n".join([*self.headline, *checks, *orders, *notes, *self.alarms, *self.failures])


def tally(counts: Counter[str]) -> str:
    return ", ".join(f"{verdict}: {count}" for verdict, count in counts.most_common())


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _cut(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_LISTED
    return lines[:_MOST_LISTED] + [f"The CSV files list {more:,} more."] * (more > 0)


def _headline(ratios: pd.DataFrame) -> list[str]:
    verdicts = Counter(ratios["verdict"])
    scope = _count(ratios["case"].nunique(), "case")
    if ratios["iota"].nunique() > 1:
        scope += f" at {ratios['iota'].nunique()} values of ι"
    if verdicts[VIOLATED]:
        claim = f"is violated in {verdicts[VIOLATED]} of {len(ratios)} rows ({scope})"
    elif verdicts[HOLDS] == len(ratios):
        claim = f"holds throughout: {scope}"
    else:
        rest = [
            f"{name} in {verdicts[name]}" for name in (INCONCLUSIVE, UNDEFINED) if verdicts[name]
        ]
        claim = f"holds in {verdicts[HOLDS]} of {len(ratios)} rows, and is {' and '.join(rest)}"
    lines = [f"The bound LHS/RHS ≤ 2·c_disc {claim}."]
    failed = [name for column, name in CHECKS.items() if (ratios[column] == VIOLATED).any()]
    if failed:
        lines.insert(0, f"Do not use these numbers. Failed checks: {', '.join(failed)}.")
    if ratios["ratio"].notna().any():
        row = ratios.loc[ratios["ratio"].idxmax()]
        spread = f" ± {row['ratio_se']:.2g}" if row["paths"] else " (exact)"
        if row["verdict"] == INCONCLUSIVE:
            spread = " (inconclusive)"
        lines.append(
            f"The largest ratio is {row['ratio']:.6g}{spread}, against its bound of "
            f"{row['bound']:.4g}, at {describe(row, [*case_keys(ratios), 'iota'])}."
        )
    return lines


def _convergence_headline(errors: pd.DataFrame) -> str:
    series = with_series(errors)["series"].nunique()
    how = "exact errors" if (errors["method"] == "exact").all() else "errors from coupled paths"
    return f"Convergence of {series} series, refined in {errors['refined'].iloc[0]}, with {how}."


def _orders(orders: pd.DataFrame) -> list[str]:
    if orders.empty:
        return []
    lines = []
    wanted = (orders["error"] != "weak") & (orders["against"] != "merged_steps")
    for (series, error), fits in with_series(orders)[wanted].groupby(
        ["series", "error"], sort=False
    ):
        slopes = [
            f"{fit['order']:.4f}{f' ± {se:.4f}' if se else ''} in {fit['against']}"
            for (_, fit), se in zip(fits.iterrows(), fits["order_se"], strict=True)
            if pd.notna(fit["order"])
        ]
        lines.append(f"{series}: order of the {error} error: {', '.join(slopes) or 'none'}")
    return _cut(lines)


def _counted_notes(table: pd.DataFrame, noun: str) -> list[str]:
    if table.empty:
        return []
    notes = Counter(note for cell in table["notes"] if cell for note in cell.split(SEPARATOR))
    return _cut([f"{note} ({_count(count, noun)})" for note, count in notes.most_common()])
