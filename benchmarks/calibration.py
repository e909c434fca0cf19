"""How often the intervals cover and the checks raise false alarms: `make calibrate`.

Every row is an independent case with a known exact ratio, judged as one of a sweep of 1,000.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import print_table
from spde_core import Discretisation, Equation
from spde_core.analysis.verdicts import false_alarm_rate
from spde_core.arrays import Array
from spde_core.sweep.cases import RegularityCase
from spde_core.sweep.tables.ratios import case_rows

SWEEP_CASES = 1000
PROBLEMS = {
    "1, one step": ("1", [1]),
    "1": ("1", [8, 4, 3]),
    "1 + u/4": ("1 + u/4", [8, 4, 3]),
    "u/2": ("u/2", [8, 4, 3]),
    "u": ("u", [8, 4, 3]),
    "2u": ("2*u", [8, 4, 3]),
    "5u": ("5*u", [8, 4, 3]),
}


def samples(case: RegularityCase, paths: int) -> Iterator[Array]:
    """Endless disjoint sets of paths."""
    batch, pool = 0, np.empty((0, case.columns))
    while True:
        while len(pool) < paths:
            pool, batch = np.concatenate([pool, case.batch(batch)]), batch + 1
        yield pool[:paths]
        pool = pool[paths:]


def trial(noise: str, steps: list[int], paths: int, rows: int) -> Counter[str]:
    threadpool_limits(1)
    equation = Equation(diffusivity=0.1, covariance="l**-2", noise=noise, initial="4*x*(1 - x)")
    scheme = Discretisation(len(steps), steps, quadrature=12)
    case = RegularityCase({}, equation, paths, paths, scheme, (0.0,))
    facts, rate, counts = case.facts(), false_alarm_rate(SWEEP_CASES), Counter[str]()
    for _, sample in zip(range(rows), samples(case, paths), strict=False):
        (row,) = case_rows(case, sample[:, :-1, None], sample[:, -1], facts, rate)
        counts["alarms"] += bool(row["alarms"])
        if np.isfinite(row["ratio_high"]):
            counts["conclusive"] += 1
            counts["covered"] += row["ratio_low"] <= row["ratio_exact"] <= row["ratio_high"]
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=float, default=1e7, help="for each noise and sample size")
    budget = parser.parse_args().paths
    sizes = {paths: min(int(budget // paths), 40_000) for paths in (256, 1024, 8192)}
    with ProcessPoolExecutor() as pool:
        trials = {
            (name, paths): pool.submit(trial, *problem, paths, rows)
            for name, problem in PROBLEMS.items()
            for paths, rows in sizes.items()
        }
    table = []
    for (name, paths), future in trials.items():
        counts, rows = future.result(), sizes[paths]
        covered = f"{counts['covered'] / counts['conclusive']:.1%}" if counts["conclusive"] else "–"
        table.append(
            [name, paths, rows, f"{counts['conclusive'] / rows:.1%}", covered, counts["alarms"]]
        )
    header = ["g", "paths", "rows", "conclusive", "of those, covered", "false alarms"]
    print_table("Calibration", header, table)
    rows, alarms = sum(row[2] for row in table), sum(row[-1] for row in table)
    print(
        f"\n{alarms} false alarms in {rows:,} rows: {rows // SWEEP_CASES} sweeps of {SWEEP_CASES}."
    )


if __name__ == "__main__":
    main()
