"""What `precision` and multilevel Monte Carlo save, on one core: `make bench-adaptive`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import yaml
from threadpoolctl import threadpool_limits

from benchmarks.in_memory import Computer, in_memory
from benchmarks.timing import hardware, print_table
from spde_core.cli import bundled
from spde_core.studies.precision import width_in

GILES = 4.137134
TOLERANCES = [0.064, 0.032, 0.016, 0.008]


def example(name: str) -> dict[str, Any]:
    return yaml.safe_load(bundled.examples()[name].read_text())


def precision_against_fixed_paths() -> Iterator[list[object]]:
    study, fixed, adaptive = example("heat"), Computer(), Computer()
    in_memory(example("quick"))  # loads the kernels
    table = in_memory(study, fixed).tables["ratios"]
    widest = max(width_in(row, ["ratio"]).share for row in table.to_dict("records"))
    yield [
        f"{study['paths']:,} paths",
        f"{widest:.2%}",
        f"{study['paths']:,}",
        fixed.cpu_seconds,
        1,
    ]
    del study["paths"]
    table = in_memory(study | {"precision": widest}, adaptive).tables["ratios"]
    paths = f"{table['paths'].min():,} to {table['paths'].max():,}"
    times = adaptive.cpu_seconds, adaptive.cpu_seconds / fixed.cpu_seconds
    yield ["that precision", f"{table['relative_width'].max():.2%}", paths, *times]


def giles(seeds: int, tolerances: list[float]) -> pd.DataFrame:
    """By tolerance: the root mean square error over the seeds, and the mean costs."""
    study = example("giles-multilevel")
    study["expectation"]["tolerance"] = tolerances
    rows = pd.concat(
        in_memory(study | {"seed": seed}).tables["expectation"] for seed in range(seeds)
    )
    rows["error"] = (rows["value"] - GILES) ** 2
    means = rows.groupby("tolerance")[["error", "levels", "cost", "single_level_cost"]].mean()
    return means.assign(error=np.sqrt(means["error"]))


def cost_exponent(means: pd.DataFrame) -> float:
    return float(np.polyfit(np.log(means.index), np.log(means["cost"]), 1)[0])


def main() -> None:
    threadpool_limits(1)
    print(hardware())
    means = giles(50, TOLERANCES)
    print_table(
        f"Giles's example over 50 seeds. The cost grows like ε^{cost_exponent(means):.2f}.",
        ["Tolerance ε", "Error / ε", "Levels", "Cost", "One level alone / multilevel"],
        (
            [ε, row.error / ε, row.levels, row.cost, row.single_level_cost / row.cost]
            for ε, row in means.iterrows()
        ),
    )
    print_table(
        "The default study",
        ["Asked for", "Widest interval", "Paths per case", "Core seconds", "Ratio"],
        precision_against_fixed_paths(),
    )


if __name__ == "__main__":
    main()
