"""The end of a run, for the command and `run_study` alike: its tables are drafted and published."""

import json
from collections.abc import Mapping
from typing import Any

from spde_core.running.case import Case, CaseResult
from spde_core.running.gather import failed_cases, gather
from spde_core.running.planning.plan import Plan, study_digest
from spde_core.running.storage import drafts, files
from spde_core.running.storage.case_files import CaseFiles
from spde_core.running.storage.folder import Folder
from spde_core.running.storage.outputs import record_outputs
from spde_core.studies.expansion import SUMMARIES, Expansion

_DECISIONS = "decisions.json"


def tidy(folder: Folder) -> None:
    """Put right what a killed run has left in a folder. The caller holds the lock."""
    files.tidy(folder.path)
    files.tidy(folder.cases)
    drafts.complete_publication(folder, SUMMARIES)


def draft_tables(folder: Folder, expansion: Expansion, run: str) -> Folder:
    """Publish the remaining stores, and return a draft with the run's record and its tables."""
    draft = drafts.new_draft(folder, run)
    gather(folder, draft, expansion, run)
    failed = {row["case"] for row in failed_cases(draft)}

    def read(case: Case) -> CaseResult | None:
        return None if case.name in failed else CaseFiles(folder, case).read()

    for kind in expansion.parts:
        expansion.write_tables(draft, kind, read)
    # The plan has them too, but the next run replaces that as it begins.
    decided = {study_digest(expansion.recorded): expansion.decisions}
    files.write_text(draft.work / _DECISIONS, json.dumps(decided))
    return draft


def publish(folder: Folder, draft: Folder, expansion: Expansion, run: str) -> None:
    """Make the draft the folder's finished run."""
    Plan.of_run(folder, run)  # refuses a job that has outlived its run
    record_outputs(folder, run, draft, [*SUMMARIES, *expansion.inputs])
    drafts.publish(folder, draft, SUMMARIES, expansion.inputs)


def final_decisions(folder: Folder, recorded: Mapping[str, Any]) -> dict[str, Any]:
    """Return what the finished run of this study decided, if today's code has made that run."""
    try:
        decided = json.loads((folder.work / _DECISIONS).read_bytes())
    except (OSError, ValueError):
        return {}
    return dict(decided.get(study_digest(recorded), {}))
