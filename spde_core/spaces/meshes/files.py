"""A user's mesh file, as bytes that travel with the study."""

import base64
import hashlib
import os
import re
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from spde_core import limits
from spde_core.errors import InputError

KEYS = ("file", "sha256", "content")


class MeshError(Exception):
    """The reason why a file's mesh cannot be used. It ends a sentence that starts with its name."""

    def __init__(self, cause: str, code: str) -> None:
        super().__init__(cause)
        self.code = code


class MeshFile:
    """A mesh file by its name and its SHA-256 `digest`. A stored record has no `content`."""

    def __init__(self, name: str, digest: str | None = None, content: bytes | None = None) -> None:
        self.name, self.content = name, content
        self.digest = digest if content is None else hashlib.sha256(content).hexdigest()

    @classmethod
    def of(cls, given: object) -> "MeshFile":
        """Name a file by its path, or restore one from the result of `as_data`."""
        if isinstance(given, MeshFile):
            return given
        if isinstance(given, str | os.PathLike):
            return cls(os.fsdecode(given).strip())
        if isinstance(given, Mapping) and "file" in given and given.keys() <= set(KEYS):
            with suppress(ValueError, TypeError, zlib.error):
                packed = given.get("content")
                content = None if packed is None else zlib.decompress(base64.b64decode(packed))
                return cls(str(given["file"]), given.get("sha256"), content)
        raise InputError(
            "mesh", "it is not the name of one file. Give one such as plate.msh.", code="not-a-file"
        )

    def as_data(self, with_content: bool = False) -> dict[str, str | None]:
        data = {"file": self.name, "sha256": self.digest}
        if with_content and self.content is not None:
            data["content"] = base64.b64encode(zlib.compress(self.content, 1)).decode()
        return data

    @property
    def name_of_copy(self) -> str:
        """The name under which a results folder keeps the file."""
        ending = re.sub(r"[^\w.]", "", Path(self.name).suffix, flags=re.ASCII)
        return f"mesh-{str(self.digest)[:12]}{ending}"

    def loaded(self, folder: Path, name: str | None = None) -> "MeshFile":
        """Return the file with its content, read from a folder, perhaps under another name."""
        if self.content is not None:
            return self
        path = folder / Path(name or self.name).expanduser()
        from_windows = folder / self.name.replace("\\", "/")
        if not path.exists() and from_windows.exists():
            path = from_windows
        try:
            with path.open("rb") as file:
                content = file.read(limits.MESH_BYTES + 1)
        except (OSError, ValueError) as error:
            cause = f"'{path}' cannot be read ({getattr(error, 'strerror', error)})."
            raise InputError(
                "mesh", f"{cause} Give its path from the study file's folder.", code="unreadable"
            ) from None
        if len(content) > limits.MESH_BYTES:
            raise InputError(
                "mesh",
                f"'{path}' is past the limit of 256 MiB. Use a coarser one.",
                code="past-limit",
            )
        loaded = MeshFile(self.name, content=content)
        if self.digest not in (None, loaded.digest):
            cause = f"'{path}' has changed since its `sha256` was taken."
            raise InputError(
                "mesh", f"{cause} Restore it, or give the file's name alone.", code="changed"
            )
        return loaded

    def __repr__(self) -> str:
        return repr(self.name)
