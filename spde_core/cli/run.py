"""`run`: the bundled workflow, in the current folder."""

import json
import signal
import subprocess
import sys
from pathlib import Path

from spde_core.cli import bundled, exits
from spde_core.cli.outcomes import outcome_of_run
from spde_core.sweep.folder import Folder
from spde_core.sweep.running.plan import Plan
from spde_core.sweep.study.models import load_study

_SET_THE_CORES = ("-c", "--cores", "-j", "--jobs", "--profile", "--executor", "-e")


def run(path: Path, flags: list[str]) -> int:
    name = load_study(path).name
    # Not --configfile: Snakemake would parse the file itself, and it cannot read UTF-16.
    setting = f"study={json.dumps(str(path.resolve()), ensure_ascii=False)}"
    flags = [part for flag in flags for part in _split(flag)]
    if not any(flag.startswith(_SET_THE_CORES) for flag in flags):
        flags += ["--cores", "all"]
    if "--config" not in flags:
        flags.append("--config")
    flags.insert(flags.index("--config") + 1, setting)
    if "--profile" in flags[:-1]:
        place = flags.index("--profile") + 1
        if not Path(flags[place]).exists() and (bundled.PROFILES / flags[place]).is_dir():
            flags[place] = str(bundled.PROFILES / flags[place])

    command = [sys.executable, "-P", "-m", "snakemake", "--snakefile", str(bundled.SNAKEFILE)]
    with subprocess.Popen([*command, *flags]) as snakemake:
        signal.signal(signal.SIGTERM, lambda *_: snakemake.send_signal(signal.SIGINT))
        try:
            code = snakemake.wait()
        except KeyboardInterrupt:
            snakemake.wait()  # the terminal interrupted it too
            return exits.INTERRUPTED
    if code in (exits.OK, exits.BAD_INPUT):
        return code
    folder = Folder.of(name)
    plan = Plan.load(folder)
    return (plan and outcome_of_run(folder, plan.run).code) or exits.RUN_FAILED


def _split(flag: str) -> list[str]:
    if flag == "-C":
        return ["--config"]
    return flag.split("=", 1) if flag.startswith(("--config=", "--profile=")) else [flag]
