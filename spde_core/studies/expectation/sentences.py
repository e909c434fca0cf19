"""The outcome of a multilevel study in words."""

import math

import pandas as pd

from spde_core.statistics.estimate import Estimate
from spde_core.studies import wording
from spde_core.studies.columns import parameter_columns
from spde_core.studies.kind import Sentences, Tables
from spde_core.studies.precision import REACHED
from spde_core.studies.wording import Answer, PageTable, count, method_keys, with_series


def sentences(tables: Tables, section: object) -> Sentences:
    """Give the estimates, and say whether they have reached their tolerances."""
    estimates, named = tables["expectation"], with_series(tables["expectation"])
    missed = int((estimates["tolerance_verdict"] != REACHED).sum())
    total = count(len(named), "value")
    outcome = f"has reached the tolerance for {total}."
    if missed:
        outcome = f"has not reached the tolerance for {missed} of {total}. The notes say why."
    names_series = named["series"].nunique() > 1
    keys = wording.series_keys(estimates)
    keys += [key for key in ("functional", "tolerance") if estimates[key].nunique() > 1]
    notes = wording.notes_of_rows(tables, estimates, keys, "values")
    of_expectation = Sentences(
        headline=[_answer(named), f"Multilevel Monte Carlo {outcome}"],
        results=wording.cut([_line(row, names_series) for _, row in named.iterrows()]),
        notes=list(notes.values()),
        has_caveats=bool(missed),
    )
    return wording.summarised(tables, estimates, of_expectation, tables["levels"], ["level"])


def page(tables: Tables, section: object) -> dict[str, PageTable | None]:
    """Return the page's tables of the estimates, of their rates and of their levels."""
    estimates, J = tables["expectation"], wording.size_key(tables["expectation"])
    keys = [*parameter_columns(estimates), *method_keys(estimates), "functional", "tolerance"]
    values = ["value", "value_se", "bias", "rms_error", "tolerance_verdict", "levels", "n", J, "L"]
    rates = ["mean_rate", "variance_rate", "cost_rate", "cost", "single_level_cost"]
    by_level = ["level", "n", J, "L", "paths", "cost", "mean", "mean_se", "variance", "value"]
    by_level += ["kurtosis", "consistency_z", "consistency_verdict"]
    return {
        "estimates": PageTable.of(
            wording.with_shown_errors(estimates, ["value"], estimates["bias"]), keys + values
        ),
        "rates": PageTable.of(estimates, keys + rates),
        "levels": PageTable.of(
            wording.with_shown_errors(tables["levels"], ["mean"]), keys + by_level
        ),
    }


def _answer(estimates: pd.DataFrame) -> str:
    """Give the mean of the first functional at the tightest tolerance."""
    rows = estimates[estimates["tolerance"] == estimates["tolerance"].min()]
    name = rows["functional"].iloc[0]
    rows = rows[rows["functional"] == name]
    answers = [Answer(row["value"], _value(row), row["series"]) for _, row in rows.iterrows()]
    bias = _bias(rows["bias"].max(), "about" if len(rows) == 1 else "up to")
    answer = f"The mean of {name} is {wording.across(answers)}, with {bias}"
    if (rows["tolerance_verdict"] != REACHED).any():
        answer += ", which misses the tolerance"
    return f"{answer}."


def _bias(bias: float, how: str = "about") -> str:
    return f"a bias of {how} {bias:.2g}" if math.isfinite(bias) else "an unknown bias"


def _value(row: pd.Series) -> str:
    return wording.estimate_in_words(Estimate.read(row, "value", row["bias"]))


def _line(row: pd.Series, names_series: bool) -> str:
    series = f"{row['series']}: " if names_series else ""
    outcome = "" if row["tolerance_verdict"] == REACHED else ", not reached"
    return (
        f"{series}E[{row['functional']}] = {_value(row)}, "
        f"with {_bias(row['bias'])}, from {count(row['levels'], 'level')} "
        f"(tolerance {row['tolerance']:g}{outcome})"
    )
