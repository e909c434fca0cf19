"""The callables and integrators of a study, as they were when the study was read."""

import linecache
import pickle
import sys
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import cloudpickle
import numpy as np

from spde_core.equation.equation import Equation
from spde_core.errors import InputError
from spde_core.notes import Note
from spde_core.scheme.integrators.base import Integrator
from spde_core.scheme.integrators.copies import fresh_copy
from spde_core.studyfile.python_file import study_of
from spde_core.studyfile.values import code_in_words, name_of_code
from spde_core.usercode.identity import identify
from spde_core.usercode.imports import ENTRY, Program, Source
from spde_core.usercode.marks import ATTRIBUTE, CodeHash, MarkedCallable, hash_of
from spde_core.usercode.origins import is_users_module
from spde_core.usercode.parcels import Belongings, Parcel
from spde_core.usercode.pickling import pickled_whole

FOLDER_OF_COPIES = "code"
_IN_THIS_PROCESS: "WeakValueDictionary[str, UsersCode]" = WeakValueDictionary()
"""The studies that this process has read, by their reading."""


@dataclass(eq=False)
class UsersCode:
    """A study's code with its sources. A study from YAML or JSON has an empty one."""

    folder: Path = Path()
    pieces: list[Any] = field(default_factory=list)
    """The callables and the integrators, each marked with its hash."""
    sources: dict[str, Source] = field(default_factory=dict)
    """By module for a study file, and by file for a script or a notebook."""
    reading: str = ""
    pickled: bytes | None = None
    """The pieces before any was called, if a pickle can hold them whole."""
    obstacles: dict[str, str] = field(default_factory=dict)
    """Why some pieces cannot be identified, by their names."""
    why_it_cannot_travel: str | None = None
    """The reason, if no worker can be sent the code."""

    @property
    def notes(self) -> list[Note]:
        """What the user should hear of the code before any work starts."""
        notes = [
            Note(
                "unidentified-code",
                f"The paths of {name} are computed afresh at every run, since an edit to its code "
                f"could go unseen: {obstacle}.",
                "To have them kept, let it reach only functions, classes, numbers and arrays.",
            )
            for name, obstacle in self.obstacles.items()
        ]
        if self.why_it_cannot_travel and ENTRY in self.sources:
            text = f"Each job uses one core, since {self.why_it_cannot_travel}."
            notes.append(Note("unsent-code", text, _MAKE_IT_TRAVEL))
        return notes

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

    def require_travel(self, key: str) -> None:
        """Refuse the cluster under this key if its workers cannot be sent the code."""
        if self.why_it_cannot_travel:
            message = f"{self.why_it_cannot_travel}. {_MAKE_IT_TRAVEL}"
            raise InputError(key, message, code="unsent-code")

    def parcel(self, value: object) -> Parcel:
        """Pack a value that may hold this code, for a worker."""
        pickled = pickled_whole(value) if self.pickled else cloudpickle.dumps(value)
        return Parcel(pickled, self._belongings)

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
        if code.reading in _IN_THIS_PROCESS:
            return _IN_THIS_PROCESS[code.reading]
        code._belongings.install()
        if code.pickled:
            code.pieces = pickle.loads(code.pickled)
        elif code.pieces:
            with study_of(Program(code.sources)) as study:
                pieces = _pieces_of(plain(study))
            code.pieces = list(map(_marked, pieces, code.pieces))
        return code

    def put_into(self, data: Any) -> Any:
        """Return a study's plain data with each piece in the place of the words for it."""
        by_words = {code_in_words(piece): piece for piece in self.pieces}
        return _mapped(data, lambda item: by_words.get(item, item) if type(item) is str else item)

    @property
    def _belongings(self) -> Belongings:
        return Belongings(
            tuple(self.sources.values()), str(self.folder) if self.obstacles else None
        )


_MAKE_IT_TRAVEL = "Make that object within the function that uses it."


def read_code(study: Mapping[str, Any], program: Program | None = None) -> tuple[Any, UsersCode]:
    """Identify a study's code. Return the study as plain data with its code marked, and the code.

    This comes before any of it is called, since a call may change its values.
    """
    data, code = plain(study), UsersCode(program.folder if program else _folder_of_script())
    pieces = _pieces_of(data)
    identities = [identify(piece, code.folder) for piece in pieces]
    code.reading, failure = uuid.uuid4().hex, None
    marked = {
        id(piece): _marked(piece, CodeHash.of(None if obstacles else digest, code.reading))
        for piece, (digest, obstacles, _) in zip(pieces, identities, strict=True)
    }
    code.pieces = list(marked.values())
    try:
        code.pickled = pickled_whole(code.pieces)
        pickle.loads(code.pickled)
    except Exception as error:  # any class may refuse in its own way
        code.pickled, failure = None, f"the study's code cannot be copied ({error})"
        # A job or a worker then finds the code by itself, and may find other code.
        for piece in code.pieces:
            vars(piece)[ATTRIBUTE] = CodeHash.of(None, code.reading)
        if program or not _can_be_named(code.pieces):
            code.why_it_cannot_travel = failure
    for piece, identity in zip(pieces, identities, strict=True):
        if obstacle := next(iter(identity.obstacles), failure):
            code.obstacles[name_of_code(piece)] = obstacle
    code.sources = dict(program.sources) if program else {}
    known = {source.filename for source in code.sources.values()}
    code.sources |= _sources({file for identity in identities for file in identity.files} - known)
    _IN_THIS_PROCESS[code.reading] = code
    return _mapped(data, lambda item: marked.get(id(item), item)), code


def plain(value: Any) -> Any:
    """Return a study's value without NumPy's types, ranges or an `Equation`."""
    if isinstance(value, Equation):
        return plain({key: item for key, item in value.given.items() if item is not None})
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(map(plain, value)) if isinstance(value, list | tuple | range) else value


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """Apply a function to each single value within dictionaries and lists."""
    if isinstance(value, dict):
        return {key: _mapped(item, change) for key, item in value.items()}
    return [_mapped(item, change) for item in value] if isinstance(value, list) else change(value)


def _pieces_of(data: Any) -> list[Any]:
    """List each of the user's callables and integrators in a study's plain data, once."""
    values: list[Any] = []
    _mapped(data, values.append)
    return list({id(value): value for value in values if _is_users_code(value)}.values())


def _is_users_code(value: object) -> bool:
    if isinstance(value, Integrator):
        return True
    # A class in the place of its object is refused later, under its key.
    return callable(value) and not (isinstance(value, type) and issubclass(value, Integrator))


def _marked(piece: Any, code_hash: CodeHash) -> Any:
    if not isinstance(piece, Integrator):
        return MarkedCallable(piece, code_hash)
    twin = fresh_copy(piece)
    vars(twin)[ATTRIBUTE] = code_hash
    return twin


def _can_be_named(pieces: list[Any]) -> bool:
    """Tell whether a pickle can send the code to workers that import its modules themselves."""
    with suppress(Exception):
        return bool(cloudpickle.dumps(pieces))
    return False


def _folder_of_script() -> Path:
    """Return the folder of the running script, or the current one in a notebook."""
    script = sys.modules.get("__main__")
    filename = getattr(script, "__file__", None) if is_users_module(script) else None
    return Path(filename).absolute().parent if filename else Path.cwd()


def _sources(filenames: Iterable[str]) -> dict[str, Source]:
    """Read those of the files that can be read. A notebook keeps its cells in `linecache`."""
    sources = {}
    for filename in sorted(filenames):
        try:
            content = Path(filename).read_bytes()
        except OSError:
            content = "".join(linecache.getlines(filename)).encode()
        if content:
            sources[filename] = Source(filename, content)
    return sources
