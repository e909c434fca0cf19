"""A table as CSV at full precision, and as a store that is selected by the study's values."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spde_core.sweep import files, fingerprint, stores
from spde_core.sweep.columns import names_in_files, names_in_memory
from spde_core.sweep.study.models import Study

Row = Mapping[str, Any]
_MOST_CELLS = 2_000_000


def make_table(
    rows: Sequence[Row], parameters: Sequence[str], columns: Sequence[str]
) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=[*parameters, *columns])


def write_csv(path: Path, table: pd.DataFrame) -> None:
    table = table.rename(columns=names_in_files(table))
    files.write_text(path, table.to_csv(index=False, lineterminator="\n"))


def read_csv(path: Path) -> pd.DataFrame:
    """Through Python's own parser, since that of older pandas loses the last digit."""
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    table = table.rename(columns=names_in_memory(list(table)))
    for name in table.columns.difference(["schedule", "grid", "notes", "alarms"]):
        for kind in (int, float):
            with suppress(ValueError):
                table[name] = [kind(cell or "nan") for cell in table[name]]
                break
    return table


def write_zarr(
    path: Path,
    table: pd.DataFrame,
    dimensions: Sequence[str],
    study: Study,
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
    attributes = {"study": study.as_recorded(), **fingerprint.provenance()}
    stores.write_store(path, {**variables, **gridded}, attributes)
