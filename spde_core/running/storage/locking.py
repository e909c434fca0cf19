"""One run at a time in a results folder, with no lock that a killed run can leave behind."""

import errno
import fcntl
import json
import os
import socket
from pathlib import Path

import psutil

from spde_core.errors import InputError
from spde_core.running.storage import files

_HELD = (errno.EAGAIN, errno.EACCES)
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
_WAIT = "Wait for it to end and run the same command again, or choose another name."


class FolderLock:
    """A `flock`, which the system releases however the process ends.

    Where the file system has none, a file names the holder, and a dead holder does not count.
    """

    def __init__(self, work: Path) -> None:
        work.mkdir(parents=True, exist_ok=True)
        self._busy = f"another run is using {work.parent}."
        self._descriptor = os.open(work / "lock", os.O_RDWR | os.O_CREAT, 0o666)
        self._holder: Path | None = None
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in _NO_FLOCK:
                self._claim(work / "lock-holder.json")
                return
            os.close(self._descriptor)
            if error.errno in _HELD:
                raise InputError("name", f"{self._busy} {_WAIT}") from None
            raise

    def close(self) -> None:
        if self._holder:
            files.remove(self._holder)
        os.close(self._descriptor)

    def _claim(self, path: Path) -> None:
        """Take the lock without `flock`, by making a file that names this process."""
        process = psutil.Process()
        record = json.dumps([socket.gethostname(), process.pid, process.create_time()])
        while True:
            try:
                with path.open("x") as file:
                    file.write(record)
            except FileExistsError:
                self._remove_if_dead(path)
            else:
                self._holder = path
                return

    def _remove_if_dead(self, path: Path) -> None:
        """Remove the holder's file if its process has ended, and otherwise refuse to run."""
        remedy = f"If no run is left, delete {path}. Otherwise: {_WAIT}"
        try:
            host, pid, started = json.loads(path.read_bytes())
        except FileNotFoundError:
            return
        except ValueError:
            raise InputError("name", f"{self._busy} {remedy}") from None
        if host != socket.gethostname():
            cause = f"process {pid} on {host} was using {path.parents[1]}, and we cannot see it."
            raise InputError("name", f"{cause} {remedy}")
        try:
            holder = psutil.Process(pid)
            if abs(holder.create_time() - started) < 2 and holder.status() != psutil.STATUS_ZOMBIE:
                raise InputError("name", f"{self._busy} {_WAIT}")
        except psutil.NoSuchProcess:
            pass
        files.remove(path)
