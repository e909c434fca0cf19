"""What the steps of a run leave for its last lines and its exit code."""

import json
from pathlib import Path
from typing import NamedTuple

from spde_core.cli import exits
from spde_core.running.failures import failure_rows, failure_texts, recorded_failures
from spde_core.running.shard import adoption_lines
from spde_core.running.storage import files
from spde_core.running.storage.folder import Folder

_VERDICT = "verdict.json"


class Outcome(NamedTuple):
    """An exit code, and the last lines that go with it."""

    code: int
    text: str

    def save(self, path: Path) -> None:
        files.write_text(path, json.dumps(self))

    @classmethod
    def load(cls, path: Path) -> "Outcome":
        return cls(*json.loads(path.read_bytes()))


def error_file(folder: Folder, run: str, job: str) -> Path:
    return folder.runs / run / f"{job}.outcome"


def verdict_file(folder: Folder, run: str) -> Path:
    return folder.runs / run / _VERDICT


def has_finished(folder: Folder, run: str) -> bool:
    return verdict_file(folder, run).exists()


def outcome_of_run(run: Path, with_adoptions: bool = True) -> Outcome | None:
    """Return the report's verdict if the run got that far, and otherwise any errors so far."""
    if (final := run / _VERDICT).exists():
        code, text = Outcome.load(final)
        adoptions = adoption_lines(run) if with_adoptions else []
        return Outcome(code, "\n".join([*adoptions, text]))
    errors = [Outcome.load(path).text for path in sorted(run.glob("*.outcome"))]
    errors += failure_texts(failure_rows(recorded_failures(run)))
    return Outcome(exits.RUN_FAILED, "\n".join(dict.fromkeys(errors))) if errors else None
