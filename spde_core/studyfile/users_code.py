"""The callables and integrators of a study, as they were when the study was read."""

import io
import pickle
import threading
from copy import copy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import cloudpickle

from spde_core.errors import InputError
from spde_core.notes import Note
from spde_core.scheme.integrators.base import Integrator
from spde_core.studyfile.pieces import (
    mapped,
    pieces_of,
    run_and_identify,
    with_mark,
)
from spde_core.studyfile.values import code_in_words, name_of_code
from spde_core.usercode.imports import ENTRY, Program, Source
from spde_core.usercode.marks import ATTRIBUTE, MarkedCallable, hash_of
from spde_core.usercode.parcels import Belongings, Parcel
from spde_core.usercode.pickling import pickled_by_name, pickled_whole

FOLDER_OF_COPIES = "code"
IN_THIS_PROCESS: "WeakValueDictionary[str, UsersCode]" = WeakValueDictionary()
"""The studies that this process has read, by their reading."""
_on_this_thread = threading.local()
"""Holds the `code` that a worker's thread has last restored. Threads must share no work array."""


@dataclass(eq=False)
class UsersCode:
    """A study's code with its sources. A study from YAML or JSON has an empty one.

    Another process gets a study file's code by running the saved sources, since only that repeats
    what the file has set in libraries. The pickle serves if that gives other values, as it does
    once a data file has changed. Code from a script or a notebook has only its pickle.
    """

    folder: Path = Path()
    pieces: list[Any] = field(default_factory=list)
    """The callables and the integrators, each marked with its hash."""
    sources: dict[str, Source] = field(default_factory=dict)
    """By module for a study file, and by file for a script or a notebook."""
    reading: str = ""
    pickled: bytes | None = None
    """The pieces before any was called, if a pickle can hold them."""
    is_identified: bool = True
    notes: list[Note] = field(default_factory=list)
    """What the user should hear of the code before any work starts."""
    library_folders: tuple[str, ...] = ()
    why_it_cannot_travel: str | None = None
    """The reason, if no worker can be sent the code."""

    @property
    def is_from_a_file(self) -> bool:
        return ENTRY in self.sources

    @property
    def is_the_original(self) -> bool:
        """Whether this process has read the study itself, and so has restored none of its code."""
        return self.reading in IN_THIS_PROCESS

    @property
    def copies(self) -> dict[str, bytes]:
        """The sources, by the names that the results keep them under."""
        copies: dict[str, bytes] = {}
        for filename, content in self.sources.values():
            path = Path(filename)
            if path.is_relative_to(self.folder):
                name = path.relative_to(self.folder).as_posix()
            else:  # a notebook's cell, or a module of another folder
                stem = "".join(letter for letter in path.stem if letter.isalnum() or letter in "_-")
                name = f"elsewhere/{len(copies) + 1}-{stem}.py"
            copies[f"{FOLDER_OF_COPIES}/{name}"] = content
        return copies

    def note_on_changed_values(self, earlier: Path, earlier_words: str) -> Note | None:
        """Return a note if the results in a folder came from these very files, with other hashes.

        `earlier_words` is the text of that folder's record.
        """
        has_same_files = all(
            (earlier / name).is_file() and (earlier / name).read_bytes() == content
            for name, content in self.copies.items()
        )
        changed = [
            name_of_code(piece) for piece in self.pieces if hash_of(piece) not in earlier_words
        ]
        if not (self.is_from_a_file and self.is_identified and has_same_files and changed):
            return None
        return Note(
            "changed-values",
            f"Your files of code are unchanged, but {changed[0]} reaches other values than in the "
            "last run, and so has other paths.",
            "Unless your data have changed, look for a time, a random number, an array from "
            "np.empty, or a dataset that is not yet loaded.",
        )

    def require_no_loss_in(self, results: Path) -> None:
        """Refuse to run the copy in these results if a new copy would replace other files."""
        copy_folder, copies = (results / FOLDER_OF_COPIES).resolve(), self.copies
        if not (copies and self.folder.is_relative_to(copy_folder)):
            return
        for path in copy_folder.rglob("*"):
            is_kept = path.relative_to(copy_folder.parent).as_posix() in copies
            if path.is_file() and not is_kept and path.suffix != ".pyc":
                cause = "the run would remove this file, as it replaces its copy of your code."
                raise InputError(str(path), f"{cause} Move the folder out of the results first.")

    def require_travel(self, key: str) -> None:
        """Refuse the cluster under this key if its workers cannot be sent the code."""
        if self.why_it_cannot_travel:
            cause = f"your code cannot be sent to workers ({self.why_it_cannot_travel})."
            message = f"{cause} Put the study in a study file, which each worker runs itself."
            raise InputError(key, message, code="unsent-code")

    def parcel(self, value: object) -> Parcel:
        """Pack a value that may hold this code, for a worker."""
        if self.is_from_a_file:
            _PicklerByMarks(file := io.BytesIO(), self).dump(value)
            return Parcel(file.getvalue(), self._belongings)
        pickle_of = pickled_whole if self.pieces and self.is_identified else pickled_by_name
        return Parcel(pickle_of(value), self._belongings)

    def saved(self) -> bytes | None:
        """Return what a job restores this code from, or None for a study that has none."""
        if not (self.pieces or self.sources):
            return None
        return pickle.dumps(replace(self, pieces=[*map(hash_of, self.pieces)]))

    @classmethod
    def restored(cls, saved: bytes | None) -> "UsersCode":
        """Rebuild the code in a job, as it was when the run began."""
        if saved is None:
            return cls()
        code: UsersCode = pickle.loads(saved)
        return IN_THIS_PROCESS.get(code.reading) or code._with_pieces()

    def put_into(self, data: Any) -> Any:
        """Return a study's plain data with each piece in the place of the words for it."""
        by_words = {code_in_words(piece): piece for piece in self.pieces}
        return mapped(data, lambda item: by_words.get(item, item) if type(item) is str else item)

    def _with_pieces(self) -> "UsersCode":
        """Return the saved code with a piece in the place of each of its hashes."""
        self._belongings.install()
        if not self.pieces:
            return self
        if self.is_from_a_file:
            try:
                data, identities = run_and_identify(Program(self.sources), is_quiet=True)
            except InputError:  # it may read a file that this machine lacks
                if not self.pickled:
                    raise
            else:
                digests = [identity.digest for identity in identities]
                if digests == self.pieces or not self.is_identified:
                    return replace(self, pieces=list(map(with_mark, pieces_of(data), self.pieces)))
        if not self.pickled:
            cause = "its values have changed since the run began, and no copy can hold them."
            remedy = "Leave its data files as they are during a run, and start it again."
            raise InputError(self.sources[ENTRY].filename, f"{cause} {remedy}", code="changed")
        return replace(self, pieces=pickle.loads(self.pickled))

    @property
    def _belongings(self) -> Belongings:
        return Belongings(tuple(self.sources.values()), self.library_folders)


class _PicklerByMarks(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles a value without the pieces of a study file, which its receiver restores itself."""

    def __init__(self, file: io.BytesIO, code: UsersCode) -> None:
        super().__init__(file)
        self._reading, self._saved = code.reading, code.saved()
        self._pieces = code.pieces

    def reducer_override(self, value: Any) -> Any:
        if not (isinstance(value, MarkedCallable | Integrator) and ATTRIBUTE in vars(value)):
            return super().reducer_override(value)
        number = [*map(hash_of, self._pieces)].index(hash_of(value))
        # An integrator may be a twin of the piece with other options. A callable has none.
        original = vars(self._pieces[number]) if isinstance(value, Integrator) else vars(value)
        changes = {
            name: item for name, item in vars(value).items() if original.get(name) is not item
        }
        return _piece_on_this_thread, (self._reading, self._saved, number, changes)


def _piece_on_this_thread(reading: str, saved: bytes, number: int, changes: dict[str, Any]) -> Any:
    code = getattr(_on_this_thread, "code", None)
    if code is None or code.reading != reading:
        code = _on_this_thread.code = pickle.loads(saved)._with_pieces()
    twin = copy(code.pieces[number])
    vars(twin).update(changes)
    return twin
