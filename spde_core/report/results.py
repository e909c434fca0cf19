"""The tables of a finished results folder."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from spde_core.sweep.columns import (
    CONVERGENCE_COLUMNS,
    ORDER_COLUMNS,
    RATIO_COLUMNS,
    parameter_columns,
)
from spde_core.sweep.folder import Folder
from spde_core.sweep.running.gather import failed_cases, read_record
from spde_core.sweep.tables.writing import read_csv


@dataclass(frozen=True)
class Results:
    """A table that the study does not have is empty."""

    record: dict[str, Any]
    failures: list[dict[str, str]]
    ratios: pd.DataFrame
    errors: pd.DataFrame
    orders: pd.DataFrame
    pooled: pd.DataFrame

    @classmethod
    def read(cls, folder: Folder) -> "Results":
        record = read_record(folder)

        def table(section: str, name: str, columns: Sequence[str]) -> pd.DataFrame:
            if section not in record["study"]:
                return pd.DataFrame()
            found = read_csv(folder / f"{name}.csv")
            # An earlier release wrote fewer columns.
            lacking = (column for column in columns if column not in found)
            return found.assign(
                **{c: "" if c in ("notes", "alarms") else math.nan for c in lacking}
            )

        pooled = folder / "pooled_budget.csv"
        return cls(
            record,
            failed_cases(folder),
            table("sweep", "ratios", RATIO_COLUMNS),
            table("convergence", "convergence", CONVERGENCE_COLUMNS),
            table("convergence", "orders", ORDER_COLUMNS),
            read_csv(pooled) if pooled.exists() else pd.DataFrame(),
        )


def case_keys(table: pd.DataFrame) -> list[str]:
    return [*parameter_columns(list(table)), "J", "L", "n", "schedule", "grid"]


def describe(row: pd.Series, keys: list[str]) -> str:
    """For example "J = 8, optimal, iota = 0.25"."""
    parts = (row[key] if isinstance(row[key], str) else f"{key} = {row[key]:.10g}" for key in keys)
    return ", ".join(parts)


def with_series(table: pd.DataFrame) -> pd.DataFrame:
    """Adds `series`, which names each convergence series by what sets it apart."""
    keys = [*parameter_columns(list(table)), "schedule"]
    keys += ["grid"] if (table["grid"] != "equidistant").any() else []
    return table.assign(series=[describe(row, keys) for _, row in table.iterrows()])
