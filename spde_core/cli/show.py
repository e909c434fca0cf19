"""`show` and `clean`: a results folder after its run."""

from contextlib import closing, nullcontext

from spde_core.cli import exits
from spde_core.cli.outcomes import Outcome
from spde_core.errors import InputError
from spde_core.report.summary import Results, Summary
from spde_core.running.gather import read_record, superseded
from spde_core.running.storage import files
from spde_core.running.storage.drafts import last_finished
from spde_core.running.storage.folder import Folder


def outcome_of(folder: Folder, summary: Summary, most_lines: int | None = None) -> Outcome:
    """Return the exit code that the results deserve, and their verdicts."""
    text, report = summary.as_text(most_lines), f"Report: {folder / 'report.html'}"
    if summary.alarms or summary.failures:
        code = exits.CHECK_FAILED if summary.alarms else exits.RUN_FAILED
        return Outcome(code, f"{report}\n{text}")
    return Outcome(exits.OK, f"{text}\n{report}")


def show(folder: Folder) -> int:
    """Print the verdicts of a results folder."""
    code, text = outcome_of(last_finished(folder), Summary.of(Results.read(folder)))
    print(text)
    return code


def clean(folder: Folder, delete: bool) -> int:
    """List the stored results that the folder's latest study does not use, or remove them."""
    read_record(last_finished(folder))  # refuses any other folder, before a lock is made in it
    with closing(folder.lock()) if delete else nullcontext():
        paths = superseded(folder)
        size = sum(map(files.size_of, paths)) / 1e6
        for path in paths:
            print(path)
            if delete:
                files.remove(path)
                if path.exists():
                    raise InputError(str(path), "it cannot be removed. Make it writable.")
    action = "Removed" if delete else "Found"
    hint = " Add --delete to remove them." if paths and not delete else ""
    print(f"{action} {len(paths)} superseded results ({size:.1f} MB).{hint}")
    return exits.OK
