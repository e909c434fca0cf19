"""Stored results that the folder's latest study no longer uses."""

from pathlib import Path

from spde_core.sweep.folder import Folder
from spde_core.sweep.running.gather import read_record


def superseded(folder: Folder) -> list[Path]:
    current = set(read_record(folder)["cases"])
    stored = [*folder.cases.glob("*.zarr"), *folder.batches.glob("*")]
    return sorted(path for path in stored if path.name.removesuffix(".zarr") not in current)
