"""One case on disk: loose batches while it runs, and one store when it is done."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.sweep import files, fingerprint, stores
from spde_core.sweep.cases import Case, Facts
from spde_core.sweep.folder import Folder

_RESERVE = "reserve/rows"


class CaseFiles:
    def __init__(self, folder: Folder, case: Case) -> None:
        self._case = case
        self.store = folder.cases / f"{case.name}.zarr"
        self._loose = folder.batches / case.name

    def is_published(self) -> bool:
        attributes = stores.intact_attributes(self.store)
        return attributes is not None and attributes["paths"] == self._case.paths

    def missing(self) -> tuple[bool, list[int]]:
        """Whether the facts are still to be computed, and which batches are."""
        attributes = stores.intact_attributes(self.store)
        done = set(range(attributes["batches"] if attributes else 0))
        for batches in self._loose_batches().values():
            done.update(batches)
        needs_facts = attributes is None and self._loose_facts() is None
        return needs_facts, [batch for batch in range(self._case.batches) if batch not in done]

    def save_facts(self, facts: Facts) -> None:
        files.write_text(self._loose / "facts.json", json.dumps(facts))

    def save_batches(self, batches: range, rows: Array) -> None:
        target = self._loose / f"{batches.start}-{batches.stop}.npz"
        with files.replacing(target) as partial, partial.open("wb") as file:
            np.savez(file, rows=rows)

    def publish(self, equation: Mapping[str, Any]) -> None:
        """Write the store. Rows past `paths` go to a reserve, for a later study that wants more."""
        case, size = self._case, self._case.batch_paths
        if stores.intact_attributes(self.store) is not None:
            # Loose copies first: a kill between the old store and the new must lose nothing.
            arrays, attributes = self._read(_RESERVE)
            stored = np.concatenate([self._rows(arrays), arrays[_RESERVE]])
            self.save_batches(range(attributes["batches"]), stored)
            self.save_facts(attributes["facts"])
        pieces = self._loose_batches()
        batches = _leading_run(pieces)
        facts = self._loose_facts()
        if batches < case.batches or facts is None:
            raise stores.DamagedStoreError(f"batches of {case.name} are missing or damaged")
        rows = np.empty((batches * size, case.columns))
        for path, held in pieces.items():
            if held.stop <= batches:
                with np.load(path) as archive:
                    rows[held.start * size : held.stop * size] = archive["rows"]
        case.require_sound(rows)

        axis, values = case.axis
        samples = rows[: case.paths, :-1].reshape(case.paths, len(case.variables), len(values))
        variables: dict[str, Any] = {
            **{name: (("path", axis), samples[:, i]) for i, name in enumerate(case.variables)},
            axis: ((axis,), np.array(values)),
            "first_draw": (("path",), rows[: case.paths, -1]),
            _RESERVE: (("spare_path", "column"), rows[case.paths :]),
        }
        attributes = {
            "kind": case.kind,
            **{"parameters": case.labels, "equation": equation, "seed": case.seed},
            **{"steps": case.scheme.steps.tolist(), "quadrature": case.scheme.quadrature},
            **{"paths": case.paths, "batches": batches, "batch_paths": size, "facts": facts},
            **fingerprint.provenance(),
        }
        stores.write_store(self.store, variables, attributes)
        files.remove(self._loose)

    def read(self) -> tuple[Array, Array, Facts]:
        """The samples (path, variable, axis), the first draws, and the facts."""
        arrays, attributes = self._read()
        rows = self._rows(arrays)
        shape = (len(rows), len(self._case.variables), len(self._case.axis[1]))
        return rows[:, :-1].reshape(shape), rows[:, -1], attributes["facts"]

    def _read(self, *more: str) -> tuple[dict[str, Array], dict[str, Any]]:
        return stores.read_store(self.store, [*self._case.variables, "first_draw", *more])

    def _rows(self, arrays: Mapping[str, Array]) -> Array:
        return np.column_stack([arrays[name] for name in (*self._case.variables, "first_draw")])

    def _loose_facts(self) -> Facts | None:
        try:
            return dict(json.loads((self._loose / "facts.json").read_bytes()))
        except (FileNotFoundError, ValueError):
            return None

    def _loose_batches(self) -> dict[Path, range]:
        paths = (path for path in self._loose.glob("*.npz") if _passes_checksums(path))
        return {path: range(*map(int, path.stem.split("-"))) for path in paths}


def _leading_run(pieces: Mapping[Path, range]) -> int:
    """How many batches there are before the first gap."""
    stop = 0
    for held in sorted(pieces.values(), key=lambda batches: batches.start):
        if held.start <= stop:
            stop = max(stop, held.stop)
    return stop


def _passes_checksums(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (FileNotFoundError, zipfile.BadZipFile, EOFError):
        return False
