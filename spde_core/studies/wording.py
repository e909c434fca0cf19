"""What the kinds share in putting their tables into words."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import ROUND_UP, Context
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from spde_core.checks.judgement import CHECKS, EXCEEDED, INCONCLUSIVE, VIOLATED
from spde_core.notes import Code, Note
from spde_core.spaces.rule_errors import ACCURACY
from spde_core.statistics.estimate import Estimate, error_column
from spde_core.studies.columns import METHOD_LABELS, parameter_columns
from spde_core.studies.kind import Sentences, Tables
from spde_core.studies.precision import NOT_REACHED

MOST_LISTED, MOST_IN_A_SENTENCE, _MOST_ROWS = 10, 3, 5000
_MOST_NAMED = 12
_Place = TypeVar("_Place")
_INSTABILITIES: dict[Code, str] = {
    "unstable-drift": "explicit drift",
    "unstable-integrator": "integrator",
}
UNTRUSTED = "untrusted"
"""What a table of the page shows in place of a standard error that has no interval."""
_STYLES = {VIOLATED: "bad", INCONCLUSIVE: "unsure", EXCEEDED: "unsure", UNTRUSTED: "unsure"}


@dataclass(frozen=True)
class Verdicts:
    """A cell of the page that lists several checks by name, each with its verdict."""

    by_check: dict[str, str]

    def __str__(self) -> str:
        return "; ".join(f"{name} {verdict}" for name, verdict in self.by_check.items()) or "hold"


@dataclass(frozen=True)
class PageTable:
    """A table as the page shows it."""

    columns: list[str]
    rows: list[list[Any]]
    left_out: int
    """The number of rows that only the CSV file has."""

    @classmethod
    def of(cls, table: pd.DataFrame, columns: list[str]) -> "PageTable | None":
        """Take these columns and the sides of their sizes, but none that is empty."""
        if table.empty:
            return None
        wanted = []
        for name in columns:
            wanted.append(name)
            if f"{name}_sides" in table:
                wanted.append(f"{name}_sides")
        filled = [name for name in wanted if (table[name].notna() & (table[name] != "")).any()]
        rows = table[filled].head(_MOST_ROWS).astype(object).to_numpy().tolist()
        return cls(filled, rows, len(table) - len(rows))

    @staticmethod
    def style(value: object) -> str:
        """Return a cell's CSS classes, which align text and colour a verdict. A number has none."""
        if not isinstance(value, str | Verdicts):
            return ""
        verdicts = value.by_check.values() if isinstance(value, Verdicts) else [value]
        for verdict, style in _STYLES.items():
            if verdict in verdicts:
                return f"text {style}"
        return "text"


def method_keys(table: pd.DataFrame) -> list[str]:
    """Return the table's columns that name a method."""
    return [name for name in METHOD_LABELS if name in table]


def case_keys(table: pd.DataFrame) -> list[str]:
    """Return the table's columns that together name a case."""
    return [*parameter_columns(table), size_key(table), "L", "n", *method_keys(table)]


def size_key(table: pd.DataFrame) -> str:
    """Return the key that the study has for the size in space."""
    return "refinements" if "refinements" in table else "J"


def describe(row: pd.Series, keys: list[str]) -> str:
    """Return the row's values of these keys, as in "J = 8, optimal, iota = 0.25"."""
    return ", ".join(
        row[key] if isinstance(row[key], str) else f"{key} = {shown(row, key)}" for key in keys
    )


def shown(row: pd.Series, key: str) -> str:
    """Return a cell's number as text, or the sides of a size that has them."""
    sides = row.get(f"{key}_sides")
    return sides if isinstance(sides, str) and sides else f"{row[key]:.10g}"


def with_series(table: pd.DataFrame) -> pd.DataFrame:
    """Add the column `series`, which names each series by what sets it apart."""
    methods = method_keys(table)
    if (table["grid"] == "equidistant").all():
        methods.remove("grid")
    has_other_name = "integrator" in methods or "spatial" in methods
    if has_other_name and (table["schedule"] == "uniform").all():
        methods.remove("schedule")
    names = []
    for _, row in table.iterrows():
        # `terminal` names both a schedule and a grid.
        keys = [key for key in methods if key != "grid" or row["grid"] != row["schedule"]]
        names.append(describe(row, [*parameter_columns(table), *keys]))
    return table.assign(series=names)


def series_keys(table: pd.DataFrame) -> list[str]:
    """Return the parameters and methods that vary, but for a grid that follows the schedule."""
    keys = [*parameter_columns(table), *method_keys(table)]
    if table.groupby("schedule")["grid"].nunique().max() == 1:
        keys.remove("grid")
    return [key for key in keys if table[key].nunique() > 1]


def count(number: int, noun: str) -> str:
    """Return a number with its noun, as in "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def cut(lines: list[str]) -> list[str]:
    """Return the first lines of a long list, and a line that counts the others."""
    if len(lines) <= MOST_LISTED:
        return list(lines)
    return [*lines[:MOST_LISTED], f"The CSV files list {len(lines) - MOST_LISTED:,} more."]


def listed(words: Sequence[str]) -> str:
    """Join words as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


class Answer(NamedTuple):
    """The value that one case or series gives for a study's question."""

    value: float
    text: str
    source: str
    """What sets its case or series apart, in words."""


def across(answers: Sequence[Answer]) -> str:
    """Put the answers into one phrase. Of many, it gives the least and the largest."""
    if len(answers) == 1:
        return answers[0].text
    if len(answers) <= MOST_IN_A_SENTENCE:
        return listed([f"{answer.text} ({answer.source})" for answer in answers])
    return "between " + across([min(answers), max(answers)])


def gathered(occurrences: Iterable[tuple[Note, _Place]]) -> list[dict[_Place, Note]]:
    """Gather the notes that differ in no more than their figures, each by the place that has it."""
    groups: dict[Note, dict[_Place, Note]] = {}
    for note, place in occurrences:
        groups.setdefault(note.without_figures, {}).setdefault(place, note)
    return list(groups.values())


def said_once(notes: Iterable[Note], concerned: str) -> str:
    """Return one line for some gathered notes, which ends with what they concern."""
    first, *others = dict.fromkeys(notes)
    line = f"{first} This concerns {concerned}."
    if others:
        line += " The figures are those of the first, and the CSV files have the others."
    return line


def named(names: Iterable[str], total: int, plural: str) -> str:
    """List some of the `total` series or cases, whose names may have commas."""
    names = list(dict.fromkeys(names))
    if len(names) == total > 1:
        return f"both {plural}" if total == 2 else f"all {total:,} {plural}"
    if len(names) > 1 and any(", " in name for name in names):
        names = [f"({name})" for name in names]
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 1 :] = [f"{len(names) - _MOST_NAMED + 1:,} more {plural}"]
    return listed(names)


def notes_of_rows(
    tables: Tables, rows: pd.DataFrame, keys: list[str], plural: str
) -> dict[Note, str]:
    """Return a line for each note of some rows, the commonest first. The `keys` name a row."""
    names = [describe(row, keys) for _, row in rows.iterrows()]
    by_place = gathered(
        (note, name)
        for name, cell in zip(names, rows["notes"], strict=True)
        for note in tables.notes_in(cell)
    )
    lines, total = {}, len(set(names))
    for notes in sorted(by_place, key=len, reverse=True):
        first = next(iter(notes.values()))
        lines[first] = str(first)
        if total > 1:
            lines[first] = said_once(notes.values(), named(notes, total, plural))
    return lines


def summarised(
    tables: Tables,
    table: pd.DataFrame,
    of_kind: Sentences,
    checked: pd.DataFrame,
    keys: Sequence[str] = (),
) -> Sentences:
    """Add to a kind's sentences what every kind says of its main `table`, and of its checks.

    `checked` has the rows with the verdicts, and `keys` set those apart within a case.
    """
    cautions = _cautions(tables, table)
    checks = {
        check: Counter(filter(None, checked[column].dropna()))
        for column, check in CHECKS.items()
        if column in checked and checked[column].notna().any()
    }
    row_keys = [*case_keys(checked), *keys]
    alarms = [
        f"Violated at {describe(row, row_keys)}: {row['alarms']}"
        for _, row in checked[checked["alarms"] != ""].iterrows()
    ]
    is_short = NOT_REACHED in set(table.get("precision_verdict", ()))
    return Sentences(
        headline=[*of_kind.headline, *precision_lines(table), *cautions],
        checks=checks | of_kind.checks,
        results=of_kind.results,
        notes=cut(of_kind.notes),
        alarms=of_kind.alarms + alarms,
        has_caveats=of_kind.has_caveats or bool(cautions) or is_short,
        remarks=cut(of_kind.remarks),
    )


def estimate_in_words(estimate: Estimate) -> str:
    """Return a text such as "0.3802 ± 0.0016", whose error is widened as the interval is.

    Both numbers are rounded to the second digit of the error, or of a larger bias. The error is
    left out if that rounds it away. With neither error nor bias, the value has six digits.
    """
    value, error = estimate.value, estimate.widened_error
    if not estimate.is_trusted:
        return f"{value:.3g} (an estimate with no interval)"
    doubt = max(error, estimate.bias if math.isfinite(estimate.bias) else 0.0)
    if not (math.isfinite(value) and 1e-13 * abs(value) < doubt < math.inf):
        return f"{value:.6g}"
    last_place = _leading_place(doubt) - 1
    first_place = max(last_place + 1, _leading_place(value) if value else last_place)
    exponent = 0 if -5 <= first_place <= 6 else first_place

    def rounded(number: float) -> str:
        mantissa = round(number, -last_place) / 10.0**exponent + 0.0  # which turns −0 into 0
        return f"{mantissa:.{max(0, exponent - last_place)}f}"

    if not float(rounded(error)):
        return f"{rounded(value)}e{exponent:+03}" if exponent else rounded(value)
    both = f"{rounded(value)} ± {rounded(error)}"
    return f"({both})e{exponent:+03}" if exponent else both


def _leading_place(number: float) -> int:
    """Return the power of ten of a number's first digit, once it is rounded to two digits."""
    return int(f"{number:.1e}".split("e")[1])


def varying_keys(table: pd.DataFrame) -> list[str]:
    """Return the keys that set the table's cases apart. L is left out where it follows J."""
    keys = [
        key for key in case_keys(table) if table.filter([key, f"{key}_sides"]).nunique().max() > 1
    ]
    is_set_by_J = (table.groupby("J")["L"].nunique() == 1).all()
    return [key for key in keys if not (key == "L" and is_set_by_J)]


def with_shown_errors(
    table: pd.DataFrame, names: Sequence[str], biases: Iterable[float] | None = None
) -> pd.DataFrame:
    """Widen the standard errors of the named estimates for the page, and mark untrusted ones."""
    errors = {}
    for name in names:
        cells = [
            estimate.widened_error if estimate.is_trusted else UNTRUSTED
            for estimate in Estimate.read_all(table, name, biases)
        ]
        errors[error_column(name)] = pd.Series(cells, index=table.index, dtype=object)
    return table.assign(**errors)


def _cautions(tables: Tables, table: pd.DataFrame) -> list[str]:
    """Return a line for each fault that limits every digit of some rows."""
    lines = []
    sources = {"quadrature_error": "integrals in space", "tail_accuracy": "sums and integrals"}
    for column, source in sources.items():
        if large := [value for value in table.get(column, ()) if value > ACCURACY]:
            lines.append(
                f"Caution: in {count(len(large), 'row')} the {source} have a relative error of up "
                f"to {max(large):.1e} (`{column}`), and the results are no more accurate."
            )
    noted = tables.rows_by_note(table)
    for code, cause in _INSTABILITIES.items():
        if rows := {row for note, places in noted.items() if note.code == code for row in places}:
            lines.append(f"Caution: in {count(len(rows), 'row')} the {cause} is unstable.")
    return lines


def precision_lines(table: pd.DataFrame) -> list[str]:
    """Return a line on whether the study's `precision` is reached, if it has one."""
    if "precision_verdict" not in table:
        return []
    cases, paths = table["case"].nunique(), table.loc[table["paths"] > 0, "paths"]
    goal = f"The precision of {100 * table['precision'].iloc[0]:g} %"
    short = table[table["precision_verdict"] == NOT_REACHED]
    if short.empty:
        spent = " to ".join(dict.fromkeys(f"{end:,}" for end in (paths.min(), paths.max())))
        return [f"{goal} is reached throughout, with {spent} paths per case."]
    widest = short["relative_width"].max()
    state = "some have no interval" if math.isinf(widest) else f"the widest is {_per_cent(widest)}"
    return [
        f"{goal} is not reached in {short['case'].nunique()} of {count(cases, 'case')} within "
        f"`paths` = {paths.max():,}: {state}."
    ]


def _per_cent(share: float) -> str:
    """Round a share up to two digits, so that a near miss does not read as the goal itself."""
    rounded = Context(prec=2, rounding=ROUND_UP).create_decimal(f"{100 * share:.12g}")
    return f"{rounded:,f} %"
