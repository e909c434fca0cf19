"""Reading a study that may have code, from a Python file or from a dictionary."""

import linecache
import pickle
import sys
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from spde_core.notes import Note
from spde_core.studyfile.pieces import (
    identities_of,
    mapped,
    pieces_of,
    plain,
    run_and_identify,
    with_mark,
)
from spde_core.studyfile.python_file import read_program
from spde_core.studyfile.users_code import IN_THIS_PROCESS, UsersCode
from spde_core.studyfile.values import name_of_code
from spde_core.usercode.identity import Identity
from spde_core.usercode.imports import Source
from spde_core.usercode.marks import CodeHash
from spde_core.usercode.origins import is_users_module
from spde_core.usercode.pickling import pickled_by_name, pickled_whole


def read_dictionary(study: Mapping[str, Any], is_sent: bool) -> tuple[Any, UsersCode]:
    """Return a study from a script or a notebook as plain data with marked code, and that code.

    `is_sent` says whether other processes will run the code.
    """
    data, folder = plain(study), _folder_of_script()
    return _marked_and_saved(
        data, identities_of(data, folder), UsersCode(folder), needs_a_copy=is_sent
    )


def read_python_file(path: Path) -> tuple[Any, UsersCode]:
    """Run a study file. Return its study as plain data with marked code, and that code."""
    program = read_program(path)
    data, identities = run_and_identify(program)
    code = UsersCode(program.folder, sources=program.sources)
    code.library_folders = tuple(program.library_folders)
    return _marked_and_saved(data, identities, code, needs_a_copy=False)


def _marked_and_saved(
    data: Any, identities: list[Identity], code: UsersCode, needs_a_copy: bool
) -> tuple[Any, UsersCode]:
    """Pickle and mark a study's code. That comes before any call, which may change its values."""
    given, code.reading = pieces_of(data), uuid.uuid4().hex
    obstacles = [next(iter(identity.obstacles), None) for identity in identities]
    code.pieces = [
        with_mark(piece, CodeHash.of(None if obstacle else identity.digest, code.reading))
        for piece, identity, obstacle in zip(given, identities, obstacles, strict=True)
    ]
    if not any(obstacles) and (needs_a_copy or code.is_from_a_file):
        try:
            code.pickled = pickled_whole(code.pieces)
            pickle.loads(code.pickled)
        except Exception as error:  # any class may refuse in its own way
            code.pickled = None
            if needs_a_copy:
                obstacles = [f"it cannot be copied ({error})"] * len(given)
    if any(obstacles):
        # A job or a worker must then find all the code by itself, and may find other code.
        code.is_identified = False
        code.pieces = [with_mark(piece, CodeHash.of(None, code.reading)) for piece in given]
    if needs_a_copy and not code.is_identified:
        try:
            code.pickled = pickled_by_name(code.pieces)
        except Exception as error:
            code.why_it_cannot_travel = str(error)
    for piece, identity, obstacle in zip(given, identities, obstacles, strict=True):
        code.notes += _notes_on(name_of_code(piece), identity, obstacle)
    known = {source.filename for source in code.sources.values()}
    code.sources |= _sources({file for identity in identities for file in identity.files} - known)
    IN_THIS_PROCESS[code.reading] = code
    marked = dict(zip(map(id, given), code.pieces, strict=True))
    return mapped(data, lambda item: marked.get(id(item), item)), code


def _notes_on(name: str, identity: Identity, obstacle: str | None) -> Iterator[Note]:
    """Yield the notes on one piece of code, which may have an obstacle to identifying it."""
    if obstacle:
        yield Note(
            "unidentified-code",
            f"The paths of your code are computed afresh at every run, since an edit to {name} "
            f"could go unseen: {obstacle}.",
            "To have them kept, let it reach only Python functions, classes, numbers and arrays.",
        )
    if identity.generators:
        yield Note(
            "own-generator",
            f"{name} reaches a random generator of its own, {identity.generators[0]}. If a step "
            "draws from it, then batches may share their draws, and the means and intervals are "
            "wrong.",
            "Take random numbers from `step.normals`.",
        )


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
