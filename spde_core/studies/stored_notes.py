"""The codes of the notes in a results folder, whose CSV files have only their texts."""

import json
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

from spde_core.notes import Code, Note
from spde_core.running.storage import files
from spde_core.running.storage.folder import Folder

_RELEASED_WORDS: dict[str, Code] = {
    "The explicit drift is unstable at these steps": "unstable-drift",
    " is unstable: a step multiplies a mode": "unstable-integrator",
    "The ratio's estimate is ": "bounded-by-lemma",
    "No exact value: ": "no-exact-value",
    "No `max_weight`: ": "no-lemma",
    "`step_error` exceeds the sampling error": "step-error",
    "`step_error` is over 1% of this mean": "large-step-error",
    "so `step_error` is infinite": "infinite-step-error",
    "The run has not settled: ": "unsettled-average",
    "The time step leaves an error that halving it does not show": "unseen-step-error",
}
"""Releases up to 0.3.0 kept no codes. These are their words for the notes that a summary acts on.

They are part of the format of those releases, and do not follow today's wording.
"""


def write_notes(folder: Folder, table: str, notes: Iterable[Note]) -> None:
    """Keep the notes of the section that has this main table."""
    files.write_text(_file(folder, table), json.dumps([asdict(note) for note in notes]))


def read_notes(folder: Folder, table: str, texts: Iterable[str]) -> dict[str, Note]:
    """Return the note for each of the texts in the section that has this main table."""
    try:
        notes = [Note(**fields) for fields in json.loads(_file(folder, table).read_bytes())]
    except (OSError, ValueError, TypeError):
        notes = []
    kept = {str(note): note for note in notes}
    return {text: kept.get(text) or _released_note(text) for text in texts}


def _file(folder: Folder, table: str) -> Path:
    return folder.work / f"{table}-notes.json"


def _released_note(text: str) -> Note:
    for words, code in _RELEASED_WORDS.items():
        if words in text:
            return Note(code, text)
    return Note("unclassified", text)
