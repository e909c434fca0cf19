"""How a run's summaries take the place of the last run's, all together and only once it is done.

A run writes them to a draft, which is laid out like a results folder. One rename then makes the
draft the folder's `incoming`, and from that moment the run has finished. Readers take the incoming
folder while it exists. It stays whole until links to its files have replaced the old summaries, so
that the exchange can be repeated after a kill. The old files leave before the first new one
arrives, and so the folder never shows files of two runs.
"""

import json
import os
import shutil
from collections.abc import Collection
from pathlib import Path

from spde_core.running.storage import files
from spde_core.running.storage.folder import Folder

_INPUTS = "inputs.json"


def new_draft(folder: Folder, run: str) -> Folder:
    """Return an empty draft for the summaries of a run."""
    draft = Folder(folder.runs / run / "draft")
    files.remove(draft.path)
    draft.work.mkdir(parents=True)
    return draft


def publish(
    folder: Folder, draft: Folder, summaries: Collection[str], inputs: Collection[str]
) -> None:
    """Replace the folder's `summaries` by the draft's, and its copies of inputs by these."""
    entries = sorted({Path(name).parts[0] for name in inputs})
    files.write_text(draft.work / _INPUTS, json.dumps(entries))
    links = _linked_copy(draft, folder)  # all that needs room on the disk comes before the rename
    draft.path.rename(folder.incoming)
    _exchange(folder, links, summaries)


def complete_publication(folder: Folder, summaries: Collection[str]) -> None:
    """Finish an exchange of summaries that a kill has cut short. The caller holds the lock."""
    if folder.incoming.exists():
        _exchange(folder, _linked_copy(Folder(folder.incoming), folder), summaries)
    files.remove(_exchange_area(folder))


def last_finished(folder: Folder) -> Folder:
    """Return the place that has all the summaries of the folder's last finished run."""
    return Folder(folder.incoming) if folder.incoming.exists() else folder


def has_unfinished_run(folder: Folder) -> bool:
    """Tell whether a run has begun since the folder's last one finished."""
    return folder.unfinished.exists() and not folder.incoming.exists()


def _exchange_area(folder: Folder) -> Path:
    return folder.work / "exchange"


def _linked_copy(source: Folder, folder: Folder) -> Folder:
    """Return a copy of a draft, whose entries can be moved into the folder one by one."""
    files.remove(_exchange_area(folder))
    links = Folder(_exchange_area(folder) / "new")
    for root, _, names in os.walk(source.path):
        target = links.path / Path(root).relative_to(source.path)
        target.mkdir(parents=True)
        for name in names:
            try:
                os.link(Path(root, name), target / name)
            except OSError:  # some file systems have no hard links
                shutil.copyfile(Path(root, name), target / name)
    (_exchange_area(folder) / "old").mkdir()
    return links


def _exchange(folder: Folder, links: Folder, summaries: Collection[str]) -> None:
    """Move the old summaries out and the new ones in. Only a whole set has a study.json."""
    area = _exchange_area(folder)
    arriving = [path for path in links.path.iterdir() if path != links.work]
    replaced = {*summaries, *_earlier_inputs(folder), *(path.name for path in arriving)}
    leaving = [path for path in folder.path.iterdir() if path.name in replaced]
    for path in sorted(leaving, key=lambda path: path != folder.record):
        path.rename(area / "old" / path.name)
    for path in list(links.work.iterdir()):
        path.replace(folder.work / path.name)
    for path in sorted(arriving, key=lambda path: path == links.record):
        path.rename(folder / path.name)
    files.remove(folder.unfinished)
    folder.incoming.rename(area / "published")
    files.remove(area)


def _earlier_inputs(folder: Folder) -> list[str]:
    """Return the names of the folder's entries that are copies of the last run's inputs."""
    try:
        return list(json.loads((folder.work / _INPUTS).read_bytes()))
    except (FileNotFoundError, ValueError):
        return []
