"""`run`: the bundled workflow, in the current folder."""

import argparse
import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import psutil

from spde_core.cli import bundled, exits, messages
from spde_core.cli.terminal import Terminal
from spde_core.running.storage import files
from spde_core.studies.study import load_study
from spde_core.studyfile.python_file import is_python
from spde_core.studyfile.reading import read_bytes, read_study_file

_REFRESH_SECONDS, _SECONDS_FOR_LAST_LINES = 0.3, 3
_SET_THE_CORES = ("-c", "--cores", "-j", "--jobs", "--profile", "--executor", "-e")
_IF_READ_ONLY = "Make it writable, or choose another folder for the results with --directory."


def run(path: Path, flags: list[str]) -> int:
    """Run a study under Snakemake with these further flags, and return the exit code."""
    verbose = "--verbose" in flags
    flags = [part for flag in flags if flag != "--verbose" for part in _split(flag)]
    # Bad input ends here, before Snakemake makes its folders. Overrides may yet mend a study.
    if is_python(path):
        read_bytes(path)  # only Snakemake runs it, since it may print or take long
    elif "--config" in flags:
        read_study_file(path)
    else:
        load_study(path)
    for name in (".snakemake", ".snakemake/log"):
        files.require_writable(_working_folder(flags) / name, _IF_READ_ONLY)
    if not any(flag.startswith(_SET_THE_CORES) for flag in flags):
        flags += ["--cores", "all"]
    if "--config" not in flags:
        flags.append("--config")
    # Not --configfile: Snakemake would parse the file itself, and it cannot read UTF-16.
    setting = f"study={json.dumps(str(path.resolve()), ensure_ascii=False)}"
    flags.insert(flags.index("--config") + 1, setting)
    flags = [
        _profile(flag) if before == "--profile" else flag
        for before, flag in zip(["", *flags], flags, strict=False)
    ]

    command = [sys.executable, "-P", "-m", "snakemake", "--snakefile", str(bundled.SNAKEFILE)]
    return _follow([*command, *flags], Terminal(verbose))


def _follow(command: list[str], terminal: Terminal) -> int:
    """Start Snakemake, show its progress until it ends, and return the run's exit code."""
    environment = os.environ | _writable_caches() | {messages.LISTENING: "1"}
    # Snakemake's standard output passes through ours, since it fails if its reader leaves early.
    snakemake = subprocess.Popen(
        command,
        env=environment,
        stdout=None if sys.stdout.isatty() else subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
    )
    copier = threading.Thread(
        target=sys.stdout.writelines, args=[snakemake.stdout or ()], daemon=True
    )
    copier.start()
    signal.signal(signal.SIGTERM, lambda *_: _interrupt(snakemake.pid))
    reader = threading.Thread(target=terminal.read, args=[snakemake.stderr], daemon=True)
    reader.start()
    try:
        while snakemake.poll() is None:
            terminal.refresh()
            if reader.is_alive():
                reader.join(_REFRESH_SECONDS)
            else:
                snakemake.wait()
    except KeyboardInterrupt:
        snakemake.wait()  # it was interrupted too
        terminal.finish(has_failed=False)
        print("Interrupted. The same command resumes the run.", file=sys.stderr)
        return exits.INTERRUPTED
    reader.join(_SECONDS_FOR_LAST_LINES)  # the workers of a killed run still hold the pipe
    copier.join(None if snakemake.returncode == exits.OK else _SECONDS_FOR_LAST_LINES)
    terminal.finish(has_failed=snakemake.returncode != exits.OK)
    if snakemake.returncode in (exits.OK, exits.BAD_INPUT):
        return int(snakemake.returncode)
    return terminal.code or exits.RUN_FAILED


def _interrupt(snakemake_pid: int) -> None:
    """Stop Snakemake, its local jobs and this process as Ctrl-C in a terminal would."""
    with suppress(psutil.NoSuchProcess):
        snakemake = psutil.Process(snakemake_pid)
        jobs = snakemake.children()
        # What a script starts with `&` ignores SIGINT, and passes that on to its children.
        hears_interrupts = signal.getsignal(signal.SIGINT) != signal.SIG_IGN
        snakemake.send_signal(signal.SIGINT if hears_interrupts else signal.SIGKILL)
        for job in jobs:  # Snakemake would wait for them to finish
            with suppress(psutil.NoSuchProcess):
                job.terminate()
    # A second signal, such as `timeout` sends, must not cut short our wait for Snakemake.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    raise KeyboardInterrupt


def _split(flag: str) -> list[str]:
    """Spell the flags that we look into in one way, with the value as a word of its own."""
    if flag == "-C":
        return ["--config"]
    return flag.split("=", 1) if flag.startswith(("--config=", "--profile=")) else [flag]


def _working_folder(flags: list[str]) -> Path:
    """Return the folder in which Snakemake will work."""
    parser = argparse.ArgumentParser(prog="spde-sweep run", add_help=False)
    parser.add_argument("-d", "--directory", type=Path, default=Path())
    return Path(parser.parse_known_args(flags)[0].directory)


def _profile(name: str) -> str:
    """Return the path of our profile with this name, unless the user or the site has one.

    Theirs comes first, since it has their account and their partition.
    """
    if not (bundled.PROFILES / name).is_dir():
        return name
    from snakemake.cli import get_profile_dir

    return name if get_profile_dir(name) else str(bundled.PROFILES / name)


def _writable_caches() -> dict[str, str]:
    """Return variables that move the caches here, if there is no home to write to.

    Snakemake, Numba and Matplotlib keep theirs in a home, which a container may lack.
    """
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    existing = next(folder for folder in (cache, *cache.absolute().parents) if folder.exists())
    if os.access(existing, os.W_OK):
        return {}
    ours = Path(".snakemake", "cache").absolute()
    return {
        "XDG_CACHE_HOME": str(ours),
        "MPLCONFIGDIR": os.environ.get("MPLCONFIGDIR", str(ours / "matplotlib")),
    }
