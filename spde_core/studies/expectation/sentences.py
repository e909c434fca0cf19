"""The outcome of a multilevel study in words."""

import math
from collections import Counter
from typing import Any

import pandas as pd

from spde_core.studies import wording
from spde_core.studies.columns import parameter_columns
from spde_core.studies.kind import Sentences
from spde_core.studies.precision import REACHED
from spde_core.studies.wording import PageTable, count, with_series


def sentences(estimates: pd.DataFrame, levels: pd.DataFrame) -> Sentences:
    short = int((estimates["tolerance_verdict"] != REACHED).sum())
    headline = (
        f"Multilevel Monte Carlo has reached the tolerance for {count(len(estimates), 'value')}."
    )
    if short:
        headline = (
            f"Multilevel Monte Carlo has not reached the tolerance for {short} of "
            f"{count(len(estimates), 'value')}. The notes say why."
        )
    named, cautions = with_series(estimates), wording.cautions(estimates)
    notes = Counter(note for _, row in estimates.iterrows() for note in wording.notes_of(row))
    several = named["series"].nunique() > 1
    return Sentences(
        headline=[headline, *cautions],
        checks=wording.tallies(levels),
        results=wording.cut([_value(row, several) for _, row in named.iterrows()]),
        notes=wording.cut([f"{note} ({count(rows, 'row')})" for note, rows in notes.most_common()]),
        alarms=wording.alarms(levels, [*wording.case_keys(levels), "level"]),
        has_caveats=bool(short or cautions),
    )


def page(estimates: pd.DataFrame, levels: pd.DataFrame) -> dict[str, Any]:
    keys = [
        *parameter_columns(estimates),
        *wording.method_keys(estimates),
        "functional",
        "tolerance",
    ]
    values = [
        "value",
        "value_se",
        "bias",
        "rms_error",
        "tolerance_verdict",
        "levels",
        "n",
        "J",
        "L",
    ]
    rates = ["mean_rate", "variance_rate", "cost_rate", "cost", "single_level_cost"]
    by_level = ["level", "n", "J", "L", "paths", "cost", "mean", "mean_se", "variance", "value"]
    by_level += ["kurtosis", "consistency_z", "consistency_verdict"]
    untrusted = estimates["value_widening"] == math.inf
    marked = estimates.assign(
        value_se=estimates["value_se"].astype(object).mask(untrusted, "untrusted")
    )
    return {
        "estimates": PageTable.of(marked, keys + values),
        "rates": PageTable.of(estimates, keys + rates),
        "levels": PageTable.of(levels, keys + by_level),
    }


def _value(row: pd.Series, several: bool) -> str:
    spread = f" ± {row['value_se']:.2g}"
    if math.isinf(row["value_widening"]):
        spread = " (an estimate with no interval)"
    bias = f"a bias of about {row['bias']:.2g}" if math.isfinite(row["bias"]) else "an unknown bias"
    series = f"{row['series']}: " if several else ""
    outcome = "" if row["tolerance_verdict"] == REACHED else ", not reached"
    return (
        f"{series}E[{row['functional']}] = {row['value']:#.{_digits(row)}g}{spread}, with {bias}, "
        f"from {count(row['levels'], 'level')} (tolerance {row['tolerance']:g}{outcome})"
    )


def _digits(row: pd.Series) -> int:
    """Down to the second digit of the error."""
    error = row["rms_error"] if 0 < row["rms_error"] < math.inf else row["tolerance"]
    above = math.floor(math.log10(max(abs(row["value"]), error))) - math.floor(math.log10(error))
    return min(2 + above, 15)
