"""After the shards: publish the cases that several of them shared, and record the study."""

import csv
import json
from pathlib import Path
from typing import Any

from spde_core.errors import InputError, PathOverflowError
from spde_core.running import fingerprint
from spde_core.running.failures import Failure, failure_rows, recorded_failures
from spde_core.running.planning.tasks import Work
from spde_core.running.storage import files
from spde_core.running.storage.case_files import CaseFiles
from spde_core.running.storage.drafts import has_unfinished_run, last_finished
from spde_core.running.storage.folder import Folder
from spde_core.running.storage.stores import FORMAT_VERSION


def gather(folder: Folder, draft: Folder, work: Work, run: str) -> None:
    """Publish the cases that are not yet stores, and draft the failures, inputs and study.json."""
    failures = recorded_failures(folder.runs / run)
    for name, case in work.cases.items():
        on_disk = CaseFiles(folder, case)
        if name not in failures and not on_disk.is_published():
            try:
                on_disk.publish(work.equation)
            except PathOverflowError as error:  # in a spare path that the study now asks for
                failures[name] = Failure(case.title, str(error))
    if failures:
        with (
            files.replacing(draft / "failures.csv") as partial,
            partial.open("w", encoding="utf-8", newline="") as file,
        ):
            rows = failure_rows(failures)
            columns = dict.fromkeys(column for row in rows for column in row)
            writer = csv.DictWriter(file, list(columns))
            writer.writeheader()
            writer.writerows(rows)
    for name, content in work.inputs.items():
        with files.replacing(draft / name) as partial:
            partial.write_bytes(content)
    record = {
        "format_version": FORMAT_VERSION,
        "study": work.recorded,
        **fingerprint.provenance(),
        "cases": list(work.cases),
    }
    files.write_text(draft.record, json.dumps(record, indent=1, ensure_ascii=False))


def read_record(folder: Folder) -> dict[str, Any]:
    """Return the folder's study.json, or refuse a folder that has no finished run."""
    try:
        record: dict[str, Any] = json.loads(folder.record.read_bytes())
    except (OSError, ValueError):
        message = "it holds no finished run. Give a folder such as results/heat, or finish its run."
        raise InputError(str(folder.path), message, code="no-run") from None
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            str(folder.path),
            "a later spde-sweep wrote it. Upgrade to read it.",
            code="later-release",
        )
    return record


def failed_cases(folder: Folder) -> list[dict[str, str]]:
    """Return the rows of failures.csv."""
    if not (folder / "failures.csv").exists():
        return []
    with (folder / "failures.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def superseded(folder: Folder) -> list[Path]:
    """Return the stored results that the folder's latest study no longer uses."""
    record = read_record(last_finished(folder))
    if has_unfinished_run(folder):  # its later rounds may yet want any of the stores
        cause = "its latest run has not finished, and may need what the run before does not use."
        raise InputError(str(folder.path), f"{cause} Finish a run first.", code="unfinished-run")
    current = {
        f"{name}{ending}"
        for name in record["cases"]
        for ending in (".zarr", "", f".{record['code']}")
    }
    stored = [*folder.cases.glob("[!.]*.zarr"), *folder.batches.glob("*")]
    return sorted(path for path in stored if path.name not in current)
