"""How often the intervals of averages and of higher moments cover: part of `make calibrate`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.in_memory import Computer, in_memory
from benchmarks.timing import print_table
from spde_core.studies.columns import Row
from spde_core.studies.expansion import Expansion
from spde_core.studies.statistics.rows import NOT_SETTLED, CaseRows
from spde_core.studies.study import validate_study

WELL = {"boundary": "neumann", "diffusivity": 0.1, "drift": "u - u**3", "covariance": 1}
SAMPLES = 1000


def gibbs_mean_square() -> float:
    """With two modes, u = a + b·√2·cos πx, and the density is exp(−2·energy)."""
    a, b = np.meshgrid(*[np.linspace(-4, 4, 161)] * 2)
    energy = (0.1 * np.pi**2 * b**2 - a**2 - b**2) / 2 + (a**4 + 6 * a**2 * b**2 + 1.5 * b**4) / 4
    return float(np.average(a**2 + b**2, weights=np.exp(-2 * energy)))


def double_well(samples: int, paths: int, n: int) -> tuple[Row, list[Row]]:
    """The average of ‖u‖² over time: for all the paths, and for each sample."""
    keys = {"J": 2, "n": n, "quadrature": 10, "integrator": "heun", "times": 1, "average_from": 4}
    study = {"paths": samples * paths, "equation": WELL | {"end_time": 10}, "statistics": keys}
    case: Any
    (case,) = Expansion(validate_study(study)).cases.values()
    whole = Computer()(case)
    parts = [whole, *(whole._replace(samples=own) for own in np.split(whole.samples, samples))]
    pooled, *rows = (row for part in parts for row, _ in CaseRows(case, part).averages())
    return pooled, rows


def _averages() -> Iterator[tuple[str, str]]:
    truth, (pooled, rows) = gibbs_mean_square(), double_well(SAMPLES, 104, 400)
    yield "By the Gibbs density", f"{truth:.5f}"
    yield "All paths", f"{pooled['mean']:.5f} ± {pooled['mean_se']:.5f}"
    yield "Their step_error", f"{pooled['step_error']:.5f}"
    yield "Cover", f"{np.mean([row['mean_low'] < truth < row['mean_high'] for row in rows]):.1%}"
    yield "Noted as not settled", f"{np.mean([NOT_SETTLED in row['notes'] for row in rows]):.1%}"


def _moments() -> Iterator[tuple[object, ...]]:
    for paths in (256, 1024):
        sweep = {"J": 6, "n": 12, "schedule": "optimal", "moment": [4, 6, 8]}
        equation = {"diffusivity": 0.1, "covariance": "l**-3"}
        study = {"paths": paths, "equation": equation, "sweep": sweep}
        tables = [in_memory(study | {"seed": seed}).tables["ratios"] for seed in range(400)]
        for index, p in enumerate(sweep["moment"]):
            rows = [table.iloc[index] for table in tables]
            given = [row for row in rows if np.isfinite(row["ratio_high"])]
            covers = [row["ratio_low"] < row["ratio_exact"] < row["ratio_high"] for row in given]
            yield p, paths, f"{len(given) / len(rows):.0%}", f"{np.mean(covers or np.nan):.0%}"


if __name__ == "__main__":
    print_table(f"The double well, in {SAMPLES:,} samples of 104 paths", ["", "Value"], _averages())
    print_table("Higher moments, over 400 seeds", ["p", "paths", "get one", "cover"], _moments())
