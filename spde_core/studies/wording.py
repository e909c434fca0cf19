"""What the kinds share in putting their tables into words."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_UP, Context
from typing import Any

import pandas as pd

from spde_core.checks.judgement import CHECKS, EXCEEDED, INCONCLUSIVE, VIOLATED
from spde_core.notes import Code, Note
from spde_core.spaces.rule_choice import ACCURACY
from spde_core.studies.columns import METHOD_LABELS, parameter_columns
from spde_core.studies.kind import Sentences, Tables
from spde_core.studies.precision import NOT_REACHED

MOST_LISTED, MOST_IN_A_SENTENCE, _MOST_ROWS = 10, 3, 5000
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
    return [name for name in METHOD_LABELS if name in table]


def case_keys(table: pd.DataFrame) -> list[str]:
    return [*parameter_columns(table), size_key(table), "L", "n", *method_keys(table)]


def size_key(table: pd.DataFrame) -> str:
    """The key that the study has for the size in space."""
    return "refinements" if "refinements" in table else "J"


def describe(row: pd.Series, keys: list[str]) -> str:
    """For example "J = 8, optimal, iota = 0.25"."""
    return ", ".join(
        row[key] if isinstance(row[key], str) else f"{key} = {shown(row, key)}" for key in keys
    )


def shown(row: pd.Series, key: str) -> str:
    """A number, or the sides of a size that has them."""
    sides = row.get(f"{key}_sides")
    return sides if isinstance(sides, str) and sides else f"{row[key]:.10g}"


def with_series(table: pd.DataFrame) -> pd.DataFrame:
    """Adds `series`, which names each series by what sets it apart."""
    methods = method_keys(table)
    if (table["grid"] == "equidistant").all():
        methods.remove("grid")
    if len(methods) > 1 + ("grid" in methods) and (table["schedule"] == "uniform").all():
        methods.remove("schedule")
    names = []
    for _, row in table.iterrows():
        # `terminal` names both a schedule and a grid.
        keys = [key for key in methods if key != "grid" or row["grid"] != row["schedule"]]
        names.append(describe(row, [*parameter_columns(table), *keys]))
    return table.assign(series=names)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def cut(lines: list[str]) -> list[str]:
    more = len(lines) - MOST_LISTED
    return lines[:MOST_LISTED] + [f"The CSV files list {more:,} more."] * (more > 0)


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def across(values: Sequence[tuple[float, str, str]]) -> str:
    """Each is a number, its text, and what sets it apart. Of many, the least and the largest."""
    if len(values) == 1:
        return values[0][1]
    if len(values) <= MOST_IN_A_SENTENCE:
        return listed([f"{text} ({name})" for _, text, name in values])
    return "between " + across([min(values), max(values)])


def counted_notes(tables: Tables, rows: pd.DataFrame) -> dict[Note, str]:
    """Return each note of some rows with a line that counts them, the commonest first."""
    counts = Counter({note: len(places) for note, places in tables.rows_by_note(rows).items()})
    return {note: f"{note} ({count(number, 'row')})" for note, number in counts.most_common()}


def summarised(
    tables: Tables,
    table: pd.DataFrame,
    own: Sentences,
    checked: pd.DataFrame,
    keys: Sequence[str] = (),
) -> Sentences:
    """A kind's own sentences, with what every kind says of its table and of its checked rows.

    `keys` set the latter apart, beside their cases.
    """
    cautions = _cautions(tables, table)
    columns = (column for column in CHECKS if column in checked and checked[column].notna().any())
    checks = {CHECKS[name]: Counter(filter(None, checked[name].dropna())) for name in columns}
    names, alarming = [*case_keys(checked), *keys], checked[checked["alarms"] != ""].iterrows()
    alarms = [f"Violated at {describe(row, names)}: {row['alarms']}" for _, row in alarming]
    is_short = NOT_REACHED in set(table.get("precision_verdict", ()))
    return Sentences(
        [*own.headline, *precision_lines(table), *cautions],
        checks | own.checks,
        own.results,
        cut(own.notes),
        own.alarms + alarms,
        own.has_caveats or bool(cautions) or is_short,
        cut(own.remarks),
    )


def with_error(value: float, error: float, bias: float = 0.0) -> str:
    """Both are rounded to the second digit of the error, or of a larger bias. The error is left
    out if that rounds it away. With neither, the value has six digits."""
    doubt = max(error, bias if math.isfinite(bias) else 0.0)
    if not (math.isfinite(value) and 1e-13 * abs(value) < doubt < math.inf):
        return f"{value:.6g}"
    last = int(f"{doubt:.1e}".split("e")[1]) - 1
    first = max(last + 1, int(f"{value:.1e}".split("e")[1]) if value else last)
    power = first if not -5 <= first <= 6 else 0
    ours, theirs = (
        f"{round(own, -last) / 10.0**power + 0.0:.{max(0, power - last)}f}"
        for own in (value, error)
    )
    if not float(theirs):
        return f"{ours}e{power:+03}" if power else ours
    return f"({ours} ± {theirs})e{power:+03}" if power else f"{ours} ± {theirs}"


def estimate(row: pd.Series, name: str, bias: float = 0.0) -> str:
    """With its standard error, widened as the interval is."""
    if _is_untrusted(row, name, bias):
        return f"{row[name]:.3g} (an estimate with no interval)"
    widening = row[f"{name}_widening"]
    error = row[f"{name}_se"] * (widening if widening > 1 else 1)
    return with_error(row[name], error, bias)


def _is_untrusted(rows: pd.Series | pd.DataFrame, name: str, bias: Any) -> Any:
    """An unknown bias makes an interval unbounded too, but says nothing against the sample."""
    is_unbounded = (rows.get(f"{name}_high") == math.inf) & (bias != math.inf)
    return (rows[f"{name}_widening"] == math.inf) | is_unbounded


def varying_keys(table: pd.DataFrame) -> list[str]:
    """Those that set its cases apart. L is left out where it follows J."""
    keys = [k for k in case_keys(table) if table.filter([k, f"{k}_sides"]).nunique().max() > 1]
    follows = (table.groupby("J")["L"].nunique() == 1).all()
    return [key for key in keys if not (key == "L" and follows)]


def with_marks(table: pd.DataFrame, estimates: Sequence[str], bias: Any = 0.0) -> pd.DataFrame:
    """Standard errors widened as their intervals are, and marked where there is none."""
    marked = {}
    for name in estimates:
        widened = (table[f"{name}_se"] * table[f"{name}_widening"]).astype(object)
        marked[f"{name}_se"] = widened.mask(_is_untrusted(table, name, bias), UNTRUSTED)
    return table.assign(**marked)


def _cautions(tables: Tables, table: pd.DataFrame) -> list[str]:
    """What limits every digit of some rows."""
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
    """Rounded up to two digits, so that a near miss does not read as the precision itself."""
    rounded = Context(prec=2, rounding=ROUND_UP).create_decimal(f"{100 * share:.12g}")
    return f"{rounded:,f} %"
