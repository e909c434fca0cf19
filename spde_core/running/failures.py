"""The cases that have failed in a run, with each cause said once."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

_MOST_NAMED = 4


class Failure(NamedTuple):
    """Why a case has failed."""

    title: str
    cause: str
    place: str = ""
    """What failures that are alike have in common. It is empty for one that stands alone."""


def recorded_failures(run: Path) -> dict[str, Failure]:
    """Return the failure of each case that has failed in the run."""
    failures = {}
    for path in sorted(run.glob("failures-*.json")):
        for case, fields in json.loads(path.read_bytes()).items():
            failures[case] = Failure(*fields)
    return failures


def failure_rows(failures: Mapping[str, Failure]) -> list[dict[str, str]]:
    """Return the rows of failures.csv. Of failures that are alike, the first has the cause."""
    rows, first_by_place = [], dict[str, str]()
    for case, failure in failures.items():
        row = {"case": case, "title": failure.title, "cause": failure.cause}
        first = first_by_place.setdefault(failure.place, case)
        if failure.place and first != case:
            row |= {"cause": f"it failed in the same way as {first}.", "same_as": first}
        rows.append(row)
    return rows


def failure_texts(rows: Iterable[Mapping[str, str]]) -> list[str]:
    """Return a text for each cause in the rows of failures.csv, with the cases that share it."""
    by_first_case: dict[str, list[Mapping[str, str]]] = {}
    for row in rows:
        by_first_case.setdefault(row.get("same_as") or row["case"], []).append(row)
    texts = []
    for first, *others in by_first_case.values():
        text = f"Failed: {first['title']}: {first['cause']}"
        titles = [row["title"] for row in others]
        if len(titles) > _MOST_NAMED:
            titles[_MOST_NAMED - 1 :] = [f"{len(titles) - _MOST_NAMED + 1:,} more cases"]
        texts.append(f"{text}\nFailed in the same way: {'; '.join(titles)}." if titles else text)
    return texts
