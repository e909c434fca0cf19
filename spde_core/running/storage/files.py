"""Files and folders that appear whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_PREVIOUS = ".previous-"


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A path to write to, which takes the target's place if nothing goes wrong."""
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
        remove(path) if target.exists() else path.rename(target)
    for path in folder.glob(".partial-*"):
        remove(path)


def write_text(target: Path, text: str) -> None:
    with replacing(target) as partial:
        partial.write_text(text, encoding="utf-8")


def size_of(path: Path) -> int:
    if path.is_file():
        return path.stat().st_size
    return sum(
        Path(root, name).stat().st_size for root, _, names in os.walk(path) for name in names
    )
