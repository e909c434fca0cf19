"""convergence.csv, orders.csv and convergence.zarr."""

from spde_core.sweep.case_files import CaseFiles
from spde_core.sweep.columns import CONVERGENCE_COLUMNS, ORDER_COLUMNS, parameter_columns
from spde_core.sweep.folder import Folder
from spde_core.sweep.running.gather import failed_cases
from spde_core.sweep.study.expansion import Expansion
from spde_core.sweep.tables.errors import SeriesTable
from spde_core.sweep.tables.writing import make_table, write_csv, write_zarr


def write_convergence(folder: Folder, expansion: Expansion) -> None:
    failed = {row["case"] for row in failed_cases(folder)}
    tables = [
        SeriesTable(series, [CaseFiles(folder, case).read() for case in series.cases])
        for series in expansion.series
        if failed.isdisjoint(case.name for case in series.cases)
    ]
    parameters = parameter_columns(list(expansion.series[0].labels))
    rows = [row | {"resolution": i} for table in tables for i, row in enumerate(table.rows)]
    errors = make_table(rows, parameters, [*CONVERGENCE_COLUMNS, "resolution"])
    orders = make_table([row for t in tables for row in t.orders], parameters, ORDER_COLUMNS)
    dimensions = [*parameters, "schedule", "grid", "resolution"]
    write_zarr(folder / "convergence.zarr", errors, dimensions, expansion.study)
    write_csv(folder / "orders.csv", orders)
    write_csv(folder / "convergence.csv", errors.drop(columns="resolution"))
