"""A table as CSV at full precision, and as a store that is selected by the study's values."""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spde_core.running import files, fingerprint, stores
from spde_core.running.case import Reader
from spde_core.running.folder import Folder
from spde_core.studies.columns import OPTIONAL_LABELS, names_in_files, names_in_memory
from spde_core.studies.kind import Kind, Part, Tables

_MOST_CELLS = 2_000_000


def make_tables(kind: Kind, part: Part, read: Reader) -> dict[str, pd.DataFrame]:
    """The first also has the column of any dimension that is only its store's."""
    tables = {}
    for name, rows in part.rows(read).items():
        left_out = {*OPTIONAL_LABELS, *kind.optional_columns} - {
            *part.dimensions,
            *part.asked_columns,
        }
        columns = [column for column in kind.tables[name] if column not in left_out]
        if name == kind.main_table:
            columns += [dimension for dimension in part.dimensions if dimension not in columns]
        parameters = part.parameters if "schedule" in columns else []
        tables[name] = pd.DataFrame(list(rows), columns=[*parameters, *columns])
    return tables


def write_tables(
    folder: Folder, kind: Kind, part: Part, tables: Tables, study: Mapping[str, Any]
) -> None:
    main = kind.main_table
    write_zarr(folder / f"{main}.zarr", tables[main], [*part.parameters, *part.dimensions], study)
    for name, table in reversed(list(tables.items())):
        only_in_the_store = [
            dimension for dimension in part.dimensions if dimension not in kind.columns
        ]
        write_csv(folder / f"{name}.csv", table.drop(columns=only_in_the_store, errors="ignore"))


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
        lacking = (
            c for c in columns if c not in (*found, *OPTIONAL_LABELS, *kind.optional_columns)
        )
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


def write_zarr(
    path: Path,
    table: pd.DataFrame,
    dimensions: Sequence[str],
    study: Mapping[str, Any],
) -> None:
    """Combinations that the study lacks are NaN or "". Past a size, the one dimension is `row`."""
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
    attributes = {"study": study, **fingerprint.provenance()}
    stores.write_store(path, {**variables, **gridded}, attributes)
