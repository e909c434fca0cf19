"""A table as CSV at full precision, and as a store that is selected by the study's values."""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spde_core.running import files, fingerprint, stores
from spde_core.running.case import Reader
from spde_core.running.folder import Folder
from spde_core.studies.columns import OPTIONAL_LABELS, names_in_files, names_in_memory
from spde_core.studies.kind import Kind, Part, Tables

if TYPE_CHECKING:
    import xarray as xr

_MOST_CELLS = 2_000_000


def make_tables(kind: Kind, part: Part, read: Reader) -> dict[str, pd.DataFrame]:
    tables, left_out = {}, set(kind.optional_columns) - set(part.asked_columns)
    for name, rows in part.rows(read).items():
        columns = [column for column in kind.tables[name] if column not in left_out]
        parameters = part.parameters if "schedule" in columns else []
        tables[name] = pd.DataFrame(list(rows), columns=[*parameters, *columns])
    return tables


def write_tables(folder: Folder, kind: Kind, tables: Tables, study: Mapping[str, Any]) -> None:
    """The first table comes last, since its file tells Snakemake that all are there."""
    main = kind.main_table
    variables = _gridded(tables[main], kind.dimensions_of(main, tables[main]))
    stores.write_store(
        folder / f"{main}.zarr", variables, {"study": study, **fingerprint.provenance()}
    )
    for name, table in reversed(list(tables.items())):
        write_csv(folder / f"{name}.csv", table)


def read_tables(folder: Folder, kind: Kind) -> dict[str, pd.DataFrame]:
    """An earlier release wrote fewer columns, and fewer tables. What it lacks is empty."""
    tables = {}
    for name, columns in kind.tables.items():
        path = folder / f"{name}.csv"
        found = (
            read_csv(path, kind.columns)
            if path.exists() or name == kind.main_table
            else pd.DataFrame()
        )
        lacking = (c for c in columns if c not in (*found, *kind.optional_columns))
        tables[name] = found.assign(
            **{c: "" if c in ("notes", "alarms") else math.nan for c in lacking}
        )
    return tables


def write_csv(path: Path, table: pd.DataFrame) -> None:
    table = table.rename(columns=names_in_files(table))
    files.write_text(path, table.to_csv(index=False, lineterminator="\n"))


def read_csv(path: Path, results: Collection[str] = ()) -> pd.DataFrame:
    """Through Python's own parser, since that of older pandas loses the last digit."""
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    table = table.rename(columns=names_in_memory(table, results))
    for name in table.columns.difference(
        ["schedule", "grid", "functional", "notes", "alarms", *OPTIONAL_LABELS]
    ):
        for kind in (int, float):
            with suppress(ValueError):
                table[name] = [kind(cell or "nan") for cell in table[name]]
                break
    return table


def as_dataset(
    table: pd.DataFrame, dimensions: Sequence[str], record: Mapping[str, Any]
) -> "xr.Dataset":
    import xarray as xr

    attributes = {key: record[key] for key in ("format_version", "study", "code", "versions")}
    return xr.Dataset(dict(_gridded(table, dimensions)), attrs=attributes)


def _gridded(table: pd.DataFrame, dimensions: Sequence[str]) -> stores.Variables:
    """Combinations that the study lacks are NaN or "". Past a size, the one dimension is `row`."""
    for place in (name for name in dimensions if name not in table):
        # A dimension that is no column counts the rows that agree in the others.
        others = [name for name in dimensions if name != place]
        table = table.assign(**{place: table.groupby(others, sort=False).cumcount()})
    renamed = names_in_files(table)
    table, dimensions = table.rename(columns=renamed), [renamed.get(d, d) for d in dimensions]
    factors = {name: pd.factorize(table[name], sort=True) for name in dimensions}
    shape = [len(values) for _, values in factors.values()]
    if not 0 < math.prod(shape) <= _MOST_CELLS:
        factors, shape = {"row": (np.arange(len(table)), table.index)}, [len(table)]
    variables = {name: ((name,), values.to_numpy()) for name, (_, values) in factors.items()}
    gridded = {}
    for name in table.columns.difference(list(factors), sort=False):
        numeric = pd.api.types.is_numeric_dtype(table[name])
        cells = np.full(shape, np.nan) if numeric else np.full(shape, "", dtype=object)
        cells[tuple(codes for codes, _ in factors.values())] = table[name].to_numpy()
        gridded[name] = (tuple(factors), cells)
    return {**variables, **gridded}
