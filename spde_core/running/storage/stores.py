"""Zarr stores that open in plain xarray and can tell when they are damaged.

Zarr reads a missing chunk as its fill value. So the root's attributes list every other file with
its size and checksum, and a store that does not match its list is never read.
"""

import json
import threading
import warnings
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spde_core.running.storage import files

FORMAT_VERSION = 1
Variables = Mapping[str, tuple[tuple[str, ...], NDArray[Any]]]
"""Name to (dimensions, values). A name with a slash goes into a group that xarray passes over."""

_ROOT = "zarr.json"
_CHUNK_ROWS, _BLOCK_NUMBERS = 2**20, 2**22
_ALWAYS_CHECKSUM_BYTES = 2**20
_IN_MEMORY_LOCK = threading.Lock()


class DamagedStoreError(OSError):
    """A store does not match its own list of files."""


class Blocks(NamedTuple):
    """Variables that are too long to hold, which come in blocks of `block_rows(columns)` rows."""

    shapes: Mapping[str, tuple[tuple[str, ...], tuple[int, ...]]] = {}
    columns: int = 1
    values: Iterable[Mapping[str, NDArray[Any]]] = ()


class _ArrayLayout(NamedTuple):
    name: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunk_rows: int


def block_rows(columns: int) -> int:
    """Return how many rows of this width to hold in memory at a time."""
    return max(1, min(_CHUNK_ROWS, _BLOCK_NUMBERS // columns))


def write_store(
    path: Path, variables: Variables, attributes: Mapping[str, Any], blocks: Blocks | None = None
) -> None:
    """Write a store of whole `variables`, and of any that come in `blocks`.

    Zarr encodes each block in memory, and its chunks then go to disk with their checksums.
    """
    shapes, columns, values = blocks or Blocks()
    layout = [
        _ArrayLayout(name, dimensions, shape, np.dtype(float), block_rows(columns))
        for name, (dimensions, shape) in shapes.items()
    ]
    layout += [
        _ArrayLayout(name, dimensions, array.shape, array.dtype, _CHUNK_ROWS)
        for name, (dimensions, array) in variables.items()
    ]
    whole = {name: array for name, (_, array) in variables.items()}
    listed: dict[str, list[int]] = {}
    written: Counter[str] = Counter()

    def save(name: str, data: bytes) -> None:
        (partial / name).parent.mkdir(parents=True, exist_ok=True)
        (partial / name).write_bytes(data)
        listed[name] = [len(data), zlib.crc32(data)]

    with files.replacing(path) as partial:
        for block in chain([whole], values):
            with _IN_MEMORY_LOCK:
                held, metadata, arrays = _in_memory(tuple(layout))
                for name, rows in block.items():
                    arrays[name][written[name] : written[name] + len(rows)] = rows
                    written[name] += len(rows)
                chunks = {name: held.pop(name) for name in held.keys() - metadata.keys()}
            for name, buffer in chunks.items():
                save(name, buffer.to_bytes())
        for name in metadata.keys() - {_ROOT}:
            save(name, metadata[name].to_bytes())
        root = json.loads(metadata[_ROOT].to_bytes())
        root["attributes"] = {"format_version": FORMAT_VERSION, **attributes}
        root["attributes"]["files"] = dict(sorted(listed.items()))
        root["attributes"]["checksum"] = _checksum(root)
        save(_ROOT, json.dumps(root).encode())


@lru_cache(maxsize=1)
def _in_memory(
    layout: tuple[_ArrayLayout, ...],
) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Return an empty store in memory, its metadata and its arrays.

    Making them is slow, and the next case mostly has the same layout.
    """
    import zarr  # planning reads attributes alone, and need not wait for this import

    held: dict[str, Any] = {}
    group = zarr.create_group(held, zarr_format=3)
    arrays = {
        name: group.create_array(
            name,
            shape=shape,
            dtype=str if dtype.kind in "OU" else dtype,
            chunks=(min(shape[0] or 1, chunk_rows), *(size or 1 for size in shape[1:])),
            fill_value=np.nan if dtype.kind == "f" else None,
            dimension_names=dimensions,
            chunk_key_encoding={"name": "default", "separator": "."},
            config={"write_empty_chunks": True},
        )
        for name, dimensions, shape, dtype, chunk_rows in layout
    }
    with warnings.catch_warnings():
        # xarray warns on opening a store without it, and Zarr on writing one with it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(held, zarr_format=3)
    return held, dict(held), arrays


def root_attributes(path: Path) -> dict[str, Any] | None:
    """Return a store's attributes without checking its other files, or None if it has none."""
    try:
        return dict(json.loads((path / _ROOT).read_bytes())["attributes"])
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None


def intact_attributes(path: Path, thorough: bool = False) -> dict[str, Any] | None:
    """Return a store's attributes, or None if it is absent or damaged.

    Large chunks are checked only by their size, unless the check is `thorough`.
    """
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
    """Return a store's named arrays and its attributes."""
    group, attributes = open_store(path)
    return {name: group[name][...] for name in names}, attributes


def open_store(path: Path) -> tuple[Any, dict[str, Any]]:
    """Return a store's Zarr group and attributes. A damaged one is removed, to be made again."""
    import zarr

    attributes = intact_attributes(path, thorough=True)
    if attributes is None:
        files.remove(path)
        raise DamagedStoreError(f"the store {path} is missing or damaged")
    return zarr.open_group(path, mode="r", zarr_format=3), attributes


def _checksum(root: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(root).encode())
