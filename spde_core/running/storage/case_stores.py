"""The store of one case. Its rows pass in blocks, so that memory does not grow with the paths."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spde_core.arrays import Array
from spde_core.running import fingerprint
from spde_core.running.case import Case
from spde_core.running.storage import stores
from spde_core.running.sums import Sums

_RESERVE, _SUMS, _FIRST_DRAW = "reserve/rows", "sums", "first_draw"


class Contents(NamedTuple):
    """The first few whole batches of a case. `rows` can be gone through only once."""

    batches: int
    rows: Iterator[Array]
    sums: Sums


def write_case(
    store: Path, case: Case, contents: Contents, paths: int, attributes: Mapping[str, Any]
) -> None:
    """Write a case's store. Rows past `paths` go to a reserve, for a study that wants more."""
    axis, values = case.axis
    spare = contents.batches * case.batch_paths - paths
    shapes: dict[str, Any] = dict.fromkeys(case.variables, (("path", axis), (paths, len(values))))
    shapes[_FIRST_DRAW] = ("path",), (paths,)
    shapes[_RESERVE] = ("spare_path", "column"), (spare, case.columns)
    whole: dict[str, Any] = {axis: ((axis,), np.array(values))}
    for name, summed in contents.sums.items():
        whole[f"{_SUMS}/{name}"] = tuple(f"{name}_{i}" for i in range(summed.ndim)), summed

    def blocks() -> Iterator[dict[str, Array]]:
        block_length, rows = stores.block_rows(case.columns), RowQueue(contents.rows, case.columns)
        for first in range(0, paths, block_length):
            samples, first_draws, *_ = case.result(rows.take(min(block_length, paths - first)), {})
            named = zip(case.variables, samples.swapaxes(0, 1), strict=True)
            yield {**dict(named), _FIRST_DRAW: first_draws}
        for first in range(0, spare, block_length):
            yield {_RESERVE: rows.take(min(block_length, spare - first))}

    sizes = {"paths": paths, "batches": contents.batches, "batch_paths": case.batch_paths}
    described = case.attributes() | sizes | dict(attributes) | fingerprint.provenance()
    stores.write_store(store, whole, described, stores.Blocks(shapes, case.columns, blocks()))


def read_case(store: Path, case: Case) -> Contents | None:
    """Read a store with its reserve, or return None if it has other variables or another axis."""
    (axis, values), variables = case.axis, case.variables
    held = [name for name in variables if (store / name).exists()]
    if set(variables) - set(held) - set(case.newer_variables):
        return None
    group, attributes = stores.open_store(store)
    is_held = np.append(np.repeat(np.isin(variables, held), len(values)), True)
    if group[axis][...].tolist() != list(values) or group[_RESERVE].shape[1] != is_held.sum():
        return None

    def blocks(names: list[str]) -> Iterator[Array]:
        arrays, block_length = [group[name] for name in names], stores.block_rows(case.columns)
        for first in range(0, arrays[0].shape[0], block_length):
            stored = np.column_stack([array[first : first + block_length] for array in arrays])
            if is_held.all():
                yield stored
            else:
                rows = np.full((len(stored), len(is_held)), np.nan)
                rows[:, is_held] = stored
                yield rows

    sums = {name: array[...] for name, array in group[_SUMS].arrays()} if case.sums_mb else {}
    rows = chain(blocks([*held, _FIRST_DRAW]), blocks([_RESERVE]))
    return Contents(attributes["batches"], rows, sums)


class RowQueue:
    """Blocks of any lengths, from which any number of rows can be taken."""

    def __init__(self, blocks: Iterable[Array], columns: int) -> None:
        self._blocks, self._left = iter(blocks), np.empty((0, columns))

    def take(self, count: int) -> Array:
        """Remove and return the next `count` rows."""
        taken, filled = np.empty((count, self._left.shape[1])), 0
        while filled < count:
            if not len(self._left):
                self._left = next(self._blocks)
            piece, self._left = np.split(self._left, [count - filled])
            taken[filled : filled + len(piece)] = piece
            filled += len(piece)
        return taken

    def rest(self) -> Iterator[Array]:
        """Return the blocks that have not been taken."""
        return chain([self._left], self._blocks)
