"""Stored results that the folder's latest study no longer uses."""

from pathlib import Path

from spde_core.running.folder import Folder
from spde_core.running.gather import read_record


def superseded(folder: Folder) -> list[Path]:
    record = read_record(folder)
    current = {
        f"{name}{ending}"
        for name in record["cases"]
        for ending in (".zarr", "", f".{record['code']}")
    }
    stored = [*folder.cases.glob("[!.]*.zarr"), *folder.batches.glob("*")]
    return sorted(path for path in stored if path.name not in current)
