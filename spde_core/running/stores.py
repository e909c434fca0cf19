"""Zarr stores that open in plain xarray and can tell when they are damaged.

Zarr reads a missing chunk as its fill value. So the root's attributes list every other file with
its size and checksum, and a store that does not match its list is never read.
"""

import json
import warnings
import zlib
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spde_core.running import files

FORMAT_VERSION = 1
Variables = Mapping[str, tuple[tuple[str, ...], NDArray[Any]]]
"""Name to (dimensions, values). A name with a slash goes into a group that xarray passes over."""

_ROOT = "zarr.json"
_CHUNK_ROWS = 2**20
_ALWAYS_CHECKSUM_BYTES = 2**20


class DamagedStoreError(OSError):
    pass


def write_store(path: Path, variables: Variables, attributes: Mapping[str, Any]) -> None:
    layout = tuple((name, dims, data.shape, data.dtype) for name, (dims, data) in variables.items())
    held, arrays = _in_memory(layout)
    for array, (_, values) in zip(arrays, variables.values(), strict=True):
        array[...] = values
    contents = {name: buffer.to_bytes() for name, buffer in sorted(held.items())}
    root = json.loads(contents.pop(_ROOT))
    listed = {name: [len(data), zlib.crc32(data)] for name, data in contents.items()}
    root["attributes"] = {"format_version": FORMAT_VERSION, **attributes, "files": listed}
    root["attributes"]["checksum"] = _checksum(root)
    with files.replacing(path) as partial:
        for name, data in (contents | {_ROOT: json.dumps(root).encode()}).items():
            (partial / name).parent.mkdir(parents=True, exist_ok=True)
            (partial / name).write_bytes(data)


@lru_cache(maxsize=1)
def _in_memory(layout: tuple[Any, ...]) -> tuple[dict[str, Any], list[Any]]:
    """A store's keys and its arrays. Making them is slow, and most cases can share them."""
    import zarr  # planning reads attributes alone, and need not wait for this import

    held: dict[str, Any] = {}
    group = zarr.create_group(held)
    arrays = [
        group.create_array(
            name,
            shape=shape,
            dtype=str if dtype.kind in "OU" else dtype,
            chunks=(min(shape[0] or 1, _CHUNK_ROWS), *(size or 1 for size in shape[1:])),
            fill_value=np.nan if dtype.kind == "f" else None,
            dimension_names=dimensions,
            chunk_key_encoding={"name": "default", "separator": "."},
            config={"write_empty_chunks": True},
        )
        for name, dimensions, shape, dtype in layout
    ]
    with warnings.catch_warnings():
        # xarray warns on opening a store without it, and Zarr on writing one with it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(held)
    return held, arrays


def root_attributes(path: Path) -> dict[str, Any] | None:
    """With no check of the other files."""
    try:
        return dict(json.loads((path / _ROOT).read_bytes())["attributes"])
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None


def intact_attributes(path: Path, thorough: bool = False) -> dict[str, Any] | None:
    """None if the store is absent or damaged. Large chunks go by size unless `thorough`."""
    try:
        root = json.loads((path / _ROOT).read_bytes())
        attributes: dict[str, Any] = root["attributes"]
        if attributes.pop("checksum") != _checksum(root):
            return None
        for name, (size, checksum) in attributes["files"].items():
            if thorough or size <= _ALWAYS_CHECKSUM_BYTES:
                data = (path / name).read_bytes()
                if (len(data), zlib.crc32(data)) != (size, checksum):
                    return None
            elif (path / name).stat().st_size != size:
                return None
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None
    return attributes


def read_store(path: Path, names: Iterable[str]) -> tuple[dict[str, NDArray[Any]], dict[str, Any]]:
    """The named arrays and the attributes. A damaged store is removed, to be computed again."""
    import zarr

    attributes = intact_attributes(path, thorough=True)
    if attributes is None:
        files.remove(path)
        raise DamagedStoreError(f"the store {path} is missing or damaged")
    group: Any = zarr.open_group(path, mode="r", zarr_format=3)
    return {name: group[name][...] for name in names}, attributes


def _checksum(root: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(root).encode())
