"""How whole runs scale: `make bench-scale`. It takes about ten minutes on two cores."""

import re
import resource
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import yaml

from benchmarks.timing import NONLINEAR, hardware, print_table
from spde_core.cli import bundled
from spde_core.running.storage.case_files import CaseFiles
from spde_core.running.storage.folder import Folder
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import validate_study

HEAT = {"diffusivity": 0.1, "covariance": "l**-2", "noise": NONLINEAR, "initial": "4*x*(1 - x)"}
Row = tuple[str, str]


@dataclass(frozen=True)
class Measured:
    seconds: float
    core_share: float
    peak_mb: float
    """Of the largest process. A short run does its work in Snakemake's own."""
    inodes_per_case: float
    bytes_per_case: float


def measure(study: dict[str, Any], *flags: str, cores: int = 2) -> Measured:
    """One run of Snakemake in an empty folder."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "study.yaml").write_text(yaml.dump(study | {"name": "bench"}))
        command = [sys.executable, "-m", "snakemake", "--snakefile", str(bundled.SNAKEFILE)]
        command += ["--configfile", "study.yaml", "--cores", str(cores), *flags]
        start, cpu_before, peak = time.perf_counter(), _children_cpu_seconds(), 0
        with (folder / "output").open("w") as output:
            process = psutil.Popen(command, cwd=folder, stdout=output, stderr=output)
        while process.poll() is None:
            with suppress(psutil.Error):
                processes = [process, *process.children(recursive=True)]
                peak = max(peak, *(own.memory_info().rss for own in processes))
            time.sleep(0.25)
        seconds, text = time.perf_counter() - start, (folder / "output").read_text()
        if process.returncode:
            raise SystemExit(text)
        core = sum(map(float, re.findall(r"([\d.]+) s of core CPU time", text)))
        stored = list(folder.glob("results/bench/cases/**/*"))
        cases = max(1, len(list(folder.glob("results/bench/cases/*"))))
        size = sum(path.stat().st_size for path in stored if path.is_file())
        share = core / (_children_cpu_seconds() - cpu_before)
        return Measured(seconds, share, peak / 1e6, len(stored) / cases, size / cases)


def _children_cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def trivial(modes: int, steps: int) -> dict[str, Any]:
    sweep = {"J": [*range(1, modes + 1)], "n": [*range(1, steps + 1)]}
    return {"paths": 256, "equation": {"covariance": "l**-2"}, "sweep": sweep}


def one_case(paths: int) -> dict[str, Any]:
    return {"paths": paths, "equation": HEAT, "sweep": {"J": 64, "n": 256}}


def large_domain(domain: str) -> dict[str, Any]:
    equation = HEAT | {"domain": domain, "damping": 1, "covariance": "(1 + k)**-3"}
    return {"paths": 256, "equation": equation, "sweep": {"J": 1024, "n": 128}}


def growth(small: Measured, large: Measured) -> str:
    memory = f"{small.peak_mb:.0f} to {large.peak_mb:.0f} MB"
    return f"{large.seconds / small.seconds:.1f} times the time; {memory}"


def overheads() -> Iterator[Row]:
    hundred = measure(trivial(10, 10))
    yield "100 trivial cases", f"{hundred.seconds:.1f} s"
    yield "Ten times the cases", growth(hundred, measure(trivial(25, 40)))
    yield "Planning 10,000 cases (`-n`)", f"{measure(trivial(100, 100), '-n').seconds:.1f} s"


def one_large_case() -> Iterator[Row]:
    small, large = measure(one_case(40_000)), measure(one_case(400_000))
    yield "Ten times the paths, from 40,000", growth(small, large)
    yield "Inodes of that case", f"{small.inodes_per_case:.0f}, then {large.inodes_per_case:.0f}"
    yield "Bytes per path at one ι", f"{large.bytes_per_case / 400_000:.0f}"
    alone = measure(one_case(400_000), cores=1)
    yield "Two workers against one, whole run", f"{alone.seconds / large.seconds:.2f} times as fast"


def saving_mb(paths: int) -> float:
    """What the arrays of saving a case take at their peak, from batches that are on disk."""
    study = validate_study(trivial(1, 1) | {"paths": paths})
    (case,) = Expansion(study).cases.values()
    with tempfile.TemporaryDirectory() as name:
        on_disk = CaseFiles(Folder(Path(name)), case)
        on_disk.save_case_values(case.case_values())
        for first in range(0, case.batches, 200):
            batches = range(first, min(case.batches, first + 200))
            on_disk.save_batches(batches, np.concatenate([case.batch(own) for own in batches]))
        tracemalloc.start()
        on_disk.publish(study.as_data()["equation"])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return peak / 1e6


def saving() -> Iterator[Row]:
    peaks = ", ".join(f"{saving_mb(paths):.0f}" for paths in (2_000_000, 4_000_000, 10_000_000))
    yield "Saving a case of 2, 4 and 10 million paths", f"{peaks} MB"
    run = measure(trivial(1, 1) | {"paths": 4_000_000})
    yield "A whole run with 4 million, with its table", f"{run.peak_mb:.0f} MB"


def real_studies() -> Iterator[Row]:
    default = measure(yaml.safe_load(bundled.DEFAULT_STUDY.read_text()))
    yield (
        "The default study",
        f"{default.seconds:.0f} s; {default.core_share:.0%} of CPU in the core",
    )
    for domain in ("square", "sphere"):
        run = measure(large_domain(domain))
        title = f"The {domain}, J = L = 1,024, 128 steps, 256 paths"
        yield title, f"{run.seconds:.0f} s; {run.peak_mb:.0f} MB"


def main() -> None:
    print(hardware())
    measure(one_case(8))  # fills the caches of Numba and Matplotlib
    rows = (row for part in (overheads, one_large_case, saving, real_studies) for row in part())
    print_table("Whole runs on two cores", ["Run", "Result"], rows)


if __name__ == "__main__":
    main()
