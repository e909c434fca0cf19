"""The outcome of a multilevel study in words."""

import math

import pandas as pd

from spde_core.studies import wording
from spde_core.studies.columns import parameter_columns
from spde_core.studies.kind import Sentences, Tables
from spde_core.studies.precision import REACHED
from spde_core.studies.wording import PageTable, count, method_keys, with_series


def sentences(tables: Tables, section: object) -> Sentences:
    estimates, named = tables["expectation"], with_series(tables["expectation"])
    short = int((estimates["tolerance_verdict"] != REACHED).sum())
    total = count(len(named), "value")
    headline = f"has reached the tolerance for {total}."
    if short:
        headline = f"has not reached the tolerance for {short} of {total}. The notes say why."
    several = named["series"].nunique() > 1
    own = Sentences(
        headline=[_answer(named), f"Multilevel Monte Carlo {headline}"],
        results=wording.cut([_value(row, several) for _, row in named.iterrows()]),
        notes=list(wording.counted_notes(tables, estimates).values()),
        has_caveats=bool(short),
    )
    return wording.summarised(tables, estimates, own, tables["levels"], ["level"])


def page(tables: Tables, section: object) -> dict[str, PageTable | None]:
    estimates, J = tables["expectation"], wording.size_key(tables["expectation"])
    keys = [*parameter_columns(estimates), *method_keys(estimates), "functional", "tolerance"]
    values = ["value", "value_se", "bias", "rms_error", "tolerance_verdict", "levels", "n", J, "L"]
    rates = ["mean_rate", "variance_rate", "cost_rate", "cost", "single_level_cost"]
    by_level = ["level", "n", J, "L", "paths", "cost", "mean", "mean_se", "variance", "value"]
    by_level += ["kurtosis", "consistency_z", "consistency_verdict"]
    return {
        "estimates": PageTable.of(
            wording.with_marks(estimates, ["value"], estimates["bias"]), keys + values
        ),
        "rates": PageTable.of(estimates, keys + rates),
        "levels": PageTable.of(wording.with_marks(tables["levels"], ["mean"]), keys + by_level),
    }


def _answer(estimates: pd.DataFrame) -> str:
    """For the first functional, at the tightest tolerance."""
    rows = estimates[estimates["tolerance"] == estimates["tolerance"].min()]
    rows = rows[rows["functional"] == (name := rows["functional"].iloc[0])]
    found = [
        (row["value"], wording.estimate(row, "value", row["bias"]), row["series"])
        for _, row in rows.iterrows()
    ]
    bias = _bias(rows["bias"].max(), "about" if len(rows) == 1 else "up to")
    short = ", which misses the tolerance" * bool((rows["tolerance_verdict"] != REACHED).any())
    return f"The mean of {name} is {wording.across(found)}, with {bias}{short}."


def _bias(bias: float, how: str = "about") -> str:
    return f"a bias of {how} {bias:.2g}" if math.isfinite(bias) else "an unknown bias"


def _value(row: pd.Series, several: bool) -> str:
    series = f"{row['series']}: " if several else ""
    outcome = "" if row["tolerance_verdict"] == REACHED else ", not reached"
    return (
        f"{series}E[{row['functional']}] = {wording.estimate(row, 'value', row['bias'])}, "
        f"with {_bias(row['bias'])}, from {count(row['levels'], 'level')} "
        f"(tolerance {row['tolerance']:g}{outcome})"
    )
