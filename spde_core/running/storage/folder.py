"""The layout of results/<name>/."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from spde_core.running.storage import files
from spde_core.running.storage.locking import FolderLock


@dataclass(frozen=True)
class Folder:
    """The results folder of one study."""

    path: Path

    @classmethod
    def of(cls, name: str) -> "Folder":
        return cls(Path("results", name))

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    @property
    def cases(self) -> Path:
        return self.path / "cases"

    @property
    def work(self) -> Path:
        return self.path / ".work"

    @property
    def batches(self) -> Path:
        """The finished batches of unfinished cases. They are no output that Snakemake deletes."""
        return self.work / "batches"

    @property
    def runs(self) -> Path:
        return self.work / "runs"

    @property
    def record(self) -> Path:
        return self.path / "study.json"

    @property
    def unfinished(self) -> Path:
        """A file that exists from the beginning of a run until its summaries are published."""
        return self.work / "unfinished"

    @property
    def incoming(self) -> Path:
        """The summaries of a run that has finished, while they replace those of the last."""
        return self.work / "incoming"

    def remove(self, summaries: Iterable[str]) -> None:
        """Remove these summaries."""
        for name in summaries:
            files.remove(self.path / name)

    def lock(self) -> FolderLock:
        """Take the folder for writing, or refuse if it is read-only or in use."""
        for path in (self.path, self.cases, self.work, self / "logs"):
            files.require_writable(path, "Make it writable, or work on a copy of it.")
        return FolderLock(self.work)
