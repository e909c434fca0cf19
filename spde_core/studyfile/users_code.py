"""The callables and integrators of a study, as they were when the study was read."""

import linecache
import pickle
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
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
from spde_core.studyfile.python_file import read_program, study_of
from spde_core.studyfile.values import code_in_words, name_of_code
from spde_core.usercode.identity import Identity, identify
from spde_core.usercode.imports import ENTRY, Program, Source
from spde_core.usercode.marks import ATTRIBUTE, CodeHash, MarkedCallable, hash_of
from spde_core.usercode.origins import is_users_module
from spde_core.usercode.parcels import Belongings, Parcel
from spde_core.usercode.pickling import pickled_whole

FOLDER_OF_COPIES = "code"
_MAKE_IT_TRAVEL = "Make that object within the function that uses it."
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
    notes: list[Note] = field(default_factory=list)
    """What the user should hear of the code before any work starts."""
    library_folders: tuple[str, ...] = ()
    why_it_cannot_travel: str | None = None
    """The reason, if no worker can be sent the code."""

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
        return Belongings(tuple(self.sources.values()), self.library_folders)


def read_dictionary(study: Mapping[str, Any]) -> tuple[Any, UsersCode]:
    """Return a study from a script or a notebook as plain data with marked code, and that code."""
    data, folder = plain(study), _folder_of_script()
    return _frozen(data, [identify(piece, folder) for piece in _pieces_of(data)], UsersCode(folder))


def read_python_file(path: Path) -> tuple[Any, UsersCode]:
    """Run a study file. Return its study as plain data with marked code, and that code."""
    program = read_program(path)
    with study_of(program) as study:
        data = plain(study)
        # This also runs the imports within functions, while the folder can be imported from.
        identities = [identify(piece, program.folder) for piece in _pieces_of(data)]
    code = UsersCode(program.folder, sources=program.sources)
    code.library_folders = tuple(program.library_folders)
    return _frozen(data, identities, code)


def _frozen(data: Any, identities: list[Identity], code: UsersCode) -> tuple[Any, UsersCode]:
    """Pickle and mark a study's code. That comes before any call, which may change its values."""
    given, failure = _pieces_of(data), None
    code.reading = uuid.uuid4().hex
    digests = [None if identity.obstacles else identity.digest for identity in identities]
    hashes = [CodeHash.of(digest, code.reading) for digest in digests]
    code.pieces = list(map(_marked, given, hashes))
    try:
        code.pickled = pickled_whole(code.pieces)
        copies = pickle.loads(code.pickled)
        if ENTRY in code.sources:  # so that this process runs just what a job would
            code.pieces = copies
    except Exception as error:  # any class may refuse in its own way
        code.pickled, failure = None, f"the study's code cannot be copied ({error})"
        # A job or a worker must then find the code by itself, and may find other code.
        code.pieces = [_marked(piece, CodeHash.of(None, code.reading)) for piece in given]
        if ENTRY in code.sources or not _can_be_named(code.pieces):
            code.why_it_cannot_travel = failure
    for piece, identity in zip(given, identities, strict=True):
        code.notes += _notes_on(name_of_code(piece), identity, failure)
    if failure and ENTRY in code.sources:
        code.notes.append(
            Note("unsent-code", f"Each job uses one core, since {failure}.", _MAKE_IT_TRAVEL)
        )
    known = {source.filename for source in code.sources.values()}
    code.sources |= _sources({file for identity in identities for file in identity.files} - known)
    _IN_THIS_PROCESS[code.reading] = code
    marked = dict(zip(map(id, given), code.pieces, strict=True))
    return _mapped(data, lambda item: marked.get(id(item), item)), code


def _notes_on(name: str, identity: Identity, failure: str | None) -> Iterator[Note]:
    """Yield the notes on one piece of code. `failure` says why it has no pickle, if it has none."""
    if obstacle := next(iter(identity.obstacles), failure):
        yield Note(
            "unidentified-code",
            f"The paths of {name} are computed afresh at every run, since an edit to its code "
            f"could go unseen: {obstacle}.",
            "To have them kept, let it reach only Python functions, classes, numbers and arrays.",
        )
    if identity.generators:
        yield Note(
            "own-generator",
            f"{name} holds a random generator of its own, {identity.generators[0]}. If a step "
            "draws from it, then batches may share their draws, and the means and intervals are "
            "wrong.",
            "Take random numbers from `step.normals`.",
        )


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
