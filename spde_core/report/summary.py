"""The outcome of a study in sentences, for the terminal and for the top of the page."""

import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass

import pandas as pd

from spde_core.analysis.judgement import CHECKS, HOLDS, INCONCLUSIVE, UNDEFINED, VIOLATED
from spde_core.analysis.verdicts import BY_EXACT_VALUE
from spde_core.model.resolution.integrands import ACCURACY
from spde_core.report.results import Results, case_keys, describe, with_series
from spde_core.sweep.columns import SEPARATOR
from spde_core.sweep.tables.inspections import UNSTABLE

_MOST_LISTED = 10
_POOLED = "pooled budget"


@dataclass(frozen=True)
class Summary:
    headline: list[str]
    checks: dict[str, Counter[str]]
    """Those of the sweep."""
    convergence_checks: dict[str, Counter[str]]
    orders: list[str]
    notes: list[str]
    alarms: list[str]
    failures: list[str]
    has_doubts: bool

    @classmethod
    def of(cls, results: Results) -> "Summary":
        ratios, errors, orders = results.ratios, results.errors, results.orders
        failures = [f"Failed: {row['title']}: {row['cause']}" for row in results.failures]
        checks, convergence_checks = _tallies(ratios), _tallies(errors)
        if len(results.pooled):
            checks[_POOLED] = Counter(results.pooled["budget_verdict"])
        cautions = _cautions(ratios, errors)
        headline = [
            *[f"{_count(len(failures), 'case')} failed, and the tables lack them."]
            * bool(failures),
            *_failed_checks(checks, convergence_checks),
            *_bound_headline(ratios),
            *_convergence_headline(errors),
            *cautions,
        ]
        alarms = _pooled_alarms(results.pooled) + _alarms(ratios, ["iota"]) + _alarms(errors, [])
        notes = _counted_notes(ratios) + _series_notes(errors, orders)
        doubts = bool(cautions) or any(INCONCLUSIVE in counts for counts in checks.values())
        if len(orders):
            doubts |= bool((orders["notes"] != "")[orders["error"] != "weak"].any())
        return cls(
            headline,
            checks,
            convergence_checks,
            _orders(orders),
            notes,
            _cut(alarms),
            _cut(failures),
            doubts,
        )

    def as_text(self) -> str:
        """What went wrong comes last, where a terminal leaves it in view."""
        both = {name: Counter(counts) for name, counts in self.checks.items()}
        for name, counts in self.convergence_checks.items():
            both.setdefault(name, Counter()).update(counts)
        checks = [f"  {name:<15} {tally(counts)}" for name, counts in both.items()]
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


def _tallies(table: pd.DataFrame) -> dict[str, Counter[str]]:
    present = (column for column in CHECKS if column in table and table[column].notna().any())
    return {CHECKS[column]: Counter(table[column]) for column in present}


def _failed_checks(*tallies: dict[str, Counter[str]]) -> list[str]:
    failed = dict.fromkeys(name for own in tallies for name in own if own[name][VIOLATED])
    return [f"Do not use these numbers. Failed checks: {', '.join(failed)}."] * bool(failed)


def _alarms(table: pd.DataFrame, more_keys: list[str]) -> list[str]:
    if table.empty:
        return []
    keys, alarming = [*case_keys(table), *more_keys], table[table["alarms"] != ""]
    return [f"Violated at {describe(row, keys)}: {row['alarms']}" for _, row in alarming.iterrows()]


def _pooled_alarms(pooled: pd.DataFrame) -> list[str]:
    return [
        f"Violated at iota = {row.iota:g}: {_POOLED}: over {_count(row.cases, 'case')} the shares "
        f"miss RHS by {row.misfit:+.2%}, which is z = {row.budget_z:+.1f}."
        for row in pooled.itertuples()
        if row.budget_verdict == VIOLATED
    ]


def _bound_headline(ratios: pd.DataFrame) -> list[str]:
    if ratios.empty:
        return []
    verdicts, rows = Counter(ratios["verdict"]), len(ratios)
    scope = _count(ratios["case"].nunique(), "case")
    if ratios["iota"].nunique() > 1:
        scope += f" at {ratios['iota'].nunique()} values of ι"
    bound, lines = "The bound LHS/RHS ≤ 2·c_disc", []
    if verdicts[VIOLATED]:
        lines.append(f"{bound} is violated in {verdicts[VIOLATED]} of {rows} rows ({scope}).")
    elif verdicts[HOLDS] == rows:
        lines.append(f"{bound} holds throughout: {scope}.")
    elif verdicts[UNDEFINED] == rows:
        lines.append(f"No noise reaches the solution, so both sides of the bound are 0: {scope}.")
    else:
        lines.append(f"{bound} is met: {scope}.")
    if verdicts[INCONCLUSIVE]:
        weight = ratios.loc[ratios["verdict"] == INCONCLUSIVE, "max_weight"].max()
        lines.append(
            f"In {verdicts[INCONCLUSIVE]} of {_count(rows, 'row')} this rests on the lemma, which "
            f"bounds the ratio by {weight:.4g} on these grids; the sample alone cannot tell."
        )
    if 0 < verdicts[UNDEFINED] < rows:
        lines.append(f"In {_count(verdicts[UNDEFINED], 'row')} no noise reaches the solution.")
    return lines + _largest_ratio(ratios)


def _largest_ratio(ratios: pd.DataFrame) -> list[str]:
    is_exact = (ratios["verdict_basis"] == BY_EXACT_VALUE) | (ratios["paths"] == 0)
    values = ratios["ratio"].mask(is_exact, ratios["ratio_exact"])
    if values.isna().all():
        return []
    index = values.idxmax()
    row = ratios.loc[index]
    spread = " (exact)" if is_exact[index] else _spread(row, "ratio", ".2g")
    return [
        f"The largest ratio is {values[index]:.6g}{spread}, against its bound of "
        f"{row['bound']:.4g}, at {describe(row, [*case_keys(ratios), 'iota'])}."
    ]


def _spread(row: pd.Series, name: str, form: str) -> str:
    """The standard error, widened as the interval is."""
    if math.isinf(row[f"{name}_high"]):
        return " (an estimate with no interval)"
    widening = row[f"{name}_widening"]
    spread = row[f"{name}_se"] * (widening if widening > 1 else 1)
    return f" ± {spread:{form}}" if spread else ""


def _convergence_headline(errors: pd.DataFrame) -> list[str]:
    if errors.empty:
        return []
    series = with_series(errors)["series"].nunique()
    how = "exact errors" if (errors["method"] == "exact").all() else "errors from coupled paths"
    return [f"Convergence of {series} series, refined in {errors['refined'].iloc[0]}, with {how}."]


def _cautions(*tables: pd.DataFrame) -> list[str]:
    """What limits every digit of some rows."""
    lines = []
    for column, source in (
        ("quadrature_error", "integrals in space"),
        ("tail_accuracy", "sums and integrals"),
    ):
        values = [value for table in tables if column in table for value in table[column]]
        if large := [value for value in values if value > ACCURACY]:
            lines.append(
                f"Caution: in {_count(len(large), 'row')} the {source} have a relative error of up "
                f"to {max(large):.1e} (`{column}`), and the results are no more accurate."
            )
    if unstable := sum(
        UNSTABLE in cell for table in tables if len(table) for cell in table["notes"]
    ):
        lines.append(f"Caution: in {_count(unstable, 'row')} the explicit drift is unstable.")
    return lines


def _orders(orders: pd.DataFrame) -> list[str]:
    if orders.empty:
        return []
    lines = []
    wanted = (orders["error"] != "weak") & (orders["against"] != "merged_steps")
    by_error = with_series(orders)[wanted].groupby(["series", "error"], sort=False)
    for (series, error), fits in by_error:
        slopes = [
            f"{fit['order']:.4f}{_spread(fit, 'order', '.4f')} in {fit['against']}"
            for _, fit in fits.dropna(subset="order").iterrows()
        ]
        warned = " (see the notes)" * bool((fits["notes"] != "").any())
        lines.append(f"{series}: order of the {error} error: {', '.join(slopes) or 'none'}{warned}")
    return _cut(lines)


def _notes_of(row: pd.Series) -> list[str]:
    return [note for note in row["notes"].split(SEPARATOR) if note]


def _counted_notes(ratios: pd.DataFrame) -> list[str]:
    if ratios.empty:
        return []
    cells = (note for cell in ratios["notes"] for note in cell.split(SEPARATOR))
    # A row's own estimate is in the table, and the headline has the lemma's bound.
    notes = Counter(note for note in cells if note and not re.match("The ratio's estimate", note))
    return _cut([f"{note} ({_count(count, 'row')})" for note, count in notes.most_common()])


def _series_notes(errors: pd.DataFrame, orders: pd.DataFrame) -> list[str]:
    """Each with its series and errors. Those of the weak error come last."""
    if errors.empty:
        return []
    found: defaultdict[tuple[str, str], dict[str, None]] = defaultdict(dict)
    for _, row in with_series(errors).iterrows():
        for note in _notes_of(row):
            found[row["series"], note].clear()
    in_size = with_series(orders)[orders["against"].isin(errors["refined"])]
    for _, fit in in_size.sort_values("error", kind="stable").iterrows():
        for note in _notes_of(fit):
            found[fit["series"], note][fit["error"]] = None
    return _cut(
        [
            f"{series}{f', {_listed(list(names))} error' if names else ''}: {note}"
            for (series, note), names in found.items()
        ]
    )


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
