"""The outcome of a statistics section in words."""

import math

import pandas as pd

from spde_core.notes import Code
from spde_core.studies import wording
from spde_core.studies.kind import Sentences, Tables
from spde_core.studies.wording import PageTable

_CAVEATS: set[Code] = {
    "step-error",
    "large-step-error",
    "infinite-step-error",
    "unsettled-average",
    "unseen-step-error",
}
"""The notes that put a mean in doubt."""


def sentences(tables: Tables, section: object) -> Sentences:
    at_times, averages = tables["statistics"], tables["averages"]
    keys, both = wording.varying_keys(at_times), [own for own in (averages, at_times) if len(own)]
    last = at_times.groupby(["case", "observable"], sort=False).tail(1)
    first = averages if len(averages) else last
    first = first[first["observable"] == first["observable"].iloc[0]]
    first = first[first.apply(_subject, axis=1) == _subject(first.iloc[0])]
    values = [(row["mean"], _mean(row), wording.describe(row, keys)) for _, row in first.iterrows()]
    case = f", with {values[0][2]}" * (len(values) == 1 and bool(keys))
    lines = [_line(row, keys) for table in (averages, last) for _, row in table.iterrows()]
    lines = lines[len(values) == 1 :]
    notes = [
        (note, f"{name}{place}: {line}")
        for table, place in ((averages, ", averaged"), (at_times, ""))
        for name, rows in table.groupby("observable", sort=False)
        for note, line in wording.counted_notes(tables, rows).items()
    ]
    own = Sentences(
        headline=[f"The {_subject(first.iloc[0])} is {wording.across(values)}{case}."],
        results=wording.cut(lines),
        notes=[line for _, line in notes],
        has_caveats=any(note.code in _CAVEATS for note, _ in notes),
    )
    return wording.summarised(tables, both[0], own, at_times.drop_duplicates("case"))


def page(tables: Tables, section: object) -> dict[str, PageTable | None]:
    at_times, averages = tables["statistics"], tables["averages"]
    keys, mean = [*wording.varying_keys(at_times), "observable"], ["mean", "mean_se", "step_error"]
    spread = ["variance", "quantile_05", "quantile_50", "quantile_95", "paths"]
    return {
        "at_times": PageTable.of(
            wording.with_marks(at_times, ["mean"]), [*keys, "time", *mean, *spread]
        ),
        "averages": PageTable.of(
            wording.with_marks(averages, ["mean"]),
            [*keys, "average_from", *mean, "trend", "trend_se"],
        ),
    }


def _subject(row: pd.Series) -> str:
    when = f"at t = {row['time']:.6g}"
    if "average_from" in row:
        when = f"from t = {row['average_from']:.6g} to {row['time']:.6g}"
    return f"mean of {row['observable']} {when}"


def _mean(row: pd.Series) -> str:
    """Without a sampling error, only the step's error says how many of its digits count."""
    text, step_error = wording.estimate(row, "mean"), row["step_error"]
    if (
        row["mean_se"] <= 1e-13 * abs(row["mean"])
        and 1e-6 * abs(row["mean"]) < step_error < math.inf
    ):
        return f"{text} with the step error {step_error:.2g}"
    return text


def _line(row: pd.Series, keys: list[str]) -> str:
    case = f", with {wording.describe(row, keys)}" * bool(keys)
    return f"the {_subject(row)} is {_mean(row)}{case}"
