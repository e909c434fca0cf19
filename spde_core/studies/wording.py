"""What the kinds share in putting their tables into words."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_UP, Context
from typing import Any

import pandas as pd

from spde_core.analysis.judgement import CHECKS
from spde_core.model.resolution.integrands import ACCURACY
from spde_core.studies.columns import OPTIONAL_LABELS, SEPARATOR, parameter_columns
from spde_core.studies.inspections import UNSTABLE
from spde_core.studies.precision import NOT_REACHED

MOST_LISTED, _MOST_ROWS = 10, 5000


@dataclass(frozen=True)
class PageTable:
    columns: list[str]
    rows: list[list[Any]]
    left_out: int

    @classmethod
    def of(cls, table: pd.DataFrame, columns: list[str]) -> "PageTable | None":
        """Without the columns that are empty."""
        if table.empty:
            return None
        filled = [name for name in columns if (table[name].notna() & (table[name] != "")).any()]
        rows = table[filled].head(_MOST_ROWS).astype(object).to_numpy().tolist()
        return cls(filled, rows, len(table) - len(rows))


def method_keys(table: pd.DataFrame) -> list[str]:
    return ["schedule", "grid", *(name for name in OPTIONAL_LABELS if name in table)]


def case_keys(table: pd.DataFrame) -> list[str]:
    return [*parameter_columns(table), "J", "L", "n", *method_keys(table)]


def describe(row: pd.Series, keys: list[str]) -> str:
    """For example "J = 8, optimal, iota = 0.25"."""
    parts = (row[key] if isinstance(row[key], str) else f"{key} = {row[key]:.10g}" for key in keys)
    return ", ".join(parts)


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


def notes_of(row: pd.Series) -> list[str]:
    return [note for note in row["notes"].split(SEPARATOR) if note]


def tallies(table: pd.DataFrame) -> dict[str, Counter[str]]:
    present = (column for column in CHECKS if column in table and table[column].notna().any())
    return {CHECKS[column]: Counter(filter(None, table[column].dropna())) for column in present}


def alarms(table: pd.DataFrame, keys: list[str]) -> list[str]:
    alarming = table[table["alarms"] != ""].iterrows()
    return [f"Violated at {describe(row, keys)}: {row['alarms']}" for _, row in alarming]


def spread(row: pd.Series, name: str, form: str) -> str:
    """The standard error, widened as the interval is."""
    if math.isinf(row[f"{name}_high"]):
        return " (an estimate with no interval)"
    widening = row[f"{name}_widening"]
    size = row[f"{name}_se"] * (widening if widening > 1 else 1)
    return f" ± {size:{form}}" if size else ""


def with_marks(table: pd.DataFrame, estimates: Sequence[str]) -> pd.DataFrame:
    """Standard errors widened as their intervals are, and marked where there is none."""
    marked = {}
    for name in estimates:
        widened = (table[f"{name}_se"] * table[f"{name}_widening"]).astype(object)
        marked[f"{name}_se"] = widened.mask(table[f"{name}_high"] == math.inf, "untrusted")
    return table.assign(**marked)


def cautions(table: pd.DataFrame) -> list[str]:
    """What limits every digit of some rows."""
    lines = []
    sources = {"quadrature_error": "integrals in space", "tail_accuracy": "sums and integrals"}
    for column, source in sources.items():
        if large := [value for value in table.get(column, ()) if value > ACCURACY]:
            lines.append(
                f"Caution: in {count(len(large), 'row')} the {source} have a relative error of up "
                f"to {max(large):.1e} (`{column}`), and the results are no more accurate."
            )
    for sign, cause in ((UNSTABLE, "explicit drift"), ("is unstable: a step", "integrator")):
        if rows := sum(sign in cell for cell in table["notes"]):
            lines.append(f"Caution: in {count(rows, 'row')} the {cause} is unstable.")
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


def lacks_precision(table: pd.DataFrame) -> bool:
    return NOT_REACHED in set(table.get("precision_verdict", ()))
