"""A results folder as xarray datasets, Matplotlib figures and a verdict."""

import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from spde_core.errors import AccuracyWarning, InputError, suggestion
from spde_core.report.summary import Results, Summary
from spde_core.running.gather import read_record
from spde_core.running.storage.drafts import last_finished
from spde_core.running.storage.folder import Folder
from spde_core.studies.columns import names_in_files
from spde_core.studies.expansion import Expansion
from spde_core.studies.finishing import final_decisions
from spde_core.studies.study import KINDS
from spde_core.studies.tables import as_dataset, read_arrays

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


class StudyResults:
    """What `run_study` and `open_results` return. A notebook shows its verdict.

    `tables` has each CSV file as a data frame. Each is also an `xarray.Dataset` over all
    combinations of the study's values, which is NaN for those that the study lacks. That is the
    attribute with the name of the file. Asking for one that the study lacks raises an
    `AttributeError` that names the section to add.

    Attributes:
        ratios: The rows of a sweep, as in ratios.zarr.
        pooled_budget: Its energy budget over all cases.
        convergence: The errors of a convergence study.
        orders: Its fitted orders.
        expectation: The multilevel estimates.
        levels: Their levels.
        costs: Their costs by tolerance.
        statistics: The observables at each time.
        averages: Their averages over time.
        folder: The folder that holds it all.

    Example:
        >>> from spde_core import run_study
        >>> study = {"equation": {"covariance": "l**-2"}, "sweep": {"J": 4, "n": [8, 16]}}
        >>> results = run_study(study | {"paths": 0}, progress=False)
        >>> results.tables["ratios"][["n", "ratio", "verdict"]].round(3)
            n  ratio verdict
        0   8  0.244   holds
        1  16  0.311   holds
        >>> results.figures["ratio_against_n"].savefig("ratios.pdf")
    """

    def __init__(self, folder: Folder, expansion: Expansion | None = None) -> None:
        self.folder: Path = folder.path
        self._stored = Results.read(folder)
        self._summary, self._expansion = Summary.of(self._stored), expansion
        tables = self._stored.tables
        self._datasets = {
            name: as_dataset(tables[name], layout.dimensions(tables[name]), self._stored.record)
            for kind, _ in self._stored.study.sections()
            for name, layout in kind.tables.items()
        }

    def __getattr__(self, name: str) -> "xr.Dataset":
        for kind in KINDS:
            if name in kind.tables and name not in self._datasets:
                raise AttributeError(f"This study has no `{name}`. Add a `{kind.key}` section.")
            if name in kind.tables:
                return self._datasets[name]
        raise AttributeError(name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._datasets]

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The rows and columns of each CSV file, by its name without the ending."""
        stored = self._stored
        tables = {
            name: table.rename(columns=names_in_files(table))
            for name, table in stored.tables.items()
        }
        return tables | ({"failures": pd.DataFrame(stored.failures)} if stored.failures else {})

    @property
    def verdict(self) -> str:
        """The text that `spde-sweep show` prints."""
        return self._summary.as_text()

    @property
    def passed(self) -> bool:
        """False if a case has failed, or a check is violated."""
        return not (self._summary.alarms or self._summary.failures)

    @cached_property
    def figures(self) -> "dict[str, Figure]":
        """The report's figures and their single panels, by the names of their files."""
        from spde_core.report.page import all_figures

        stored = self._stored
        if any(kind.arrays for kind, _ in stored.sections()):
            stored = replace(stored, folder=self._source(for_arrays=True))
        return all_figures(stored, self._cases())

    def profiles(self, **case: object) -> "xr.Dataset":
        """Return each field's mean, variance and mean spectrum, from a `statistics` section.

        Args:
            case: Where the section has several cases, enough columns of its table to choose one,
                such as n=64 or integrator="etd".

        Returns:
            For the field u, `u_mean` and `u_variance` over time and space, and `u_spectrum`.
        """
        return self._arrays("profiles", case)

    def samples(self, **case: object) -> "xr.Dataset":
        """Return the fields of the first paths of a `statistics` section that has `samples`.

        Args:
            case: As for `profiles`.

        Returns:
            Each field over path, time and space.
        """
        return self._arrays("samples", case)

    def write_report(self) -> Path:
        """Write report.html, the figures and any LaTeX table, as the command does.

        Returns:
            The path of report.html.
        """
        from spde_core.report.page import write_report
        from spde_core.report.pdf_files import PdfFiles

        source = self._source()
        write_report(source, self._cases(), PdfFiles())
        return source / "report.html"

    def __repr__(self) -> str:
        return self.verdict

    def _repr_html_(self) -> str:
        from spde_core.report.templating import templates

        return templates().get_template("notebook.html").render(summary=self._summary)

    def _arrays(self, name: str, chosen: Mapping[str, object]) -> "xr.Dataset":
        """Load the named arrays of the one case that has the `chosen` values in its columns."""
        source = self._source(for_arrays=True)
        if not (source / name).exists():
            needed = "a `statistics` section"
            if name == "samples":
                needed += " with `samples`"
            raise InputError(name, f"this study has none. Add {needed}.", code="missing")
        rows = self.tables["statistics"]
        for column, value in chosen.items():
            if column not in rows:
                raise InputError(column, f"it is no column. {suggestion(column, rows.columns)}")
            rows = rows[(rows[column] == value) | (rows.get(f"{column}_sides") == str(value))]
        if len(cases := rows["case"].unique()) != 1:
            advice = "Choose one by the columns of statistics.csv, as in n=64."
            raise InputError(name, f"{len(cases)} cases match. {advice}", code="ambiguous")
        return read_arrays(source, name, cases[0])

    def _source(self, for_arrays: bool = False) -> Folder:
        """Return the place of this run's files, or refuse if a later run has replaced them.

        A later run with the same cases and paths, and any others, has the same arrays.
        """
        source = last_finished(Folder(self.folder))
        ours, latest = self._stored.record, read_record(source)
        has_our_arrays = set(ours["cases"]) <= set(latest["cases"]) and all(
            ours["study"].get(key) == latest["study"].get(key) for key in ("paths", "precision")
        )
        if latest != ours and not (for_arrays and has_our_arrays):
            cause = "a later run has replaced these results, of which only the tables are loaded."
            raise InputError(str(self.folder), f"{cause} Open the folder again.", code="replaced")
        return source

    def _cases(self) -> Expansion | None:
        """Return the study's cases, or None for a stored study whose Python code is lost."""
        if self._expansion is None:
            source = last_finished(Folder(self.folder))
            decisions = final_decisions(source, self._stored.record["study"])
            with suppress(InputError):
                mesh = self._stored.study.equation.mesh
                study = self._stored.study.with_mesh_from(source.path, mesh and mesh.name_of_copy)
                self._expansion = Expansion(study, decisions)
        return self._expansion


def open_results(folder: str | os.PathLike[str]) -> StudyResults:
    """Open the results of a finished run, whether the command or `run_study` made them.

    Args:
        folder: The study's own folder, such as "results/heat". It may be from an earlier release.

    Returns:
        The tables, the figures and the verdict.

    Raises:
        InputError: The folder holds no finished run, or a later release wrote it.

    Warns:
        AccuracyWarning: A later run has begun and not finished. The results are those of the run
            before it.

    Example:
        >>> from spde_core import open_results, run_study
        >>> study = {"paths": 0, "equation": {"covariance": "l**-2"}, "sweep": {"J": 4, "n": 8}}
        >>> _ = run_study({"name": "first"} | study, progress=False)
        >>> open_results("results/first").ratios["verdict"].item()
        'holds'
    """
    results = StudyResults(Folder(Path(folder).absolute()))
    if notice := results._stored.notice:
        warnings.warn(AccuracyWarning(notice), stacklevel=2)
    return results
