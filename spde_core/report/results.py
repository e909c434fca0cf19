"""The tables of a finished results folder."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from spde_core.sweep.columns import parameter_columns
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

    @classmethod
    def read(cls, folder: Folder) -> "Results":
        record = read_record(folder)
        tables = (("sweep", "ratios"), ("convergence", "convergence"), ("convergence", "orders"))
        ratios, errors, orders = (
            read_csv(folder / f"{name}.csv") if section in record["study"] else pd.DataFrame()
            for section, name in tables
        )
        return cls(record, failed_cases(folder), ratios, errors, orders)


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
