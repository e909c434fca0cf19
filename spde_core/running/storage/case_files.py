"""One case on disk: loose batches while it runs, and one store when it is done."""

import json
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from spde_core.arrays import Array
from spde_core.running import fingerprint
from spde_core.running.case import Case, CaseResult, CaseValues
from spde_core.running.storage import files, stores
from spde_core.running.storage.case_stores import Contents, RowQueue, read_case, write_case
from spde_core.running.storage.folder import Folder
from spde_core.running.sums import Sums, added

_ROWS = "rows"


class CaseFiles:
    """The files of one case. Only what today's code has computed or adopted counts.

    What an earlier run of a user's code has stored counts once this run has confirmed it.
    """

    def __init__(self, folder: Folder, case: Case) -> None:
        self._case = case
        self.store = folder.cases / f"{case.name}.zarr"
        self._loose = folder.batches / f"{case.name}.{fingerprint.numerical_code()}"
        self._confirmation = folder.runs / f"confirmed-{case.reading}" / case.name

    def is_published(self) -> bool:
        """Tell whether the store has just the paths and the values that the case asks for."""
        attributes = self._attributes()
        if attributes is None or attributes["paths"] != self._case.paths or not self._counts():
            return False
        return self._case.can_use(attributes["facts"])

    def missing(self) -> tuple[bool, list[int]]:
        """Return whether the case values are still to be computed, and which batches are."""
        attributes = self._attributes()
        done = set(range(attributes["batches"] if attributes else 0))
        for _, _, batches in self._pieces(len(done)):
            done.update(batches)
        known = (self._loose_case_values(), attributes and attributes["facts"])
        needs_values = not any(
            case_values and self._case.can_use(case_values) for case_values in known
        )
        return needs_values, [batch for batch in range(self._case.batches) if batch not in done]

    def is_untouched(self) -> bool:
        """Tell whether today's code has stored nothing of the case."""
        return self._attributes() is None and not self._loose.exists()

    def awaits_confirmation(self) -> bool:
        """Tell whether a user's code has stored something that this run has yet to reproduce."""
        return not self._counts() and not self.is_untouched()

    def batches_to_confirm(self) -> range:
        """Return the first stored batch, or none. A killed run may have left only later ones."""
        attributes = self._attributes()
        if attributes and attributes["batches"]:
            return range(1)
        return next((held[:1] for _, _, held in self._pieces(0)), range(0))

    def stored_for_confirmation(self) -> tuple[CaseValues | None, Array | None]:
        """Return the stored case values and the rows of the first stored batch, if they exist."""
        contents, case_values = self._so_far(self._attributes())
        if contents.batches:
            rows = RowQueue(contents.rows, self._case.columns).take(self._case.batch_paths)
            return case_values, rows
        for path, _, _ in self._pieces(0):
            with np.load(path) as archive:
                return case_values, archive[_ROWS][: self._case.batch_paths]
        return case_values, None

    def confirm(self) -> None:
        """Let what is stored count for the rest of this run."""
        if not self._counts():
            files.write_text(self._confirmation, "")

    def save_case_values(self, case_values: CaseValues) -> None:
        self.confirm()
        files.write_text(self._loose / "case-values.json", json.dumps(case_values))

    def save_batches(self, batches: range, rows: Array, sums: Sums | None = None) -> None:
        """Save a task's rows and sums as a loose file."""
        self.confirm()
        target = self._loose / f"{batches.start}-{batches.stop}.npz"
        with files.replacing(target) as partial, partial.open("wb") as file:
            np.savez(file, allow_pickle=False, **{_ROWS: rows, **(sums or {})})

    def publish(self, equation: Mapping[str, Any]) -> None:
        """Merge the loose batches into the store. This raises the error of any failed path."""
        case, attributes = self._case, self._attributes()
        contents, case_values = self._so_far(attributes)
        if contents.batches < case.batches or not case_values:
            raise stores.DamagedStoreError(f"batches of {case.name} are missing or damaged")

        def sound_rows(first: int = 0) -> Iterator[Array]:
            for rows in contents.rows:
                case.require_sound(rows, first)
                first += len(rows)
                yield rows

        history = attributes.get("adopted_from", []) if attributes else []
        source = self.store if attributes else None
        checked = contents._replace(rows=sound_rows())
        self.write(checked, case.paths, case_values, equation, history, source)
        files.remove(self._loose)

    def read_so_far(self) -> CaseResult | None:
        """Read all the batches up to the first that is missing, whether published or loose."""
        contents, case_values = self._so_far(self._attributes())
        if not (self._counts() and case_values and self._case.can_use(case_values)):
            return None
        return self._result(contents, contents.batches * self._case.batch_paths, case_values)

    def write(
        self,
        contents: Contents,
        paths: int,
        case_values: CaseValues,
        equation: Mapping[str, Any],
        history: list[Any],
        source: Path | None,
    ) -> None:
        """Write the store. Any in the way is set aside, unless it is the rows' `source`."""
        attributes: dict[str, Any] = {"equation": equation, "facts": case_values}
        attributes |= {"adopted_from": history} if history else {}
        if source != self.store and stores.intact_attributes(self.store):
            self._move_store_aside()
        self.confirm()
        write_case(self.store, self._case, contents, paths, attributes)

    def set_aside(self) -> None:
        """Keep what is stored, under names that no run uses."""
        self._move_store_aside()
        if self._loose.exists():
            self._loose.rename(self._loose.with_name(f"{self._loose.name}.{_mark_of_set_aside()}"))

    def read(self) -> CaseResult:
        """Read the published store. A damaged one is removed, to be computed again."""
        contents, attributes = read_case(self.store, self._case), stores.root_attributes(self.store)
        if contents is None or attributes is None:
            files.remove(self.store)
            raise stores.DamagedStoreError(f"the store {self.store} is missing or damaged")
        return self._result(contents, attributes["paths"], attributes["facts"])

    def _counts(self) -> bool:
        return not self._case.has_users_code or self._confirmation.exists()

    def _result(self, contents: Contents, paths: int, case_values: CaseValues) -> CaseResult:
        rows = RowQueue(contents.rows, self._case.columns).take(paths)
        return self._case.result(rows, case_values, contents.sums)

    def _so_far(self, attributes: Mapping[str, Any] | None) -> tuple[Contents, CaseValues | None]:
        """Return the store's batches with the loose ones that follow them, and the values."""
        stored = read_case(self.store, self._case) if attributes else None
        batches, rows, sums = stored or Contents(0, iter(()), {})
        used = []
        for path, skipped, held in self._pieces(batches):
            if held.start == batches:
                used.append((path, skipped * self._case.batch_paths))
                batches = held.stop
                with np.load(path) as archive:
                    sums = added(sums, {name: archive[name] for name in archive if name != _ROWS})

        def loose_rows() -> Iterator[Array]:
            for path, first in used:
                with np.load(path) as archive:
                    yield archive[_ROWS][first:]

        case_values = self._loose_case_values() or (attributes["facts"] if attributes else None)
        return Contents(batches, chain(rows, loose_rows()), sums), case_values

    def _pieces(self, first: int) -> Iterator[tuple[Path, int, range]]:
        """Yield the loose files that have batches from `first` on, in order and with no overlap.

        Each comes with the number of its batches to skip, and the range of the others. Sums cannot
        be taken apart, so a file with sums counts whole or not at all.
        """
        paths = (path for path in self._loose.glob("*.npz") if _passes_checksums(path))
        batches_by_file = {path: range(*map(int, path.stem.split("-"))) for path in paths}
        for path, held in sorted(
            batches_by_file.items(), key=lambda piece: (piece[1].start, -piece[1].stop)
        ):
            skipped = max(0, first - held.start)
            if skipped < len(held) and not (skipped and self._case.sums_mb):
                yield path, skipped, held[skipped:]
                first = held.stop

    def _attributes(self) -> dict[str, Any] | None:
        """Return the store's attributes, if it is intact and today's code has written it."""
        attributes = stores.intact_attributes(self.store)
        if attributes and attributes["code"] == fingerprint.numerical_code():
            return attributes
        return None

    def _move_store_aside(self) -> None:
        if self.store.exists():
            self.store.rename(
                self.store.with_name(f"{self._case.name}.{_mark_of_set_aside()}.zarr")
            )

    def _loose_case_values(self) -> CaseValues | None:
        try:
            return dict(json.loads((self._loose / "case-values.json").read_bytes()))
        except (FileNotFoundError, ValueError):
            return None


def _mark_of_set_aside() -> str:
    return f"earlier-{uuid.uuid4().hex[:8]}"


def _passes_checksums(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (FileNotFoundError, zipfile.BadZipFile, EOFError):
        return False
