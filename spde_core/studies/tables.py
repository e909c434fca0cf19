"""A table as CSV at full precision, and as a store that is selected by the study's values."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from spde_core.errors import InputError
from spde_core.running import fingerprint
from spde_core.running.case import Case, Reader
from spde_core.running.storage import files, stores
from spde_core.running.storage.folder import Folder
from spde_core.spaces.sizes import Size
from spde_core.studies.columns import (
    METHOD_LABELS,
    Row,
    names_in_files,
    names_in_memory,
    parameter_columns,
)
from spde_core.studies.kind import Kind, Tables, texts_in_cell
from spde_core.studies.part import Part
from spde_core.studies.stored_notes import read_notes, write_notes

if TYPE_CHECKING:
    import xarray as xr

_MOST_CELLS = 2_000_000


def make_tables(kind: Kind, part: Part[Any], read: Reader) -> Tables:
    """Make a section's tables from the results of its cases."""
    rows_by_table = {name: [*map(_with_sides, rows)] for name, rows in part.rows(read).items()}
    present = set(part.labels).union(*(row for rows in rows_by_table.values() for row in rows))
    tables = Tables()
    for name, rows in rows_by_table.items():
        columns = kind.tables[name].names(present)
        parameters = parameter_columns(part.labels) if "schedule" in columns else []
        if "notes" in columns:
            rows = [{**row, "notes": tables.cell_of(row["notes"])} for row in rows]
        table = pd.DataFrame(rows, columns=[*parameters, *columns])
        tables[name] = table.fillna(dict.fromkeys(_sides_among(columns), ""))
    return tables


def _with_sides(row: Row) -> Row:
    """Return the row with each size as its count, and any sides as text in a column beside."""
    sizes = {name: size for name, size in row.items() if isinstance(size, Size)}
    return (
        dict(row)
        | {name: size.count for name, size in sizes.items()}
        | {f"{name}_sides": str(size) for name, size in sizes.items() if size.sides}
    )


def _sides_among(columns: Iterable[str]) -> list[str]:
    return [name for name in columns if name.endswith(("J_sides", "L_sides"))]


def write_tables(folder: Folder, kind: Kind, tables: Tables, study: Mapping[str, Any]) -> None:
    """Write a section's tables, and its main one as a store too."""
    main = kind.main_table
    variables = _gridded(tables[main], kind.tables[main].dimensions(tables[main]))
    stores.write_store(
        folder / f"{main}.zarr", variables, {"study": study, **fingerprint.provenance()}
    )
    write_notes(folder, main, tables.notes.values())
    for name, table in tables.items():
        write_csv(folder / f"{name}.csv", table)


def write_arrays(folder: Folder, name: str, case: Case, variables: stores.Variables) -> None:
    """Write a case's store in the folder of arrays with this name."""
    attributes = case.attributes() | fingerprint.provenance()
    # On a mesh, x, y and z are coordinates without being dimensions.
    of_nodes = [axis for axis in "xyz" if axis in variables and variables[axis][0] != (axis,)]
    if of_nodes:
        attributes["coordinates"] = " ".join(of_nodes)
    stores.write_store(folder / name / f"{case.name}.zarr", variables, attributes)


def read_arrays(folder: Folder, name: str, case: str) -> "xr.Dataset":
    """Load a case's store from the folder of arrays with this name."""
    import xarray as xr

    if not stores.intact_attributes(path := folder / name / f"{case}.zarr", thorough=True):
        message = "it is missing or damaged. Run the study again, which makes it from the cases."
        raise InputError(str(path), message)
    return cast("xr.Dataset", xr.open_zarr(path, chunks=None).load())


def read_tables(folder: Folder, kind: Kind) -> Tables:
    """Read a section's tables. The columns and tables that an earlier release lacked are empty."""
    tables, texts = Tables(), set[str]()
    for name, layout in kind.tables.items():
        path = folder / f"{name}.csv"
        is_stored = path.exists() or name == kind.main_table
        table = read_csv(path, kind.columns) if is_stored else pd.DataFrame()
        lacking = [column for column in layout.names(present=()) if column not in table]
        blanks = {column: "" if column in ("notes", "alarms") else math.nan for column in lacking}
        tables[name] = table.assign(**blanks)
        for cell in set(table.get("notes", ())):
            texts.update(texts_in_cell(cell))
    tables.notes = read_notes(folder, kind.main_table, texts)
    return tables


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Write a table at full precision, under the names that its columns have in files."""
    table = table.rename(columns=names_in_files(table))
    files.write_text(path, table.to_csv(index=False, lineterminator="\n"))


def read_csv(path: Path, results: Collection[str] = ()) -> pd.DataFrame:
    """Read a table whose kind has these result columns.

    Numbers go through Python's own parser, since that of older pandas loses the last digit.
    """
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    table = table.rename(columns=names_in_memory(table, results))
    sides = [name for name in _sides_among(results) if name not in parameter_columns(table)]
    texts = [*METHOD_LABELS, *sides, "functional", "observable", "notes", "alarms"]
    for name in table.columns.difference(texts):
        for number_type in (int, float):
            with suppress(ValueError):
                table[name] = [number_type(cell or "nan") for cell in table[name]]
                break
    return table


def as_dataset(
    table: pd.DataFrame, dimensions: Sequence[str], record: Mapping[str, Any]
) -> "xr.Dataset":
    """Return a table as a dataset over these dimensions, with attributes from a run's record."""
    import xarray as xr

    attributes = {key: record[key] for key in ("format_version", "study", "code", "versions")}
    return xr.Dataset(dict(_gridded(table, dimensions)), attrs=attributes)


def _gridded(table: pd.DataFrame, dimensions: Sequence[str]) -> stores.Variables:
    """Return each column as an array over all combinations of the dimensions' values.

    Combinations that the study lacks are NaN or "". If there are too many, `row` is the one
    dimension.
    """
    for dimension in dimensions:
        if dimension not in table:  # it then counts the rows that agree in the other dimensions
            others = [name for name in dimensions if name != dimension]
            table = table.assign(**{dimension: table.groupby(others, sort=False).cumcount()})
    renamed = names_in_files(table)
    table = table.rename(columns=renamed)
    positions, coordinates = {}, {}
    for dimension in dimensions:
        name = renamed.get(dimension, dimension)
        positions[name], coordinates[name] = pd.factorize(table[name], sort=True)
    if not 0 < math.prod(map(len, coordinates.values())) <= _MOST_CELLS:
        positions, coordinates = {"row": np.arange(len(table))}, {"row": table.index}

    shape = [len(values) for values in coordinates.values()]
    variables: dict[str, Any] = {
        name: ((name,), values.to_numpy()) for name, values in coordinates.items()
    }
    for name in table.columns.difference(list(coordinates), sort=False):
        is_numeric = pd.api.types.is_numeric_dtype(table[name])
        cells = np.full(shape, np.nan) if is_numeric else np.full(shape, "", dtype=object)
        cells[tuple(positions.values())] = table[name].to_numpy()
        variables[name] = (tuple(coordinates), cells)
    return variables
