"""One case on disk: loose batches while it runs, and one store when it is done."""

import json
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.running import files, fingerprint, stores
from spde_core.running.case import Case, CaseResult, CaseValues
from spde_core.running.folder import Folder

_RESERVE = "reserve/rows"


class CaseFiles:
    """Only what today's code has computed or adopted counts as the case's own."""

    def __init__(self, folder: Folder, case: Case) -> None:
        self._case = case
        self.store = folder.cases / f"{case.name}.zarr"
        self._loose = folder.batches / f"{case.name}.{fingerprint.numerical_code()}"

    def is_published(self) -> bool:
        attributes = self._attributes()
        if attributes is None or attributes["paths"] != self._case.paths:
            return False
        return self._case.can_use(attributes["facts"])

    def missing(self) -> tuple[bool, list[int]]:
        """Whether the case values are still to be computed, and which batches are."""
        attributes = self._attributes()
        done = set(range(attributes["batches"] if attributes else 0))
        for batches in self._loose_batches().values():
            done.update(batches)
        known = (self._loose_case_values(), attributes and attributes["facts"])
        needs_values = not any(
            case_values and self._case.can_use(case_values) for case_values in known
        )
        return needs_values, [batch for batch in range(self._case.batches) if batch not in done]

    def is_untouched(self) -> bool:
        return self._attributes() is None and not self._loose.exists()

    def save_case_values(self, case_values: CaseValues) -> None:
        files.write_text(self._loose / "case-values.json", json.dumps(case_values))

    def save_batches(self, batches: range, rows: Array) -> None:
        target = self._loose / f"{batches.start}-{batches.stop}.npz"
        with files.replacing(target) as partial, partial.open("wb") as file:
            np.savez(file, rows=rows)

    def publish(self, equation: Mapping[str, Any]) -> None:
        """Write the store. Rows past `paths` go to a reserve, for a later study that wants more."""
        case, attributes = self._case, self._attributes()
        rows, case_values = self._so_far(attributes)
        if len(rows) < case.batches * case.batch_paths or not case_values:
            raise stores.DamagedStoreError(f"batches of {case.name} are missing or damaged")
        case.require_sound(rows)
        history = attributes.get("adopted_from", []) if attributes else []
        self.write(
            rows, case.paths, case_values, equation, history, self.store if attributes else None
        )
        files.remove(self._loose)

    def read_so_far(self) -> CaseResult | None:
        """All the batches up to the first that is missing, whether published or loose."""
        rows, case_values = self._so_far(self._attributes())
        return (
            self._case.result(rows, case_values)
            if case_values and self._case.can_use(case_values)
            else None
        )

    def write(
        self,
        rows: Array,
        paths: int,
        case_values: CaseValues,
        equation: Mapping[str, Any],
        history: list[Any],
        source: Path | None,
    ) -> None:
        """`source` is the store that these rows came from. Any other in the way is set aside."""
        case, (axis, values) = self._case, self._case.axis
        samples = rows[:paths, :-1].reshape(paths, len(case.variables), len(values))
        variables: dict[str, Any] = {
            **{name: (("path", axis), samples[:, i]) for i, name in enumerate(case.variables)},
            axis: ((axis,), np.array(values)),
            "first_draw": (("path",), rows[:paths, -1]),
            _RESERVE: (("spare_path", "column"), rows[paths:]),
        }
        attributes = {
            **case.attributes(),
            **{"equation": equation, "paths": paths, "batches": len(rows) // case.batch_paths},
            **{"batch_paths": case.batch_paths, "facts": case_values, **fingerprint.provenance()},
            **({"adopted_from": history} if history else {}),
        }
        if source != self.store and stores.intact_attributes(self.store):
            self._move_store_aside()
        stores.write_store(self.store, variables, attributes)

    def set_aside(self) -> None:
        """Keep what is stored, under names that no run uses."""
        self._move_store_aside()
        if self._loose.exists():
            self._loose.rename(self._loose.with_name(f"{self._loose.name}.{_earlier()}"))

    def read(self) -> CaseResult:
        arrays, attributes = stores.read_store(self.store, [*self._case.variables, "first_draw"])
        return self._case.result(self._rows(arrays), attributes["facts"])

    def rows_in(self, store: Path) -> Array | None:
        """All of them, the reserve included. None if it has other variables, ι or resolutions."""
        axis, values = self._case.axis
        variables = self._case.variables
        held = [name for name in variables if (store / name).exists()]
        if set(variables) - set(held) - set(self._case.newer_variables):
            return None
        arrays, _ = stores.read_store(store, [*held, "first_draw", _RESERVE, axis])
        is_held = np.append(np.repeat(np.isin(variables, held), len(values)), True)
        if arrays[axis].tolist() != list(values) or arrays[_RESERVE].shape[1] != is_held.sum():
            return None
        stored = np.column_stack([arrays[name] for name in (*held, "first_draw")])
        rows = np.full((len(stored) + len(arrays[_RESERVE]), len(is_held)), np.nan)
        rows[:, is_held] = np.concatenate([stored, arrays[_RESERVE]])
        return rows

    def _so_far(self, attributes: Mapping[str, Any] | None) -> tuple[Array, CaseValues | None]:
        size, stored = self._case.batch_paths, self.rows_in(self.store) if attributes else None
        parts = [np.empty((0, self._case.columns)) if stored is None else stored]
        batches = len(parts[0]) // size
        for path, held in sorted(self._loose_batches().items(), key=lambda piece: piece[1].start):
            if held.start <= batches < held.stop:
                with np.load(path) as archive:
                    parts.append(archive["rows"][(batches - held.start) * size :])
                batches = held.stop
        case_values = self._loose_case_values() or (attributes["facts"] if attributes else None)
        return np.concatenate(parts), case_values

    def _attributes(self) -> dict[str, Any] | None:
        attributes = stores.intact_attributes(self.store)
        return (
            attributes
            if attributes and attributes["code"] == fingerprint.numerical_code()
            else None
        )

    def _move_store_aside(self) -> None:
        if self.store.exists():
            self.store.rename(self.store.with_name(f"{self._case.name}.{_earlier()}.zarr"))

    def _rows(self, arrays: Mapping[str, Array]) -> Array:
        return np.column_stack([arrays[name] for name in (*self._case.variables, "first_draw")])

    def _loose_case_values(self) -> CaseValues | None:
        try:
            return dict(json.loads((self._loose / "case-values.json").read_bytes()))
        except (FileNotFoundError, ValueError):
            return None

    def _loose_batches(self) -> dict[Path, range]:
        paths = (path for path in self._loose.glob("*.npz") if _passes_checksums(path))
        return {path: range(*map(int, path.stem.split("-"))) for path in paths}


def _earlier() -> str:
    return f"earlier-{uuid.uuid4().hex[:8]}"


def _passes_checksums(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (FileNotFoundError, zipfile.BadZipFile, EOFError):
        return False
