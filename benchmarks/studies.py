"""Whole studies against the first release, as users run them: `make bench-studies`."""

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import Any

import yaml

from benchmarks.first_release import released_source
from benchmarks.scale import large_domain
from benchmarks.timing import hardware, print_table

_TODAY = Path(__file__).parents[1]
_FIRST_RUN = """
from numba.core import event
from spde_core import Discretisation, Equation, simulate
equation = Equation(covariance="l**-2", noise="cos(u)", drift="-u**3")
for J in (8, 64):
    with event.install_timer("numba:compiler_lock", print):
        simulate(equation, Discretisation.from_schedule(equation, "dyadic", J=J, L=J, n=8))
"""


def run(source: Path, study: dict[str, Any]) -> tuple[float, float]:
    """The core seconds and the wall seconds of Snakemake on two cores, in an empty folder."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.yaml").write_text(yaml.dump(study))
        command = ["env", f"PYTHONPATH={source}", sys.executable, "-m", "snakemake", "--cores", "2"]
        command += ["--snakefile", str(source / "Snakefile"), "--configfile", "study.yaml"]
        start = time.perf_counter()
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
        wall = time.perf_counter() - start
    return sum(map(float, re.findall(r"([\d.]+) s of core CPU time", done.stderr))), wall


def rows(released: Path, names: list[str]) -> Iterator[list[object]]:
    files = {path.stem: yaml.safe_load(path.read_text()) for path in released.glob("config/*.yaml")}
    studies = {"quick": files["quick"], "default": files["config"]}
    studies |= {"strong-order": files["strong-order"]}
    studies |= {domain: large_domain(domain) for domain in ("square", "sphere")}
    for source in (released, _TODAY):  # fills the caches of Python, Numba and Matplotlib
        for name in ("default", "square"):
            sweep = {"J": [16, 64], "n": 4, "schedule": "dyadic"}
            run(source, studies[name] | {"paths": 8, "sweep": sweep})
    for name in names or studies:
        # Before and after the release's run, so that a drift in the machine's speed cancels.
        before, old, after = (run(own, studies[name]) for own in (_TODAY, released, _TODAY))
        (old_core, old_wall), (core, wall) = old, map(fmean, zip(before, after, strict=True))
        yield [name, old_core, core, core / old_core, old_wall, wall, wall / old_wall]


def compiling_seconds() -> list[float]:
    """For a small case, and then for one that takes the FFT too."""
    with tempfile.TemporaryDirectory() as empty:
        command = ["env", f"NUMBA_CACHE_DIR={empty}", sys.executable, "-c", _FIRST_RUN]
        return list(map(float, subprocess.check_output(command).split()))


def main() -> None:
    print(hardware())
    small, fft = compiling_seconds()
    print(f"Compiling the kernels takes {small:.1f} s, and an FFT case {fft:.1f} s more.")
    with released_source() as released:
        header = ["Study", "Core s, 0.1.0", "now", "ratio", "Wall s, 0.1.0", "now", "ratio"]
        print_table("The studies of 0.1.0", header, rows(released, sys.argv[1:]))


if __name__ == "__main__":
    main()
