"""Ends a shard whose run is gone, so that no worker outlives a `kill -9` of Snakemake."""

import os
import signal
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

OWNER = "SPDE_SWEEP_OWNER"
"""The variable with the process number of a local run's Snakemake, which may be a grandparent."""
_GRACE_SECONDS = 8


def stop_when_orphaned(run_folder: Path) -> None:
    """End this process when the one that started it dies, or a new run replaces its folder."""
    parents = psutil.Process().parents()
    # Snakemake starts a rule through a shell, which outlives it.
    watched = parents[:2] if parents and parents[0].name().endswith("sh") else parents[:1]
    watched += [parent for parent in parents if str(parent.pid) == os.environ.get(OWNER)]

    def watch() -> None:
        while run_folder.exists() and all(map(_is_alive, watched)):
            time.sleep(0.5)
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_GRACE_SECONDS)
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
