"""A list of what a run has made from its cases, so that the next run can tell what is lost.

Snakemake knows only the outputs of rules. It does not look inside the folder of figures, and a
Zarr store is no rule's output, since Snakemake would put a file inside it.
"""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

from spde_core.running.storage import files, stores
from spde_core.running.storage.folder import Folder


def record_outputs(folder: Folder, run: str, draft: Folder, names: Iterable[str]) -> None:
    """List those of the named files that the draft has, and the contents of the named folders."""
    paths = (path for name in names for path in _files_and_stores(draft / name))
    listed = [path.relative_to(draft.path).as_posix() for path in paths]
    files.write_text(folder.runs / run / "outputs.json", json.dumps(listed))


def are_outputs_intact(folder: Folder, run: str, expected: Iterable[str]) -> bool:
    """Check that the run has finished, and that the `expected` and the listed outputs are there."""
    if folder.unfinished.exists():
        return False
    try:
        names = {*expected, *json.loads((folder.runs / run / "outputs.json").read_bytes())}
    except (FileNotFoundError, ValueError):
        return False
    return all(
        stores.intact_attributes(path) if path.suffix == ".zarr" else path.exists()
        for path in (folder / name for name in names)
    )


def _files_and_stores(path: Path) -> Iterator[Path]:
    if path.is_dir() and path.suffix != ".zarr":
        for entry in path.glob("[!.]*"):
            yield from _files_and_stores(entry)
    elif path.exists():
        yield path
