"""Files and folders that appear whole or not at all."""

import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spde_core.errors import InputError

_PREVIOUS = ".previous-"


def require_writable(folder: Path, remedy: str) -> None:
    """Refuse a folder that cannot be written to, or cannot be made. This leaves no trace."""
    folder = folder.absolute()
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR):
            raise
        cause = f"nothing can be written there ({error.strerror})."
        raise InputError(str(existing), f"{cause} {remedy}") from None


def remove(path: Path) -> None:
    """Remove a file or a folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a path to write to, which takes the target's place if nothing goes wrong."""
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".partial-{uuid.uuid4().hex}")
    previous = target.with_name(f"{_PREVIOUS}{target.name}")
    try:
        yield partial
        if target.is_dir():
            # Two renames, so that a kill between them leaves the old folder for `tidy`.
            remove(previous)
            target.rename(previous)
        partial.replace(target)
    finally:
        if previous.exists() and not target.exists():
            previous.rename(target)
        remove(partial)
        remove(previous)


def tidy(folder: Path) -> None:
    """Undo what a kill within `replacing` has left."""
    for path in folder.glob(f"{_PREVIOUS}*"):
        target = path.with_name(path.name.removeprefix(_PREVIOUS))
        if target.exists():
            remove(path)
        else:
            path.rename(target)
    for path in folder.glob(".partial-*"):
        remove(path)


def write_text(target: Path, text: str) -> None:
    with replacing(target) as partial:
        partial.write_text(text, encoding="utf-8")


def size_of(path: Path) -> int:
    """Return the bytes of a file, or of all the files in a folder."""
    if path.is_file():
        return path.stat().st_size
    return sum(
        Path(root, name).stat().st_size for root, _, names in os.walk(path) for name in names
    )
