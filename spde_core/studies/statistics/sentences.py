"""The outcome of a statistics section in words."""

import math

import pandas as pd

from spde_core.notes import Code, Note
from spde_core.statistics.estimate import Estimate
from spde_core.studies import wording
from spde_core.studies.kind import Sentences, Tables
from spde_core.studies.wording import Answer, PageTable

_CAVEATS: set[Code] = {
    "step-error",
    "large-step-error",
    "infinite-step-error",
    "unsettled-average",
    "unseen-step-error",
}
"""The notes that put a mean in doubt."""


def sentences(tables: Tables, section: object) -> Sentences:
    """Give the first observable's average, or its last mean, and then those of the others."""
    at_times, averages = tables["statistics"], tables["averages"]
    keys = wording.varying_keys(at_times)
    at_end = at_times.groupby(["case", "observable"], sort=False).tail(1)
    leading = averages if len(averages) else at_end
    leading = leading[leading["observable"] == leading["observable"].iloc[0]]
    subject = _subject(leading.iloc[0])
    answers = [
        Answer(row["mean"], _mean(row), wording.describe(row, keys))
        for _, row in leading.iterrows()
        if _subject(row) == subject
    ]
    headline = f"The {subject} is {wording.across(answers)}"
    lines = [_line(row, keys) for table in (averages, at_end) for _, row in table.iterrows()]
    if len(answers) == 1:
        del lines[0]  # the headline says all of it
        if keys:
            headline += f", with {answers[0].source}"
    notes = _notes(tables, keys)
    of_statistics = Sentences(
        headline=[f"{headline}."],
        results=wording.cut(lines),
        notes=list(notes.values()),
        has_caveats=any(note.code in _CAVEATS for note in notes),
    )
    main_table = averages if len(averages) else at_times
    return wording.summarised(tables, main_table, of_statistics, at_times.drop_duplicates("case"))


def page(tables: Tables, section: object) -> dict[str, PageTable | None]:
    """Return the page's tables of the means at each time, and of the averages."""
    at_times, averages = tables["statistics"], tables["averages"]
    keys, mean = [*wording.varying_keys(at_times), "observable"], ["mean", "mean_se", "step_error"]
    spread = ["variance", "quantile_05", "quantile_50", "quantile_95", "paths"]
    return {
        "at_times": PageTable.of(
            wording.with_shown_errors(at_times, ["mean"]), [*keys, "time", *mean, *spread]
        ),
        "averages": PageTable.of(
            wording.with_shown_errors(averages, ["mean"]),
            [*keys, "average_from", *mean, "trend", "trend_se"],
        ),
    }


def _notes(tables: Tables, keys: list[str]) -> dict[Note, str]:
    """Return a line for each note, with the observables, the times and the cases that have it."""
    at_times, lines = tables["statistics"], {}
    occurrences = [
        (note, (f"{row['observable']}{qualifier}", wording.describe(row, keys), time))
        for table, qualifier in ((tables["averages"], ", averaged"), (at_times, ""))
        for _, row in table[table["notes"] != ""].iterrows()
        for time in [None if qualifier else row["time"]]
        for note in tables.notes_in(row["notes"])
    ]
    for notes in wording.gathered(occurrences):
        observables, cases, times = (list(dict.fromkeys(part)) for part in zip(*notes, strict=True))
        concerned = wording.named(observables, 0, "observables")
        if times := [time for time in times if time is not None]:
            ends = dict.fromkeys(f"{time:.6g}" for time in (min(times), max(times)))
            concerned += f" at t = {' to '.join(ends)}"
        if keys:
            concerned += f", for {wording.named(cases, at_times['case'].nunique(), 'cases')}"
        lines[next(iter(notes.values()))] = wording.said_once(notes.values(), concerned)
    return lines


def _subject(row: pd.Series) -> str:
    when = f"at t = {row['time']:.6g}"
    if "average_from" in row:
        when = f"from t = {row['average_from']:.6g} to {row['time']:.6g}"
    return f"mean of {row['observable']} {when}"


def _mean(row: pd.Series) -> str:
    """Put a mean into words. Without a sampling error, the step's error says which digits count."""
    mean, step_error = Estimate.read(row, "mean"), row["step_error"]
    text, size = wording.estimate_in_words(mean), abs(mean.value)
    if mean.standard_error <= 1e-13 * size and 1e-6 * size < step_error < math.inf:
        return f"{text} with the step error {step_error:.2g}"
    return text


def _line(row: pd.Series, keys: list[str]) -> str:
    case = f", with {wording.describe(row, keys)}" if keys else ""
    return f"the {_subject(row)} is {_mean(row)}{case}"
